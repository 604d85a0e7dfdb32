"""MPI exchange, and agreement on errors so that no rank is left waiting."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from numpy.typing import NDArray

from fem_fit.errors import FitError
from fem_fit.support.arrays import Floats, Ints

type Comm = MPI.Intracomm

PIECE = 2**20  # numbers that pass through rank 0 at once, on their way to a file


def unlimited(comm: Comm) -> Comm:
    """The same ranks, for objects of any size. Before MPI 4, a plain message ends at 2 GiB."""
    return comm if comm.size == 1 else pkl5.Intracomm(comm)


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on any."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = comm.allgather(_portable(failure))
    for rank, first in enumerate(failures):
        if first is not None:
            raise failure if failure is not None and rank == comm.rank else first


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return FitError(f"{type(error).__name__}: {error}")


def on_root[T](comm: Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0, and give every rank its result or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = task()
    return unlimited(comm).bcast(result)


def fed[T, R](comm: Comm, items: Iterator[T], task: Callable[[Iterator[T]], R]) -> R:
    """As `on_root`, for a task that consumes `items` which all the ranks make together."""
    is_making = False

    def asked() -> Iterator[T]:
        nonlocal is_making
        while True:
            is_making = comm.bcast(True)
            item, is_making = next(items, None), False
            if item is None:
                return
            yield item

    result: Any = None
    failure = None
    if comm.rank:
        while comm.bcast(None):
            next(items, None)
    else:
        try:
            result = task(asked())
        except Exception as error:
            if is_making:  # the other ranks have it too, and no longer listen
                raise
            failure = error
        comm.bcast(False)
    with together(comm):
        if failure:
            raise failure
    return result if comm.size == 1 else unlimited(comm).bcast(result)


def total(comm: Comm, local: Any, op: MPI.Op = MPI.SUM) -> Floats:
    """Reduce an array over the ranks, entry by entry."""
    result = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: Comm, local: NDArray[Any]) -> float:
    """The largest absolute value on any rank."""
    return float(total(comm, np.abs(local).max(initial=0), MPI.MAX))


def joined(comm: Comm, local: NDArray[Any]) -> NDArray[Any]:
    """Every rank's rows, in the order of the ranks."""
    return local if comm.size == 1 else np.concatenate(unlimited(comm).allgather(local))


def offsets(comm: Comm, count: int) -> Ints:
    """Where each rank's `count` rows start in a global numbering, and where the last ends."""
    return np.cumsum([0, *comm.allgather(count)])


def share(comm: Comm, count: int) -> slice:
    """This rank's part of `count` rows."""
    return slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)


def gathered(comm: Comm, rows: NDArray[Any]) -> NDArray[Any]:
    """Every rank's rows on rank 0, in the order of the ranks; the others get none."""
    return Exchange(comm, np.zeros(len(rows), int)).send(rows)


@dataclass(frozen=True)
class Parts:
    """Every rank's `rows`, in the order of the ranks, for rank 0 to take a few at a time."""

    comm: Comm
    rows: NDArray[Any]
    shape: tuple[int, ...]  # of the whole, which has the same entries in the same order

    @classmethod
    def of(cls, comm: Comm, rows: NDArray[Any]) -> "Parts":
        return cls(comm, rows, (comm.allreduce(len(rows)), *rows.shape[1:]))

    def __iter__(self) -> Iterator[NDArray[Any]]:
        """At least one piece. Collective; the other ranks get empty ones."""
        comm, step = self.comm, max(PIECE // int(np.prod(self.rows.shape[1:]) or 1), 1)
        first = offsets(comm, len(self.rows))
        for start in range(0, first[-1] if all(self.shape) else 1, step):
            low, high = np.maximum(start + np.array([0, step]) - first[comm.rank], 0)
            yield gathered(comm, self.rows[low:high])


def rounds(comm: Comm, count: int, size: int) -> list[slice]:
    """Slices of this rank's `count` rows, as many on every rank, for exchanges of bounded size."""
    return [slice(i, i + size) for i in range(0, comm.allreduce(count, MPI.MAX) or 1, size)]


def fetch(comm: Comm, owned: NDArray[Any], indices: Ints) -> NDArray[Any]:
    """The rows `indices` of an array that the ranks hold in consecutive parts."""
    starts = offsets(comm, len(owned))
    exchange = Exchange(comm, np.searchsorted(starts, indices, side="right") - 1)
    return exchange.reply(owned[exchange.send(indices) - starts[comm.rank]], 0)


class Exchange:
    """Sends row i of an array to `ranks[i]`, or nowhere if that is -1, and answers back."""

    def __init__(self, comm: Comm, ranks: Ints) -> None:
        self.comm, self._length = comm, len(ranks)
        self._stays = comm.size == 1 and ranks.min(initial=0) == 0
        if self._stays:
            return
        counts = np.bincount(ranks + 1, minlength=comm.size + 1)
        short = ranks.astype(np.int16) if comm.size < 2**15 else ranks  # which sorts by radix
        self._order = np.argsort(short, kind="stable")[counts[0] :]
        self._sent = counts[1:]
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows that the ranks address to this one."""
        return (
            rows
            if self._stays
            else self._swap(rows.take(self._order, axis=0), self._sent, self._received)
        )

    def reply(self, answers: NDArray[Any], fill: float) -> NDArray[Any]:
        """Return one answer for each row received; rows that went nowhere get `fill`."""
        if self._stays:
            return answers
        result = np.full((self._length, *answers.shape[1:]), fill, answers.dtype)
        result[self._order] = self._swap(answers, self._received, self._sent)
        return result

    def _swap(self, rows: NDArray[Any], sent: Ints, received: Ints) -> NDArray[Any]:
        # A rank with nothing to send often has its indices in another width.
        rows = rows.astype(np.result_type(*self.comm.allgather(rows.dtype)), copy=False)
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        # Counting in rows, not numbers, keeps large messages within MPI's 32-bit counts.
        row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent, row], [result, received, row])
        row.Free()
        return result
