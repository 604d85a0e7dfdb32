"""Polygons cut by convex cells into triangles, for exact integration.

A ring stands for its winding number, which cutting by a line keeps (Sutherland and Hodgman).
So rings need not be convex, and a hole is a ring whose triangles count negatively.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely

from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.native import native

LONGEST = 48  # vertices; longer rings are halved first, so that no cell walks a whole coast


@dataclass(frozen=True)
class Rings:
    """Open rings: their vertices, where each starts and the last ends, and whose each is."""

    points: Floats
    starts: Ints
    owners: Ints

    @classmethod
    def of(cls, polygons: np.ndarray) -> Self:
        parts, owners = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
        rings, part_of = shapely.get_rings(parts, return_index=True)
        starts = np.r_[0, np.cumsum(shapely.get_num_coordinates(rings))]
        points, starts, ring_of = _halved(shapely.get_coordinates(rings), starts)
        return cls(points, starts, owners[part_of][ring_of])

    @classmethod
    def of_triangles(cls, triangles: Floats, owners: Ints) -> Self:
        """Those of one owner must be consecutive."""
        return cls(triangles.reshape(-1, 2), 3 * np.arange(len(triangles) + 1), owners)


def overlaps(rings: Rings, cells: Floats) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Batches of triangles (n, 3, 2) with the owner and the cell of each, sorted by cell.

    `cells` is (cells, corners, 2), in order around each. A clockwise triangle is to be subtracted.
    """
    points, starts, owners = rings.points, rings.starts, rings.owners
    if not len(owners):
        return
    boxes = shapely.box(
        *np.hstack([f.reduceat(points, starts[:-1]) for f in (np.minimum, np.maximum)]).T
    )
    cells, tree = np.ascontiguousarray(cells), shapely.STRtree(boxes)
    room = 16 * int(np.diff(starts).max())
    for first in range(0, len(cells), 50_000):
        some = cells[first : first + 50_000]
        cell, piece = tree.query(shapely.box(*some.min(axis=1).T, *some.max(axis=1).T))
        order = np.lexsort((piece, cell))
        piece, cell = piece[order], cell[order]
        triangles, pair = _fans(points, starts, piece, owners[piece], some, cell, room)
        yield owners[piece[pair]], first + cell[pair], triangles


@native()
def _cut(ring: Floats, origin: Floats, nx: float, ny: float, out: Floats) -> int:
    """Write the part of `ring` on the side of the normal (nx, ny) to `out`; count its vertices."""
    count = 0
    for i in range(len(ring)):
        before = (ring[i - 1, 0] - origin[0]) * nx + (ring[i - 1, 1] - origin[1]) * ny
        here = (ring[i, 0] - origin[0]) * nx + (ring[i, 1] - origin[1]) * ny
        if (before < 0 < here) or (here < 0 < before):
            for axis in range(2):
                step = ring[i, axis] - ring[i - 1, axis]
                out[count, axis] = ring[i - 1, axis] + step * before / (before - here)
            count += 1
        if here >= 0:
            out[count, 0], out[count, 1] = ring[i, 0], ring[i, 1]
            count += 1
    return count


@native()
def _halved(points: Floats, starts: Ints) -> tuple[Floats, Ints, Ints]:
    """Closed rings as short open ones: their vertices, where each starts, and its source."""
    done, sources, filled = [], [], 0
    for source in range(len(starts) - 1):
        stack = [(points[starts[source] : starts[source + 1] - 1].copy(), 0)]
        while stack:
            ring, depth = stack.pop()
            if len(ring) > LONGEST and depth < 24:
                middle, wide = np.empty(2), 0.0
                if _extent(ring, 0, middle) > _extent(ring, 1, middle):
                    wide = 1.0
                out = np.empty((2 * len(ring), 2))
                for side in (1.0, -1.0):
                    count = _cut(ring, middle, side * wide, side * (1 - wide), out)
                    stack.append((out[:count].copy(), depth + 1))
            elif len(ring) > 2:
                done.append(ring)
                sources.append(source)
                filled += len(ring)
    joined, bounds = np.empty((filled, 2)), np.empty(len(done) + 1, np.int64)
    bounds[0] = 0
    for i in range(len(done)):
        bounds[i + 1] = bounds[i] + len(done[i])
        _copy(done[i], joined[bounds[i] :])
    return joined, bounds, np.array(sources, np.int64)


@native()
def _extent(ring: Floats, axis: int, middle: Floats) -> float:
    """Along `axis`, whose entry of `middle` it sets."""
    low = high = ring[0, axis]
    for i in range(len(ring)):
        low, high = min(low, ring[i, axis]), max(high, ring[i, axis])
    middle[axis] = (low + high) / 2
    return high - low


@native()
def _copy(points: Floats, out: Floats) -> None:
    for i in range(len(points)):
        out[i, 0], out[i, 1] = points[i, 0], points[i, 1]


@native()
def _fans(
    points: Floats, starts: Ints, pieces: Ints, owners: Ints, cells: Floats, which: Ints, room: int
) -> tuple[Floats, Ints]:
    """The triangles of each pair of a piece and a cell, and the pair that each belongs to.

    No piece has more than `room` vertices once it is cut.
    """
    ring, spare = np.empty((room, 2)), np.empty((room, 2))
    triangles, pairs = np.empty((room + len(pieces), 3, 2)), np.empty(room + len(pieces), np.int64)
    filled, run, net, gross = 0, 0, 0.0, 0.0
    for pair in range(len(pieces)):
        corners = cells[which[pair]]
        whole = _area(corners[0], corners[1], corners[2])
        count = starts[pieces[pair] + 1] - starts[pieces[pair]]
        _copy(points[starts[pieces[pair]] : starts[pieces[pair] + 1]], ring)
        for i in range(len(corners)):
            dx, dy = corners[i, 0] - corners[i - 1, 0], corners[i, 1] - corners[i - 1, 1]
            if dx * dx + dy * dy > 1e-14 * abs(whole):  # a pixel at a pole has a side of no length
                count = (
                    _cut(ring[:count], corners[i], -dy * whole, dx * whole, spare) if whole else 0
                )
                ring, spare = spare, ring
        if filled + count > len(pairs):
            full, owned = triangles, pairs
            triangles, pairs = np.empty((2 * len(full), 3, 2)), np.empty(2 * len(full), np.int64)
            for i in range(filled):
                _copy(full[i], triangles[i])
                pairs[i] = owned[i]
        for i in range(2, count):
            area = _area(ring[0], ring[i - 1], ring[i])
            if area:
                for corner, vertex in enumerate((0, i - 1, i)):
                    _copy(ring[vertex : vertex + 1], triangles[filled, corner:])
                pairs[filled], filled = pair, filled + 1
                net, gross = net + area, gross + abs(area)
        last = pair + 1 == len(pieces)
        if last or which[pair + 1] != which[pair] or owners[pair + 1] != owners[pair]:
            if net <= 1e-11 * gross or net < 1e-13 * abs(whole):  # only rounding is left
                filled = run
            run, net, gross = filled, 0.0, 0.0
    return triangles[:filled], pairs[:filled]


@native()
def _area(a: Floats, b: Floats, c: Floats) -> float:
    return ((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])) / 2
