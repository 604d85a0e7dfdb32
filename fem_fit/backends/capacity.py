"""Whether a job can fit in memory and in PETSc's indices, judged before it starts."""

from math import log2
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_fit.errors import InputError, SolverError
from fem_fit.model import Model
from fem_fit.parallel import Comm
from fem_fit.spaces import Space

MOST_UNKNOWNS = 200_000_000
MATRICES = 4  # that are held at once


def unknowns_of(model: Model) -> int:
    """About how many the system has, or 0 while the resolution is open."""
    assert isinstance(model.space, Space)
    return (model.space.unknowns(model.dataset) or 0) * model.layout.block


def stored_entries(model: Model) -> float:
    """Of the system's matrix."""
    assert isinstance(model.space, Space)
    return (
        unknowns_of(model) * model.space.neighbours(model.dataset.domain.tdim) * model.layout.block
    )


def _factor_bytes(model: Model) -> float:
    """As nested dissection fills it."""
    entries, unknowns = stored_entries(model), unknowns_of(model)
    if entries <= 1e6:
        return 0.0
    flat = model.dataset.domain.tdim == 2
    return 8 * entries * (log2(unknowns) / 3.5 if flat else unknowns ** (1 / 3) / 7)


def inversion_bytes(model: Model) -> float:
    """That each rank needs for a selected inversion, for which it holds the whole matrix."""
    return 12.0 * MATRICES * stored_entries(model) + _factor_bytes(model)


def check_fits(model: Model, factorised: bool, held: bool = False) -> None:
    """Refuse a model whose matrices, and perhaps their factor, would not fit. If they are `held`,
    half of them are in memory already. Collective.
    """
    comm, space = model.dataset.comm, model.space
    entries, unknowns = stored_entries(model), unknowns_of(model)
    needed = 12.0 * MATRICES * entries / (1 + held) + factorised * _factor_bytes(model)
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
