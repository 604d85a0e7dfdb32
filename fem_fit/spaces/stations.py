"""Positions that report more than once. Each has an offset of its own, which does not change.

Whatever a mesh cannot hold at a station, such as the street that it stands in, is the same every
day, so it does not average out. Without these offsets the field would swing to meet it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from fem_fit.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Stations:
    points: Floats
    slack: float  # a point this near to a station is at it

    def of(self, points: Floats) -> Ints:
        """The station that each point is at, or else their number."""
        found, known = np.full(len(points), len(self.points)), np.isfinite(points).all(axis=1)
        found[known] = self._tree.query(points[known], distance_upper_bound=self.slack)[1]
        return found

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)
