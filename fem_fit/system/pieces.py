"""The separate pieces of a domain, each of which needs data of its own."""

from mpi4py import MPI

import numpy as np
import shapely

from fem_fit.errors import InputError
from fem_fit.model import Model
from fem_fit.observations.polynomials import fixes_polynomials
from fem_fit.spaces import Basis, Placement
from fem_fit.spaces.cells import cells_of
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import joined, total
from fem_fit.system.hinges import Hinges

MOST_FREE = 16  # pieces with polynomials of their own; each costs a column in every solve
REACH = 30  # the longest correlation length on a small piece, in its own extents


class Pieces:
    """A piece is free if its data fix the polynomials, and any folds, that an energy ignores.

    The others get a correlation length about the data's median, which makes the field level
    there: at their own data if they have any. Every method is collective.
    """

    def __init__(self, model: Model, basis: Basis) -> None:
        self._model, self.hinges, comm = model, Hinges.of(basis), basis.comm
        self.count = comm.allreduce(int(basis.cell_pieces.max(initial=0)), MPI.MAX) + 1
        self._free: dict[int, Ints] = {}
        self.of_dofs = np.zeros(len(basis.owned), int)
        self.longest = np.full(self.count, np.inf)
        # An equation or a boundary value decides the field on a piece with no data.
        whole = self.count == 1 and not self.hinges
        self._all_free = whole or model.is_determined
        if whole:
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
            self._blocks.append((arrived[used], placed.cells[used]))
        self._of_cells = basis.cell_pieces
        counts = sum(np.bincount(self._of_cells[c], minlength=self.count) for _, c in self._blocks)
        self.populations = total(comm, counts)
        if basis.domain.breaks and basis.domain.breaks.faults and len(model.dataset.polygons):
            self._check_totals(basis)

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
        own = [
            (b[mine := self._of_cells[cells] == piece], cells[mine]) for b, cells in self._blocks
        ]
        layout, lowest = model.layout, model.lowest
        if not fixes_polynomials(model.dataset.comm, [b for b, _ in own], layout, degree, lowest):
            return False
        return degree < 1 or not self.hinges or self.hinges.are_fixed(piece, own, layout, lowest)

    def _check_totals(self, basis: Basis) -> None:
        """A block with no datum of its own could take the whole total of a region at no cost."""
        centres = cells_of(basis)[0][self.populations[self._of_cells] == 0]
        regions = shapely.STRtree(self._model.dataset.polygons)
        within = centres[regions.query(shapely.points(centres), "intersects")[0]]
        if len(within := joined(basis.comm, within)):
            at = basis.domain.chart.to_user(within[:1])[0].tolist()
            raise InputError(
                f"Faults cut off a block, about {at}, that holds the centre of no region, so "
                "nothing says what share of a total it has. Divide the totals at the fault, add "
                "Values in the block, or leave that fault out."
            )
