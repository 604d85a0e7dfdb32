"""The entries of a sparse matrix's inverse at the matrix's own nonzeros (selected inversion).

petsc4py does not reach MUMPS's routine for this. Nested dissection turns the work into dense
blocks, and the ranks take a branch of the dissection each.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import SolverError
from fem_fit.native import native
from fem_fit.parallel import Comm, total, unlimited

LEAF = 64  # unknowns that are eliminated at once, without dissecting them further


@dataclass
class _Front:
    """Unknowns that are eliminated together, followed by the later ones that they reach."""

    pivots: int
    members: Ints
    stored: Ints  # the matrix's entries in the pivots' rows,
    rows: Ints  # and their places among the members
    columns: Ints
    children: list["_Front"]


class SelectedInverse:
    """Keeps its dissection for as long as the pattern of the matrix stays. Collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm, self._pattern = comm, sparse.csr_array((0, 0))

    def __call__(self, matrix: sparse.csr_array, positions: Floats) -> sparse.csr_array:
        """Every rank passes, and gets, the whole matrix. `positions` only guide the ordering."""
        if not self._factorise(matrix, positions):
            raise _singular()
        entries = np.zeros(matrix.nnz)
        self._expand(self._root, np.empty((0, 0)), entries)
        return sparse.csr_array((total(self._comm, entries), matrix.indices, matrix.indptr))

    def factorise_semidefinite(self, matrix: sparse.csr_array, positions: Floats) -> None:
        """For `root_times`. A null mode's pivot is rounding, so the diagonal may need a shift."""
        for shift in (0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10):
            shifted = matrix.copy()
            shifted.setdiag((1 + shift) * matrix.diagonal())
            if self._factorise(shifted, positions):
                return
        raise _singular()

    def root_times(self, columns: Floats) -> Floats:
        """L @ columns, where L L' is the matrix. Every rank passes, and gets, all the rows."""
        result, fronts = np.zeros_like(columns), [self._root]
        while fronts:
            front = fronts.pop()
            factor, reduced, children, records = self._factors[id(front)]
            fronts += children
            if records:
                own = columns[front.members[: front.pivots]]
                result[front.members] += np.vstack([factor @ own, reduced.T @ own])
        return total(self._comm, result)

    def _factorise(self, matrix: sparse.csr_array, positions: Floats) -> bool:
        """Whether it is positive definite."""
        known = self._pattern
        if not all(
            np.array_equal(getattr(matrix, a), getattr(known, a)) for a in ("indptr", "indices")
        ):
            self._pattern, self._positions = matrix, positions
            self._slot = np.full(matrix.shape[0], -1)  # scratch: -1 between uses
            self._root = self._analyse(np.arange(matrix.shape[0]))
            numbers = sparse.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr))
            self._mirror = numbers.tocsc().data  # where each entry's transpose is stored
        self._factors: dict[int, tuple[Floats, Floats, list[_Front], bool]] = {}
        self._failed = False
        self._eliminate(self._comm, self._root, matrix.data)
        return not self._comm.allreduce(self._failed, MPI.LOR)

    def _analyse(self, nodes: Ints) -> _Front:
        pivots, halves = self._dissect(nodes)
        children = [self._analyse(half) for half in halves]
        rows, stored = self._stored(pivots)
        reached = [self._pattern.indices[stored], *(c.members[c.pivots :] for c in children)]
        later = np.unique(np.concatenate(reached))
        members = np.concatenate([pivots, later[self._find(nodes, later) < 0]])
        columns = self._find(members, self._pattern.indices[stored])
        arrays = (a[columns >= 0].astype(np.int32) for a in (stored, rows, columns))
        return _Front(len(pivots), members, *arrays, children)  # type: ignore[call-arg,arg-type]

    def _eliminate(self, comm: Comm, front: _Front, data: Floats) -> Floats:
        """Factorise the pivots; return the Schur complement on the other members."""
        children, count = front.children, front.pivots
        if comm.size > 1 and children:
            team, children = MPI.Intracomm(comm.Split(comm.rank % 2)), [children[comm.rank % 2]]
            update = self._eliminate(team, children[0], data)
            team.Free()
            updates = [unlimited(comm).bcast(update, root) for root in (0, 1)]
        else:
            updates = [self._eliminate(comm, child, data) for child in children]
        block = np.zeros((len(front.members),) * 2)
        block[front.rows, front.columns] = data[front.stored]
        for child, update in zip(front.children, updates, strict=True):
            _scatter(block, self._find(front.members, child.members[child.pivots :]), update)
        factor, reduced = np.empty((0, 0)), np.empty((0, len(block)))
        if count:
            factor, failed = lapack.dpotrf(block[:count, :count], lower=True)
            if failed:  # go on all the same, as other ranks are waiting
                self._failed, factor = True, 1e100 * np.eye(count)
            reduced = blas.dtrsm(1.0, factor, block[:count, count:], lower=True)
        self._factors[id(front)] = factor, reduced, children, comm.rank == 0
        return block[count:, count:] - reduced.T @ reduced

    def _expand(self, front: _Front, outer: Floats, entries: Floats) -> None:
        """Takahashi's recurrence: from the inverse on the later members, that on all of them."""
        factor, reduced, children, records = self._factors.pop(id(front))
        root = lapack.dtrtri(factor, lower=True)[0] if front.pivots else factor
        inverse, coupling = root.T @ root, root.T @ reduced
        count, block = front.pivots, np.empty((len(front.members),) * 2)
        block[:count, count:] = cross = -coupling @ outer
        block[count:, :count], block[count:, count:] = cross.T, outer
        block[:count, :count] = inverse - cross @ coupling.T
        if records:  # of the ranks that hold this front, one does
            found = block[front.rows, front.columns]
            entries[front.stored] = entries[self._mirror[front.stored]] = found
        for child in children:
            at = self._find(front.members, child.members[child.pivots :])
            self._expand(child, block.take(at, axis=0).take(at, axis=1), entries)

    def _dissect(self, nodes: Ints) -> tuple[Ints, list[Ints]]:
        """The smallest separator across any axis, and the two sets that it keeps apart."""
        best: tuple[Ints, list[Ints]] = nodes, []
        if len(nodes) <= LEAF:
            return best
        rows, stored = self._stored(nodes)
        others = self._find(nodes, self._pattern.indices[stored])
        rows, others = rows[others >= 0], others[others >= 0]
        for along in self._positions[nodes].T:
            low, cut = along < np.median(along), np.zeros(len(nodes), bool)
            cut[rows[low[rows] > low[others]]] = True
            if (low & ~cut).any() and cut.sum() < len(best[0]):
                best = nodes[cut], [nodes[low & ~cut], nodes[~low]]
        return best

    def _stored(self, rows: Ints) -> tuple[Ints, Ints]:
        """For each stored entry of `rows`: which of them it is in, and where it is stored."""
        starts = self._pattern.indptr[rows]
        lengths = self._pattern.indptr[rows + 1] - starts
        which = np.repeat(np.arange(len(rows)), lengths)
        return which, np.arange(len(which)) + (starts - np.cumsum(lengths) + lengths)[which]

    def _find(self, members: Ints, wanted: Ints) -> Ints:
        """The place of each of `wanted` among `members`, or -1."""
        self._slot[members] = np.arange(len(members))
        found = self._slot[wanted]
        self._slot[members] = -1
        return found


def _singular() -> SolverError:
    return SolverError(
        "The system is too close to singular for an error map. "
        "Use fewer cells, a lower order or more smoothing."
    )


@native()
def _scatter(block: Floats, at: Ints, update: Floats) -> None:
    for i in range(len(at)):
        for j in range(len(at)):
            block[at[i], at[j]] += update[i, j]
