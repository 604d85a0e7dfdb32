"""Outlines as GIS users have them, made fit to mesh."""

import numpy as np
import shapely

from fem_fit.support.arrays import Floats, Ints


def repaired(geometry: shapely.Geometry) -> shapely.Geometry:
    """The area that `geometry` was meant to cover, as valid polygons."""
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(geometry)))
    kinds = shapely.get_dimensions(parts)
    if not np.any(kinds == 2):  # a coastline as lines
        parts, kinds = (
            np.array([shapely.build_area(shapely.union_all(parts[kinds == 1]))]),
            np.array([2]),
        )
    valid = shapely.make_valid(parts[kinds == 2], method="structure", keep_collapsed=False)
    return shapely.union_all(valid)


def without_needles(area: shapely.Geometry, width: float) -> shapely.Geometry:
    """`area` less what is thinner than `width`; rings that touched no longer do."""
    area = shapely.simplify(area, width / 4)
    vertices = shapely.get_num_coordinates(area) - len(shapely.get_rings(shapely.get_parts(area)))
    touching = len(shapely.get_parts(shapely.extract_unique_points(area))) < vertices
    if (
        not touching
        and shapely.minimum_clearance(area) > width
        and shapely.is_simple(area.boundary)
    ):
        return area
    core = shapely.buffer(area, -width, join_style="mitre")
    return shapely.simplify(shapely.buffer(core, width / 2, join_style="mitre"), width / 4)


def simplified(area: shapely.Geometry, tolerance: float) -> list[list[Floats]]:
    """The rings of each polygon, shell first and open, moved by no more than `tolerance`.

    This is Douglas and Peucker's method, but no shortcut may come near another shore: a point
    would then fall on the wrong side of a thin wall.
    """
    rings, polygon_of = shapely.get_rings(shapely.get_parts(area), return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    ends = np.cumsum(shapely.get_num_points(rings)) - 1
    starts = np.r_[0, ends[:-1] + 1]
    joined = np.flatnonzero(ring_of[:-1] == ring_of[1:])
    tree = shapely.STRtree(
        shapely.linestrings(np.stack([points[joined], points[joined + 1]], axis=1))
    )
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
    perimeters = along[ends] - along[starts]

    def is_crowded(first: Ints, last: Ints, offsets: Floats) -> np.ndarray:
        chords = shapely.linestrings(np.stack([points[first], points[last]], axis=1))
        chord, near = tree.query(chords, "dwithin", 2 * offsets)
        near, ring = joined[near], ring_of[first[chord]]
        middle = (along[first] + along[last])[chord] / 2
        apart = np.abs((along[near] + along[near + 1]) / 2 - middle)
        apart = np.minimum(apart, perimeters[ring] - apart)
        gap = apart - (along[last] - along[first])[chord] / 2 - (along[near + 1] - along[near]) / 2
        foreign = (ring_of[near] != ring) | (gap > 8 * offsets[chord])
        return np.bincount(chord[foreign], minlength=len(first)) > 0

    keep = np.zeros(len(points), bool)
    keep[starts] = keep[ends] = True
    first, last, depth = starts, ends, 0
    while len(first):
        first, last = first[last - first > 1], last[last - first > 1]
        pairs = [_furthest(points, i, j) for i, j in zip(first, last, strict=True)]
        middle, offsets = np.array([p[0] for p in pairs], int), np.array([p[1] for p in pairs])
        split = (offsets > tolerance) | (depth < 2)  # a ring keeps at least a triangle
        split[~split] = is_crowded(first[~split], last[~split], offsets[~split])
        keep[middle[split]] = True
        first, last = np.r_[first[split], middle[split]], np.r_[middle[split], last[split]]
        depth += 1

    for kept in (keep, np.ones_like(keep)):  # if a shortcut crossed the next, take none
        thinned = shapely.linearrings(points[kept], indices=ring_of[kept])
        polygons = shapely.polygons(thinned, indices=polygon_of)
        if shapely.is_valid(shapely.multipolygons(polygons)):
            break
    return [[shapely.get_coordinates(r)[:-1] for r in shapely.get_rings(p)] for p in polygons]


def _furthest(points: Floats, first: int, last: int) -> tuple[int, float]:
    """The vertex between two that is furthest from their chord, and how far."""
    chord, offsets = points[last] - points[first], points[first + 1 : last] - points[first]
    share = np.clip(offsets @ chord / (chord @ chord or 1), 0, 1)
    # Rounded, so that ties on regular outlines do not turn on the origin or the units.
    distances = np.linalg.norm(offsets - share[:, None] * chord, axis=1).round(10)
    return first + 1 + int(distances.argmax()), float(distances.max())
