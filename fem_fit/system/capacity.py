"""Whether a job can fit in memory and in PETSc's indices, judged before it starts."""

import os
from collections.abc import Iterator
from math import log2
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_fit.errors import InputError, SolverError
from fem_fit.model import Model
from fem_fit.spaces import Space
from fem_fit.support.parallel import Comm

MOST_UNKNOWNS = 200_000_000
SEARCH_SHARE = 0.25  # it holds about twice what one inversion needs
MATRICES = 4  # that are held at once
# By controller, which version 2 leaves blank: the limit, the use, and the prefix in memory.stat.
_CGROUP_FILES = {
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    "": ("memory.max", "memory.current", ""),
}


def unknowns_of(model: Model) -> int:
    """About how many the system has, or 0 while the resolution is open."""
    assert isinstance(model.space, Space)
    return (model.space.unknowns(model.dataset) or 0) * model.layout.block


def stored_entries(model: Model) -> float:
    """Of the system's matrix."""
    return unknowns_of(model) * row_length(model)


def row_length(model: Model) -> float:
    assert isinstance(model.space, Space)
    return model.space.neighbours(model.dataset.domain.tdim) * model.layout.block


def _factor_bytes(model: Model, unknowns: float) -> float:
    """As nested dissection fills it."""
    if (entries := unknowns * row_length(model)) <= 1e6:
        return 0.0
    flat = model.dataset.domain.tdim == 2
    return 8 * entries * (log2(unknowns) / 3.5 if flat else unknowns ** (1 / 3) / 7)


def inversion_bytes(model: Model, unknowns: float) -> float:
    """That each rank needs for a selected inversion, for which it holds the whole matrix."""
    return 12.0 * MATRICES * unknowns * row_length(model) + _factor_bytes(model, unknowns)


def affordable(model: Model, unknowns: int) -> int:
    """So many, or as many as the search can invert in its share of one node's memory."""
    while inversion_bytes(model, unknowns) > SEARCH_SHARE * model.budget.memory:
        unknowns = int(0.9 * unknowns)
    return unknowns


def check_fits(model: Model, factorised: bool, held: bool = False) -> None:
    """Refuse a model whose matrices, and perhaps their factor, would not fit. If they are `held`,
    half of them are in memory already. Collective.
    """
    comm, space = model.dataset.comm, model.space
    entries, unknowns = stored_entries(model), unknowns_of(model)
    needed = 12.0 * MATRICES * entries / (1 + held) + factorised * _factor_bytes(model, unknowns)
    check_size(comm, f"{space} has {unknowns:,} unknowns", unknowns, needed)
    if entries / comm.size > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"{space} gives a matrix of {entries:.2g} entries, more than PETSc's 32-bit indices "
            f"reach on {comm.size} ranks. Use fewer cells or more ranks."
        )


def check_size(comm: Comm, what: str, unknowns: int, needed: float) -> None:
    """Refuse a job that needs more bytes than are free. Collective."""
    if unknowns > MOST_UNKNOWNS:
        raise InputError(f"{what}, past the limit of {MOST_UNKNOWNS:,}. Use fewer cells.")
    if needed > 1e8 and needed > (free := free_memory(comm)):
        raise InputError(
            f"{what} and needs about {needed / 2**30:,.1f} GB, but {free / 2**30:,.1f} GB are "
            "free. Use fewer cells or a lower degree, or more nodes."
        )


def free_memory(comm: Comm) -> float:
    """Bytes, over all the nodes, within the limits of a container or a batch job. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharing = node.size
    node.Free()
    return comm.allreduce(_memory(free=True) / sharing)


def node_memory(comm: Comm) -> float:
    """Bytes of the smallest node, whatever else it runs, so that a fit repeats. Collective."""
    return comm.allreduce(_memory(free=False), MPI.MIN)


def _memory(free: bool) -> float:
    """Of this node, or of the tightest control group that this process is in."""
    # macOS has no such file. It swaps and compresses at need, so all its memory counts as free.
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    key = "MemAvailable:" if free else "MemTotal:"
    amounts = [1024 * _entries("/proc/meminfo").get(key, whole / 1024)]
    for folder, (limit, usage, prefix) in _control_groups():
        if (text := _read(folder / limit).strip()).isdecimal():
            stat = _entries(folder / "memory.stat")
            # The use counts cached files, which the kernel gives up.
            cached = sum(stat.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
            held = max(int(_read(folder / usage) or 0) - cached, 0)
            amounts.append(max(int(text) - free * held, 0))
    return min(amounts)


def _control_groups() -> Iterator[tuple[Path, tuple[str, str, str]]]:
    """This process's and those above it. A container may see its own as the top one."""
    for line in _read("/proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        for controller in set(controllers.split(",")) & set(_CGROUP_FILES):
            for each in (own := Path(group.lstrip("/")), *own.parents):
                yield Path("/sys/fs/cgroup", controller, each), _CGROUP_FILES[controller]


def _entries(path: str | Path) -> dict[str, int]:
    """Of a file whose lines each start with a name and a number."""
    return {row[0]: int(row[1]) for row in map(str.split, _read(path).splitlines())}


def _read(path: str | Path) -> str:
    try:
        return os.fsdecode(Path(path).read_bytes())
    except OSError:
        return ""


def can_factorise(model: Model) -> bool:
    """Collective."""
    try:
        check_fits(model, factorised=True, held=True)
    except InputError:
        return False
    return True


def check_stalled(model: Model) -> None:
    """Refuse to factorise, in place of an iteration that has stalled, what would not fit."""
    if not can_factorise(model):
        raise SolverError(
            f"Multigrid did not converge on {model.space}, and there is too little memory for the "
            "direct solver. Use more smoothing, fewer cells or more nodes, or allow more "
            'iterations with petsc_options={"ksp_max_it": 2000}.'
        )
