"""Positions that report more than once. Each has an offset of its own, which does not change.

Whatever a mesh cannot hold at a station, such as the street that it stands in, is the same every
day, so it does not average out. Without these offsets the field would swing to meet it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_fit.support.arrays import Floats, Ints, distinct_rows

NEAR = 1 / 50  # of the distance between stations: positions this close may be those of one
ALONE = 5  # times its own radius, a station's scatter is from the next
FRAMES = 25  # that are looked at for the distance between stations


@dataclass(frozen=True, eq=False)
class Wander:
    """Stations whose logged positions scatter, as a GPS's do, within `radii` of their `centres`."""

    centres: Floats
    radii: Floats

    @classmethod
    def among(cls, points: Floats, frames: Ints) -> Self | None:
        """Tight, lone clusters of positions that report one at a time, if those are the rule."""
        first, place = distinct_rows(points)
        places, rows = points[first], np.bincount(place)
        if not (near := NEAR * _spacing(points, frames)):
            return None
        cluster = _clusters(places, near)
        sizes, counts = np.bincount(cluster), np.bincount(cluster, rows)
        centres = np.column_stack([np.bincount(cluster, x) / sizes for x in places.T])
        radii = np.zeros(len(sizes))
        np.maximum.at(radii, cluster, np.linalg.norm(places - centres[cluster], axis=1))
        tight = ALONE * radii < KDTree(centres).query(centres, [2])[0][:, 0]
        if counts[tight & (counts > 1)].sum() < len(points) / 2:  # as in a survey at random places
            return None
        visits, busy = (
            np.bincount(cluster[place][distinct_rows(np.c_[key, frames])[0]])
            for key in (place, cluster[place])
        )
        # Instruments side by side keep their own offsets, and so does a station that was moved.
        found = tight & (visits < 1.1 * busy) & (sizes > 1) & ((sizes > 3) | (counts < 2 * sizes))
        return cls(centres[found], 2 * radii[found]) if found.any() else None

    def settled(self, points: Floats) -> Floats:
        """With the centre in the place of each point that is near one."""
        result, known = points.copy(), np.flatnonzero(np.isfinite(points).all(axis=1))
        distances, nearest = self._tree.query(points[known])
        at = distances <= self.radii[nearest]
        result[known[at]] = self.centres[nearest[at]]
        return result

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.centres)


@dataclass(frozen=True, eq=False)
class Stations:
    points: Floats
    slack: float  # a point this near to a station is at it
    wander: Wander | None = None

    def of(self, points: Floats) -> Ints:
        """The station that each point is at, or else their number."""
        points = self.wander.settled(points) if self.wander else points
        found, known = np.full(len(points), len(self.points)), np.isfinite(points).all(axis=1)
        found[known] = self._tree.query(points[known], distance_upper_bound=self.slack)[1]
        return found

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)


def _spacing(points: Floats, frames: Ints) -> float:
    """The usual distance to the next position that reports at the same time, or else 0."""
    distances = []
    for frame in np.argsort(-np.bincount(frames), kind="stable")[:FRAMES]:
        if len(some := np.unique(points[frames == frame], axis=0)) > 1:
            distances.append(KDTree(some).query(some, [2])[0])
    return float(np.median(np.concatenate(distances))) if distances else 0.0


def _clusters(points: Floats, near: float) -> Ints:
    """A number that points share if a chain of cells of the size `near` joins them."""
    cells = np.floor((points - points.min(axis=0)) / near)
    first, cell = distinct_rows(cells)
    pairs = KDTree(cells[first]).query_pairs(1.5, np.inf, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(first),) * 2)
    return connected_components(links, directed=False)[1][cell]
