"""The entries of a sparse matrix's inverse at the matrix's own nonzeros (selected inversion).

petsc4py does not reach MUMPS's routine for this. Nested dissection turns the work into dense
blocks, and the ranks take a branch of the dissection each.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import linalg, sparse

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import SolverError
from fem_fit.parallel import Comm, total

LEAF = 96  # unknowns that are eliminated at once, without dissecting them further


@dataclass
class _Front:
    """Unknowns eliminated together, and the `border` of later ones that they reach."""

    pivots: Ints
    border: Ints
    inverse: Floats  # of the pivots' block
    coupling: Floats  # inverse @ (the block between pivots and border)
    children: list["_Front"]  # those that this rank worked on
    records: bool  # whether this rank, of those that hold the front, stores its entries


def selected_inverse(comm: Comm, matrix: sparse.csr_array, positions: Floats) -> sparse.csr_array:
    """Every rank passes, and gets, the whole matrix. `positions` only guide the ordering."""
    inversion = _Inversion(matrix, positions)
    root, _ = inversion.eliminate(comm, np.arange(matrix.shape[0]))
    inversion.expand(root, np.empty((0, 0)))
    if comm.allreduce(inversion.failed, MPI.LOR):
        raise SolverError(
            "The system is too close to singular for an error map. "
            "Use fewer cells, a lower order or more smoothing."
        )
    half = sparse.csr_array((total(comm, inversion.entries), matrix.indices, matrix.indptr))
    return half + half.T


class _Inversion:
    def __init__(self, matrix: sparse.csr_array, positions: Floats) -> None:
        self.matrix, self.positions = matrix, positions
        self.entries, self.failed = np.zeros(matrix.nnz), False
        self._slot = np.full(matrix.shape[0], -1)  # scratch: -1 between uses

    def eliminate(self, comm: Comm, nodes: Ints) -> tuple[_Front, Floats]:
        """Factorise `nodes`; return their last front and the Schur complement on its border."""
        pivots, halves = self._dissect(nodes)
        if comm.size > 1 and halves:
            team = MPI.Intracomm(comm.Split(comm.rank % 2))
            child, update = self.eliminate(team, halves[comm.rank % 2])
            team.Free()
            children = [child]
            updates = [comm.bcast((child.border, update), root) for root in (0, 1)]
        else:
            results = [self.eliminate(comm, half) for half in halves]
            children = [child for child, _ in results]
            updates = [(child.border, update) for child, update in results]

        rows, stored = self._stored(pivots)
        reached = np.concatenate([self.matrix.indices[stored], *(border for border, _ in updates)])
        reached = np.unique(reached)
        border = reached[self._find(nodes, reached) < 0]
        members, count = np.concatenate([pivots, border]), len(pivots)
        block = np.zeros((len(members), len(members)))
        columns = self._find(members, self.matrix.indices[stored])
        block[rows[columns >= 0], columns[columns >= 0]] = self.matrix.data[stored[columns >= 0]]
        for indices, update in updates:
            at = self._find(members, indices)
            block[np.ix_(at, at)] += update
        try:
            factor = linalg.cholesky(block[:count, :count], lower=True, check_finite=False)
        except linalg.LinAlgError:
            self.failed, factor = True, 1e100 * np.eye(count)  # go on: other ranks are waiting
        root = linalg.solve_triangular(factor, np.eye(count), lower=True, check_finite=False)
        reduced = linalg.solve_triangular(
            factor, block[:count, count:], lower=True, check_finite=False
        )
        front = _Front(pivots, border, root.T @ root, root.T @ reduced, children, comm.rank == 0)
        return front, block[count:, count:] - reduced.T @ reduced

    def expand(self, front: _Front, outer: Floats) -> None:
        """Takahashi's recurrence: from the inverse on the border, that on the whole front."""
        cross = -front.coupling @ outer
        block = np.block([[front.inverse - cross @ front.coupling.T, cross], [cross.T, outer]])
        members = np.concatenate([front.pivots, front.border])
        if front.records:
            rows, stored = self._stored(front.pivots)
            columns = self._find(members, self.matrix.indices[stored])
            rows, stored, columns = (array[columns >= 0] for array in (rows, stored, columns))
            # Pairs of pivots are met from both sides, and the transpose is added at the end.
            self.entries[stored] = block[rows, columns] * np.where(columns < len(cross), 0.5, 1)
        while front.children:
            child = front.children.pop()
            at = self._find(members, child.border)
            self.expand(child, block[np.ix_(at, at)])

    def _dissect(self, nodes: Ints) -> tuple[Ints, list[Ints]]:
        """A separator, and the two sets that it keeps apart."""
        if len(nodes) <= LEAF:
            return nodes, []
        positions = self.positions[nodes]
        along = positions[:, np.ptp(positions, axis=0).argmax()]
        low = along < np.median(along)
        if not low.any():
            return nodes, []
        left, right = nodes[low], nodes[~low]
        rows, stored = self._stored(left)
        cut = np.zeros(len(left), bool)
        cut[rows[self._find(right, self.matrix.indices[stored]) >= 0]] = True
        return left[cut], [left[~cut], right]

    def _stored(self, rows: Ints) -> tuple[Ints, Ints]:
        """For each stored entry of `rows`: which of them it is in, and where it is stored."""
        starts = self.matrix.indptr[rows]
        lengths = self.matrix.indptr[rows + 1] - starts
        which = np.repeat(np.arange(len(rows)), lengths)
        return which, np.arange(len(which)) + (starts - np.cumsum(lengths) + lengths)[which]

    def _find(self, members: Ints, wanted: Ints) -> Ints:
        """The place of each of `wanted` among `members`, or -1."""
        self._slot[members] = np.arange(len(members))
        found = self._slot[wanted]
        self._slot[members] = -1
        return found
