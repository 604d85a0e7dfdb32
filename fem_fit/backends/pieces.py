"""The separate pieces of a domain, each of which needs data of its own."""

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Ints
from fem_fit.model import Model
from fem_fit.observations.polynomials import fixes_polynomials
from fem_fit.parallel import total
from fem_fit.spaces import Basis, Placement

MOST_FREE = 16  # pieces with polynomials of their own; each costs a column in every solve
REACH = 30  # the longest correlation length on a small piece, in its own extents


class Pieces:
    """A piece is free if its data fix the polynomials that an energy ignores.

    The others get a correlation length about the data's median, which makes the field level
    there: at their own data if they have any. Every method is collective.
    """

    def __init__(self, model: Model, basis: Basis) -> None:
        self._model, comm = model, basis.comm
        self.count = comm.allreduce(int(basis.cell_pieces.max(initial=0)), MPI.MAX) + 1
        self._free: dict[int, Ints] = {}
        self.of_dofs = np.zeros(len(basis.owned), int)
        self.longest = np.full(self.count, np.inf)
        # An equation or a boundary value decides the field on a piece with no data.
        self._all_free = self.count == 1 or model.is_determined
        if self.count == 1:
            return
        self.of_dofs = basis.to_owned(
            np.broadcast_to(basis.cell_pieces[:, None], basis.cell_dofs.shape)
        )
        if self._all_free:
            return
        corners = np.full((2, self.count, basis.domain.dim), -np.inf)
        for side, sign in zip(corners, (1, -1), strict=True):
            np.maximum.at(side, self.of_dofs, sign * basis.positions())
        self.longest = REACH * total(comm, corners, MPI.MAX).sum(axis=0).max(axis=1)
        self._blocks = []
        for block in model.dataset.locations:
            placed = Placement(basis, block.points)
            arrived = block.sent(placed)
            used = arrived.weights.any(axis=(1, 2))
            self._blocks.append((arrived[used], basis.cell_pieces[placed.cells[used]]))
        counts = sum(np.bincount(pieces, minlength=self.count) for _, pieces in self._blocks)
        self.populations = total(comm, counts)

    def free(self, degree: int) -> Ints:
        """The best-sampled pieces whose data fix the polynomials up to `degree`."""
        if degree not in self._free:
            found = list(range(self.count))
            if not self._all_free:
                ranked = np.argsort(-self.populations, kind="stable")[:MOST_FREE]
                found = [piece for piece in ranked if self._fixes(piece, degree)]
            self._free[degree] = np.array(found, int)
        return self._free[degree]

    def underdetermined(self, degree: int) -> int:
        """How many pieces have too few data for the polynomials up to `degree`."""
        if self._all_free:
            return 0
        rest = np.sort(self.populations)[::-1][MOST_FREE:]
        return (
            min(self.count, MOST_FREE)
            - len(self.free(degree))
            + int(np.sum(rest < (degree + 1) ** 2))
        )

    def lengths(self, length: float | None, degree: int) -> Floats:
        """The correlation length on each piece; infinite for the plain seminorm."""
        if length is not None:
            return np.minimum(length, self.longest)
        lengths = self.longest.copy()
        lengths[self.free(degree)] = np.inf
        return lengths

    def _fixes(self, piece: int, degree: int) -> bool:
        model = self._model
        if not self.populations[piece]:
            return False
        blocks = [block[pieces == piece] for block, pieces in self._blocks]
        return fixes_polynomials(model.dataset.comm, blocks, model.layout, degree, model.lowest)
