"""The weight that says where a density can be. The density is that times the smooth field."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import shapely

from fem_fit.geometry import Chart
from fem_fit.geometry.coverage import Coverage, Gridded, Zones
from fem_fit.geometry.coverage.zones import triangles_of
from fem_fit.spaces import Basis
from fem_fit.spaces.clipping import Rings, overlaps
from fem_fit.spaces.quadrature import Rule, over_rings
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.records import Tree, checked

type Steps = tuple[Floats, Floats]  # convex pieces (n, 4, 2) of the plane, and the value on each


@dataclass(frozen=True)
class Ancillary:
    """A step function: `source`, or its classes' `densities`, over `scale`; 0 where it is unknown.

    Within the `patches`, which are in the plane, their own values hold instead. Nothing here
    communicates.
    """

    source: Gridded | Zones
    scale: float = 1.0
    densities: Floats | None = None  # for each class, the estimate and its standard error
    patches: Zones | None = None
    _steps: dict[Chart, Steps] = field(default_factory=dict, init=False, compare=False)

    def __call__(self, points: Floats, chart: Chart) -> Floats:
        """At the user's points."""
        weights = self._weights(self.source.in_steps(points))
        if self.patches:
            patched = self.patches(chart.to_plane(points))
            weights = np.where(np.isnan(patched), weights, patched)
        return weights

    @property
    def effects(self) -> dict[str, list[float]]:
        """The estimate and the standard error of the density of each class in the regions."""
        rows = [] if self.densities is None else self.densities.tolist()
        pairs = zip(self.source.levels or (), rows, strict=True)
        return {f"{self.source.name}[{level}]": row for level, row in pairs if row[0] > 0}

    def sizes(self, shapes: np.ndarray, chart: Chart) -> Floats:
        """Its integral over each polygon."""
        result = np.zeros(len(shapes))
        for owners, weights, triangles in self._pieces(Rings.of(shapes), chart):
            result += np.bincount(owners, weights * areas_of(triangles), len(shapes))
        return result

    def over_rings(self, basis: Basis, rings: Rings, extra_degree: int = 0) -> Iterator[Rule]:
        """Quadrature that is exact for it times the basis, as each step is cut out on its own."""
        for owners, weights, triangles in self._pieces(rings, basis.domain.chart):
            # A hole's triangles have to stay with those that they are taken from.
            starts = (np.diff(owners, prepend=-1) != 0) | (np.diff(weights, prepend=-1) != 0)
            parts = Rings.of_triangles(triangles, np.cumsum(starts) - 1)
            owners, weights = owners[starts], weights[starts]
            for rule in over_rings(basis, parts, extra_degree):
                part = rule.regions
                yield Rule(owners[part], rule.cells, rule.points, rule.weights * weights[part])

    def to_tree(self) -> Tree:
        return {
            "source": self.source.to_tree(),
            "scale": self.scale,
            "densities": self.densities,
            "patches": self.patches and self.patches.to_tree(),
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        source, densities = Coverage.restored(tree["source"]), None
        if not isinstance(source, Gridded | Zones) or not 0 < tree["scale"] < np.inf:
            raise ValueError("the ancillary weight is impossible")
        if source.levels is not None:
            densities = checked(tree["densities"], np.float64, len(source.levels), 2)
        patches = tree["patches"] and Zones.from_tree(tree["patches"])
        return cls(source, tree["scale"], densities, patches)

    def _weights(self, values: Floats) -> Floats:
        if self.densities is not None:
            values = np.append(self.densities[:, 0], 0)[np.nan_to_num(values, nan=-1).astype(int)]
        return np.nan_to_num(values) / self.scale

    def _pieces(self, rings: Rings, chart: Chart) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Batches of triangles, with the owner and the weight of each."""
        if chart not in self._steps:
            corners, values = steps_in_plane(self.source, chart)
            weights = self._weights(values)
            steps = corners[weights > 0], weights[weights > 0]
            self._steps[chart] = _patched(steps, self.patches) if self.patches else steps
        corners, weights = self._steps[chart]
        if len(rings.points):
            near = (corners.max(axis=1) >= rings.points.min(axis=0)).all(axis=1)
            near &= (corners.min(axis=1) <= rings.points.max(axis=0)).all(axis=1)
            corners, weights = corners[near], weights[near]
        for owners, step, triangles in overlaps(rings, corners):
            yield owners, weights[step], triangles


def steps_in_plane(source: Gridded | Zones, chart: Chart) -> Steps:
    corners, values = source.steps(straight=not chart.projects)
    corners, rows = chart.pieces(corners)
    placed = np.isfinite(corners).all(axis=(1, 2))
    return corners[placed], values[rows[placed]]


def areas_of(triangles: Floats) -> Floats:
    """Negative for those that run clockwise."""
    (a, b), (c, d) = np.moveaxis(triangles[:, 1:] - triangles[:, :1], 0, -1)
    return (a * d - b * c) / 2


def _patched(steps: Steps, patches: Zones) -> Steps:
    corners, weights = steps
    shapes = shapely.polygons(corners)
    patch, step = shapely.STRtree(shapes).query(patches.shapes, "intersects")
    cut = np.unique(step)
    while len(step):  # each round takes one patch from each step
        first = np.unique(step, return_index=True)[1]
        shapes[step[first]] = shapely.difference(shapes[step[first]], patches.shapes[patch[first]])
        patch, step = np.delete(patch, first), np.delete(step, first)
    rest, owners = triangles_of(shapes[cut])
    own, values = patches.steps(straight=True)
    return (
        np.concatenate([np.delete(corners, cut, axis=0), rest, own[values > 0]]),
        np.concatenate([np.delete(weights, cut), weights[cut][owners], values[values > 0]]),
    )
