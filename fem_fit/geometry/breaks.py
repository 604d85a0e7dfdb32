"""Faults, across which a field may jump, and creases, across which only its slope may."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows

# These are shares of the sides of the domain's box.
ON = 1e-6  # how far rounding may have moved a mesh's vertex off its line
NUDGE = np.array([1e-9, 6.18e-10])  # so that all points on a straight fault take the same side
ENDS = [[1, 2], [0, 2], [0, 1]]  # of the edge opposite each corner of a triangle


@dataclass(frozen=True)
class Traces:
    """The user's lines, in the plane of the fit."""

    faults: shapely.Geometry
    creases: shapely.Geometry
    window: shapely.Geometry  # the data's box if the domain is a margin about it, or else empty


@dataclass(frozen=True)
class Breaks:
    """The lines that every mesh of a domain follows.

    `faults`, `creases` and the `edge` of the `area` are straight segments that meet only at their
    ends. Like the `slivers`, they are in coordinates that run from 0 to 1 across the domain's box.
    """

    traces: Traces
    lower: Floats
    sides: Floats
    area: shapely.Geometry
    edge: shapely.Geometry
    faults: shapely.Geometry
    creases: shapely.Geometry
    slivers: shapely.Geometry  # between the faults as they were given and as they are meshed
    gaps: int  # how many loose ends were joined to a line or an edge close by

    @property
    def has_creases(self) -> bool:
        return not self.creases.is_empty

    @cached_property
    def blocks(self) -> np.ndarray:
        """The polygons that the lines divide the area into."""
        faces = shapely.get_parts(shapely.polygonize(self._segments))
        shapely.prepare(self.area)
        return faces[shapely.contains(self.area, shapely.point_on_surface(faces))]

    def in_plane(self, shape: shapely.Geometry) -> shapely.Geometry:
        return shapely.transform(shape, lambda x: self.lower + self.sides * x)

    def describe(self) -> str:
        """A line for the summary."""
        counts = shapely.get_num_geometries([self.traces.faults, self.traces.creases])
        kinds = zip([*counts, self.gaps], ("fault", "crease", "closed gap"), strict=True)
        return ", ".join(
            f"{count:,} {kind}{'s' * int(count > 1)}" for count, kind in kinds if count
        )

    def drawn(self) -> list[list[Floats]]:
        """The vertices of each fault and of each crease, in the plane."""
        merged = (shapely.line_merge(self.in_plane(each)) for each in (self.faults, self.creases))
        return [[*map(shapely.get_coordinates, shapely.get_parts(lines))] for lines in merged]

    def on_faults(self, ends: Floats) -> Mask:
        """Which edges (n, 2, 2) of a mesh run along a fault."""
        return self._along(self.faults, ends)

    def on_creases(self, ends: Floats) -> Mask:
        return self._along(self.creases, ends)

    def is_ambiguous(self, points: Floats) -> Mask:
        """Which points lie on a fault as it was given, and so on neither side."""
        faults = shapely.transform(self.traces.faults, self._unit)
        shapely.prepare(band := shapely.buffer(faults, NUDGE[0], quad_segs=1))
        return shapely.contains_xy(band, self._unit(points))

    def sided(self, points: Floats) -> Floats:
        """For each point, one close by that is on its true side of the faults as meshed."""
        unit = self._unit(points) + NUDGE
        shapely.prepare([self.slivers, self.faults])
        if (astray := shapely.contains_xy(self.slivers, unit)).any():
            rungs = shapely.shortest_line(self.faults, shapely.points(unit[astray]))
            feet = shapely.get_coordinates(rungs)[::2]
            steps = feet - unit[astray]
            lengths = np.linalg.norm(steps, axis=1, keepdims=True)
            unit[astray] = feet + ON * steps / np.maximum(lengths, 1e-300)
        return self.lower + self.sides * unit

    def polygons(self, move: Callable[[Floats], Floats]) -> tuple[list[list[Floats]], list[Floats]]:
        """The open rings of each block that the lines enclose, and the segments within it.

        `move` takes points of the plane to the coordinates that are wanted.
        """
        segments, blocks = self._segments, self.blocks
        block, inner = shapely.STRtree(segments).query(blocks, "contains")
        nodes = np.unique(shapely.get_coordinates(segments), axis=0)
        # Each node moves once, so that all its copies stay equal.
        moved = dict(zip(map(tuple, nodes), move(self.lower + self.sides * nodes), strict=True))

        def placed(shapes: object) -> Floats:
            return np.array([moved[tuple(x)] for x in shapely.get_coordinates(shapes)])

        return (
            [[placed(ring)[:-1] for ring in shapely.get_rings(each)] for each in blocks],
            [placed(segments[inner[block == i]]).reshape(-1, 2, 2) for i in range(len(blocks))],
        )

    def cut(self, mesh: Triangulation) -> Triangulation:
        """With vertices of its own on each side of a fault or of a wall with no width."""
        ends = mesh.points[mesh.cells[:, ENDS]].reshape(-1, 2, 2)
        first, second = _neighbours(mesh, self.on_faults(ends) | self._along(self.edge, ends))
        # Two corners are one vertex if an uncut edge of both their cells ends there.
        corners = (3 * np.arange(len(mesh.cells))[:, None, None] + ENDS).reshape(-1, 2)
        order = np.argsort(mesh.cells.ravel()[corners], axis=1)
        corners = np.take_along_axis(corners, order, axis=1)
        numbers = _components(corners[first].ravel(), corners[second].ravel(), mesh.cells.size)
        points = mesh.points[mesh.cells.ravel()[distinct_rows(numbers[:, None])[0]]]
        return replace(mesh, points=points, cells=numbers.reshape(mesh.cells.shape))

    def panels(self, mesh: Triangulation) -> Ints:
        """For each cell, a number that it shares with all that no line separates it from."""
        creased = self.on_creases(mesh.points[mesh.cells[:, ENDS]].reshape(-1, 2, 2))
        first, second = _neighbours(mesh, creased)
        return _components(first // 3, second // 3, len(mesh.cells))

    @cached_property
    def _segments(self) -> np.ndarray:
        return shapely.get_parts([self.edge, self.faults, self.creases])

    def _unit(self, points: Floats) -> Floats:
        return (points - self.lower) / self.sides

    def _along(self, lines: shapely.Geometry, ends: Floats) -> Mask:
        shapely.prepare(lines)
        unit, found = self._unit(ends), np.ones(len(ends), bool)
        for points in (unit.mean(axis=1), unit[:, 0], unit[:, 1]):
            found[found] = shapely.dwithin(lines, shapely.points(points[found]), ON)
        return found


def _neighbours(mesh: Triangulation, apart: Mask) -> tuple[Ints, Ints]:
    """The two places in `mesh.facets.ravel()` of each inner edge, but for those `apart`."""
    order = np.argsort(facets := mesh.facets.ravel(), kind="stable")
    pairs = np.flatnonzero((np.diff(facets[order]) == 0) & ~apart[order[1:]])
    return order[pairs], order[pairs + 1]


def _components(first: Ints, second: Ints, count: int) -> Ints:
    links = coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(links, directed=False)[1]
