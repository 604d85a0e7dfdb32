"""Points, moved to the ranks whose cells hold them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_fit.spaces.basis import Basis
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.native import native
from fem_fit.support.parallel import Exchange, rounds

CACHED = 100_000  # cells; with more, it pays to take the points in their order


class Placement:
    """`points` and `cells` are what arrived on this rank. Every method is collective.

    With `anchors`, each point takes the cell of its anchor, in the domain or not.
    """

    def __init__(self, basis: Basis, points: Floats, anchors: Floats | None = None) -> None:
        ranks, cells = basis.locate(points) if anchors is None else basis.find(anchors)
        self._exchange = Exchange(basis.comm, ranks)
        self.cells, self._order = self._exchange.send(cells), None
        if len(basis.cell_dofs) > CACHED and len(self.cells) > CACHED:
            self._order = order_by_cell(self.cells, len(basis.cell_dofs))
            self.cells = self.cells.take(self._order)
        self.points = self.send(points)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Move one row for each original point along with it."""
        arrived = self._exchange.send(rows)
        return arrived if self._order is None else arrived.take(self._order, axis=0)

    def reply(self, answers: Floats) -> Floats:
        """Return an answer for each point that arrived; those outside the domain get NaN."""
        if self._order is not None:
            answers, ordered = np.empty_like(answers), answers
            answers[self._order] = ordered
        return self._exchange.reply(answers, np.nan)


def rounds_for(basis: Basis, count: int) -> list[slice]:
    """Slices of points to place at once: on a large mesh, enough to share its cells. Collective."""
    return rounds(basis.comm, count, 2**21 if basis.size > CACHED else 2**18)


@native()
def order_by_cell(cells: Ints, count: int) -> Ints:
    """A stable counting sort: several times faster than argsort."""
    starts = np.zeros(count + 1, np.int64)
    for cell in cells:
        starts[cell + 1] += 1
    starts = np.cumsum(starts)
    order = np.empty(len(cells), np.int64)
    for i, cell in enumerate(cells):
        order[starts[cell]] = i
        starts[cell] += 1
    return order
