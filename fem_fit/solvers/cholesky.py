"""A multifrontal Cholesky factor that also gives its matrix's inverse at the matrix's own entries.

The standard deviation and the gradient of the likelihood need those entries, and petsc4py does not
reach MUMPS's routine for them. In a search, the same factor serves the solves and the determinant.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from fem_fit.solvers.dissection import Dissection, Front
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.native import native
from fem_fit.support.parallel import Comm, total


class Cholesky:
    """Each rank factorises some branches of the dissection, and all do its trunk.

    Every rank passes, and gets, whole vectors and all the entries. Every method is collective.
    """

    def __init__(self, comm: Comm, dissection: Dissection) -> None:
        self._comm, self.dissection, self._trunk = comm, dissection, list[Front]()
        self._branches = [dissection.root]
        while 2 * len(self._branches) <= comm.size and all(f.children for f in self._branches):
            self._trunk[:0] = self._branches
            self._branches = [child for front in self._branches for child in front.children]
        if not self._trunk:  # it is too small to share out
            self._comm = comm = MPI.COMM_SELF
        self._own = [f for branch in self._branches[comm.rank :][:1] for f in branch.family()]
        # The trunk's part of a sum over the ranks comes from one of them.
        self._counted = self._own + self._trunk * (comm.rank == 0)
        fronts = self._own + self._trunk
        ends = np.cumsum([0, *(sum(f.shape) * f.shape[1] for f in fronts)])
        self._store = np.empty(ends[-1])
        blocks = np.split(self._store, ends[1:-1])
        # Of each front: its block, the inverse of the pivots' factor, and the factor's rows below.
        self._blocks = {f: _parts(f, block) for f, block in zip(fronts, blocks, strict=False)}
        # The same for compiled solves: each front's first pivot, shape, block and border.
        reaches = np.cumsum([0, *(len(f.border) for f in fronts)])
        rows = zip(fronts, ends, reaches, strict=False)
        self._table = np.array([(f.pivots.start, *f.shape, *starts) for f, *starts in rows])
        self._borders = np.concatenate([f.border for f in fronts])
        self._uncounted = np.ones(len(dissection.order), bool)
        for front in self._counted:
            self._uncounted[front.pivots] = False
        self._squares = _squares(dissection.root, fronts, self._branches)
        self.entries, self.log_determinant = np.empty(0), 0.0

    def factorise(self, entries: Floats) -> bool:
        """Of the matrix with these `entries`. Whether it is positive definite."""
        self.entries = entries
        logs = [*map(self._eliminate, self._own)]
        for rank, branch in enumerate(self._branches if self._trunk else ()):
            self._comm.Bcast(self._squares[branch], rank)
        shared = sum(map(self._eliminate, self._trunk))
        self.log_determinant = float(total(self._comm, sum(logs) + shared / self._comm.size))
        return bool(np.isfinite(self.log_determinant))

    def solve(self, columns: Floats) -> Floats:
        x, is_shared = columns.take(self.dissection.order, 0), self._comm.size > 1
        own, trunk = np.split(self._table, [len(self._own)])
        if is_shared:
            x[self._uncounted] = 0
        _forward(own, self._borders, self._store, x)
        x = total(self._comm, x) if is_shared else x
        _forward(trunk, self._borders, self._store, x)
        _backward(self._table, self._borders, self._store, x)
        if is_shared:
            x[self._uncounted] = 0
            x = total(self._comm, x)
        return x.take(self.dissection.place, 0)

    def root_times(self, columns: Floats) -> Floats:
        """L @ columns, where L L' is the matrix."""
        given, result = columns[self.dissection.order], np.zeros_like(columns)
        for front in (front for front in self._counted if front.shape[1]):
            _, root, below = self._blocks[front]
            result[front.pivots] += blas.dtrsm(1.0, root, given[front.pivots], lower=True)
            result[front.border] += below @ given[front.pivots]
        return total(self._comm, result)[self.dissection.place]

    def inverse(self) -> sparse.csr_array:
        """At the matrix's own entries, by Takahashi's recurrence."""
        dissection, counted = self.dissection, set(self._counted)
        entries = np.zeros(len(dissection.columns))
        for front in (self._own + self._trunk)[::-1]:
            known, root, below = self._blocks[front]
            block, own, cross = _parts(front, np.empty(len(known)))
            outer = self._squares[front]  # the inverse among the unknowns of the border
            if root.size:
                own[:] = lapack.dlauum(root, lower=True)[0]
            if below.size:
                coupling = blas.dtrmm(-1.0, root, below, side=1, lower=True)
                blas.dsymm(1.0, outer, coupling, 0.0, cross, lower=True, overwrite_c=True)
                blas.dgemm(1.0, coupling, cross, 1.0, own, trans_a=True, overwrite_c=True)
            if front in counted:
                entries[front.stored] = entries[front.mirrored] = block[front.places]
            for child, within in zip(front.children, front.within, strict=True):
                if child in self._blocks:
                    arrays = _flat(self._squares[child], own, cross, outer)
                    _exchange(*arrays, within, len(own), False)
        self._comm.Allreduce(MPI.IN_PLACE, entries)
        return sparse.csr_array((entries, dissection.columns, dissection.starts))

    def _eliminate(self, front: Front) -> float:
        """Factorise its pivots, and leave their Schur complement in its square.

        The logarithm of the pivots' determinant is NaN if they fail. The rest then goes on, as
        other ranks are waiting.
        """
        block, own, below = self._blocks[front]
        rest = self._squares[front]
        _start(block, rest.ravel("F"), len(rest), self.entries, front.stored, front.places)
        for child, within in zip(front.children, front.within, strict=True):
            _exchange(*_flat(self._squares[child], own, below, rest), within, len(own), True)
        if not own.size:
            return 0.0
        if lapack.dpotrf(own, lower=True, clean=False, overwrite_a=True)[1]:
            return np.nan
        logarithm = 2 * np.log(own.diagonal()).sum()
        lapack.dtrtri(own, lower=True, overwrite_c=True)
        if below.size:
            blas.dtrmm(1.0, own, below, side=1, lower=True, trans_a=True, overwrite_b=True)
            blas.dsyrk(-1.0, below, 1.0, rest, lower=True, overwrite_c=True)
        return logarithm


def _parts(front: Front, block: Floats) -> tuple[Floats, Floats, Floats]:
    """A block, and views of its square and of the rows below."""
    later, count = front.shape
    return (
        block,
        block[: count**2].reshape(count, count).T,
        block[count**2 :].reshape(count, later).T,
    )


def _squares(root: Front, fronts: list[Front], branches: list[Front]) -> dict[Front, Floats]:
    """Work space on each front's border. Fresh memory is slow, so cousins take turns in theirs."""
    wanted, level, result = {*fronts, *branches}, [root], {}
    while level:
        shared = branches[0] in result  # the ranks work on the branches at the same time
        for turn in (level[::2], level[1::2]) if shared else ([front] for front in level):
            space = np.empty(max(len(front.border) for front in turn) ** 2)
            for front in turn:
                size = len(front.border)
                result[front] = space[: size**2].reshape(size, size).T
        level = [child for front in level for child in front.children if child in wanted]
    return result


def _flat(*matrices: Floats) -> list[Floats]:
    """Views, which all have one type for Numba whatever their shapes."""
    return [matrix.ravel("F") for matrix in matrices]


@native()
def _start(
    block: Floats, square: Floats, size: int, entries: Floats, stored: Ints, places: Ints
) -> None:
    """Fill a block with the matrix's own entries, and clear the lower triangle of a square."""
    block[:] = 0
    for i in range(len(stored)):
        block[places[i]] = entries[stored[i]]
    for j in range(size):
        square[j * size + j : (j + 1) * size] = 0


@native()
def _exchange(
    child: Floats, own: Floats, below: Floats, rest: Floats, within: Ints, count: int, up: bool
) -> None:
    """Add a child's lower triangle to its places in a front; or, if not `up`, copy it from them."""
    size, later = len(within), round(len(rest) ** 0.5)
    split = np.searchsorted(within, count)
    for j in range(size):
        column, at = child[j * size : (j + 1) * size], within[j]
        if j < split:
            _move(column[j:split], own[at * count :], within[j:split], 0, up)
            _move(column[split:], below[at * later :], within[split:], count, up)
        else:
            _move(column[j:], rest[(at - count) * later :], within[j:], count, up)


@native(inline="always")
def _move(part: Floats, column: Floats, rows: Ints, first: int, up: bool) -> None:
    if up:
        for i in range(len(rows)):
            column[np.uint64(rows[i] - first)] += part[i]
    else:
        for i in range(len(rows)):
            part[i] = column[np.uint64(rows[i] - first)]


@native()
def _forward(table: Ints, borders: Ints, store: Floats, x: Floats) -> None:
    for front in table:
        pivots, border, root, below = _unpacked(front, borders, store, x)
        _copy(_product(root.T, pivots), pivots)
        change = _product(below.T, pivots)
        for i in range(len(border)):
            for k in range(x.shape[1]):
                x[border[i], k] -= change[i, k]


@native()
def _backward(table: Ints, borders: Ints, store: Floats, x: Floats) -> None:
    for front in table[::-1]:
        pivots, border, root, below = _unpacked(front, borders, store, x)
        known = np.empty((len(border), x.shape[1]))
        for i in range(len(border)):
            for k in range(x.shape[1]):
                known[i, k] = x[border[i], k]
        change = _product(below, known)
        for i in range(len(pivots)):
            for k in range(x.shape[1]):
                change[i, k] = pivots[i, k] - change[i, k]
        _copy(_product(root, change), pivots)


@native()
def _unpacked(
    front: Ints, borders: Ints, store: Floats, x: Floats
) -> tuple[Floats, Ints, Floats, Floats]:
    """From a row of the table: its pivots' part of x, its border, and its two blocks transposed."""
    first, later, count, start, reach = front[0], front[1], front[2], front[3], front[4]
    middle = start + count * count
    return (
        x[first : first + count],
        borders[reach : reach + later],
        store[start:middle].reshape(count, count),
        store[middle : middle + count * later].reshape(count, later),
    )


@native()
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        for k in range(source.shape[1]):
            target[i, k] = source[i, k]


@native()
def _product(matrix: Floats, columns: Floats) -> Floats:
    if columns.shape[1] == 1:  # BLAS would copy the matrix for a general product
        return (matrix @ columns.reshape(len(columns))).reshape(len(matrix), 1)
    return matrix @ columns
