"""The memory that a job may use, from imitations of the system's files."""

import os

from mpi4py import MPI

import pytest

from fem_fit.system import capacity

GB, TOP = 2**30, "/sys/fs/cgroup"
NODE = {"/proc/meminfo": f"MemTotal: {64 * 2**20} kB\nMemAvailable: {50 * 2**20} kB\nHuge: 0\n"}
SYSTEMS = {
    "no limit": ({"/proc/self/cgroup": "0::/a\n", f"{TOP}/a/memory.max": "max\n"}, 64, 50),
    "a batch job under version 1": (
        {
            "/proc/self/cgroup": "5:cpu:/other\n4:hugetlb,memory:/slurm/job/step\n0::/\n",
            f"{TOP}/memory/other/memory.limit_in_bytes": GB,
            f"{TOP}/memory/slurm/job/step/memory.limit_in_bytes": 2**63 - 4096,
            f"{TOP}/memory/slurm/job/memory.limit_in_bytes": 8 * GB,
            f"{TOP}/memory/slurm/job/memory.usage_in_bytes": 7 * GB,
            f"{TOP}/memory/slurm/job/memory.stat": f"active_file 0\ntotal_active_file {2 * GB}\n",
        },
        8,
        3,
    ),
    "a container under version 1": (
        {
            "/proc/self/cgroup": "4:memory:/docker/a:b\n",
            f"{TOP}/memory/memory.limit_in_bytes": 2 * GB,
        },
        2,
        2,
    ),
    "version 2, where the group above has less left": (
        {
            "/proc/self/cgroup": "0::/user/job\n",
            f"{TOP}/user/job/memory.max": 6 * GB,
            f"{TOP}/user/job/memory.current": GB,
            f"{TOP}/user/memory.max": 16 * GB,
            f"{TOP}/user/memory.current": 15 * GB,
            f"{TOP}/user/memory.stat": f"anon {13 * GB}\ninactive_file {GB}\nactive_file {GB}\n",
        },
        6,
        3,
    ),
}


def gigabytes(monkeypatch, files):
    monkeypatch.setattr(capacity, "_read", lambda path: str(files.get(str(path), "")))
    return capacity.node_memory(MPI.COMM_SELF) / GB, capacity.free_memory(MPI.COMM_SELF) / GB


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_counts(name, monkeypatch):
    files, whole, free = SYSTEMS[name]
    assert gigabytes(monkeypatch, NODE | files) == (whole, free)


def test_a_system_without_those_files_is_asked_for_its_pages(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**20, "SC_PAGE_SIZE": 2**14}.get)
    assert gigabytes(monkeypatch, {}) == (16, 16)
