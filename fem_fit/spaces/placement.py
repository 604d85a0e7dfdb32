"""Points, moved to the ranks whose cells hold them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_fit.arrays import Floats
from fem_fit.parallel import Exchange
from fem_fit.spaces.basis import Basis


class Placement:
    """`points` and `cells` are what arrived on this rank. Every method is collective."""

    def __init__(self, basis: Basis, points: Floats) -> None:
        ranks, cells = basis.locate(points)
        self._exchange = Exchange(basis.comm, ranks)
        self.cells, self.points = self.send(cells), self.send(points)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Move one row for each original point along with it."""
        return self._exchange.send(rows)

    def reply(self, answers: Floats) -> Floats:
        """Return an answer for each point that arrived; those outside the domain get NaN."""
        return self._exchange.reply(answers, np.nan)
