"""Whether a job can fit in memory and in PETSc's indices, judged before it starts."""

from math import log2
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_fit.errors import InputError
from fem_fit.geometry import Box
from fem_fit.observations import Dataset
from fem_fit.observations.moments import is_uniform
from fem_fit.parallel import Comm
from fem_fit.solvers import Options
from fem_fit.spaces import Space, Splines

MOST_UNKNOWNS = 200_000_000
MATRICES = 4  # that are held at once


def stored_entries(dataset: Dataset, space: Space) -> float:
    """Of the system's matrix."""
    block = dataset.layout.block
    return (space.unknowns(dataset) or 0) * space.neighbours(dataset.domain.dim) * block**2.0


def is_plain_grid(dataset: Dataset, space: Space) -> bool:
    """Whether the grid is whole, and no stiff or wide rows would defeat an iterative solver."""
    special = dataset.tallies or dataset.has_edge or dataset.is_bounded
    return isinstance(space, Splines) and isinstance(dataset.domain, Box) and not special


def needs_no_matrix(dataset: Dataset, space: Space, options: Options) -> bool:
    """Whether to fit a large 3D grid matrix-free. Collective."""
    possible = is_plain_grid(dataset, space) and not dataset.has_equation and not dataset.folds
    possible = possible and all(
        not s.exact and is_uniform(dataset.comm, s) for s in dataset.samples
    )
    possible = possible and space.unknowns(dataset) is not None
    if options.get("pc_type") == "mat" and not possible:
        raise InputError(
            "The matrix-free solver needs Splines with given cells on a box, and only noisy values "
            "or gradients with one sigma a point. Leave the solver automatic."
        )
    if "pc_type" in options or not possible:
        return options.get("pc_type") == "mat"
    several = dataset.layout.has_several_potentials
    return dataset.domain.dim == 3 and stored_entries(dataset, space) > (4e7 if several else 1.5e8)


def check_fits(dataset: Dataset, space: Space, factorised: bool = False) -> None:
    """Collective."""
    comm, dim, entries = dataset.comm, dataset.domain.dim, stored_entries(dataset, space)
    unknowns = (space.unknowns(dataset) or 0) * dataset.layout.block
    needed = 12.0 * MATRICES * entries
    several = dataset.layout.has_several_potentials
    if entries > 1e6 and (factorised or several or not is_plain_grid(dataset, space)):
        # The factor, as nested dissection fills it.
        needed += 8 * entries * (log2(unknowns) / 3.5 if dim == 2 else unknowns ** (1 / 3) / 7)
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
    limits = [np.inf]
    if (meminfo := _read("/proc/meminfo")) and "MemAvailable:" in meminfo:
        limits.append(1024 * int(meminfo.split("MemAvailable:")[1].split()[0]))
    group = Path("/sys/fs/cgroup", _read("/proc/self/cgroup").rpartition("::/")[2].strip())
    for file in (
        *(f / "memory.max" for f in (group, *group.parents)),
        Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
    ):
        if (limit := _read(file).strip()).isdecimal():
            limits.append(int(limit))
    return comm.allreduce(min(limits) / sharing)


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""
