"""Points, moved to the ranks whose cells hold them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_fit.arrays import Floats
from fem_fit.parallel import Exchange
from fem_fit.spaces.basis import Basis


class Placement:
    """`points` and `cells` are what arrived on this rank. Every method is collective.

    With `anchors`, each point takes the cell of its anchor, in the domain or not.
    """

    def __init__(self, basis: Basis, points: Floats, anchors: Floats | None = None) -> None:
        ranks, cells = basis.locate(points) if anchors is None else basis.find(anchors)
        self._exchange = Exchange(basis.comm, ranks)
        self.cells, self.points = self.send(cells), self.send(points)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Move one row for each original point along with it."""
        return self._exchange.send(rows)

    def reply(self, answers: Floats) -> Floats:
        """Return an answer for each point that arrived; those outside the domain get NaN."""
        return self._exchange.reply(answers, np.nan)
