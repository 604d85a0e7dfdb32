"""Contour lines and isosurfaces, cut from the linear cells of a `Patch`.

Those cells follow outlines and are parted at faults, so the contours end exactly there.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
import shapely

from fem_fit.io.shapes import Patch, Variables
from fem_fit.support.arrays import Floats, Ints

# Quadrilaterals and hexahedra as simplices, which match from cell to cell of a grid.
_SPLITS: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (2, 4): [(0, 1, 2), (0, 2, 3)],
    (3, 8): [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
}


def contoured(variables: Variables) -> tuple[str, Floats]:
    """The name and the values of the field, or of its length if it is a vector."""
    parts = [variables.arrays[name] for name in variables.components]
    if variables.vector:
        return f"{variables.vector}_magnitude", np.linalg.norm(parts, axis=0)
    return variables.components[0], parts[0]


def contours(patch: Patch, levels: Floats) -> Patch:
    """Segments from a surface, and triangles from a volume. Their first variable is the level, and
    the others are interpolated.
    """
    (name, values), cells = contoured(patch.variables), patch.cells
    if split := _SPLITS.get((patch.points.shape[1], cells.shape[1])):
        cells = cells[:, split].reshape(-1, len(split[0]))
    cells = cells[np.isfinite(values[cells]).all(axis=1)]
    cells, corners = np.take_along_axis(cells, values[cells].argsort(axis=1), 1), cells.shape[1]
    ascending = values[cells]
    found, heights = [np.empty((0, corners - 1, 2), int)], [np.empty(0)]
    for level in levels:
        cut = np.flatnonzero((ascending[:, 0] < level) & (ascending[:, -1] >= level))
        below = np.sum(ascending[cut] < level, axis=1)
        for count in range(1, corners):
            pieces = cells[cut[below == count]][:, _edges(count, corners)]
            found.append(pieces.reshape(-1, corners - 1, 2))
            heights.append(np.full(len(found[-1]) * (corners - 1), level))
    (low, high), height = np.concatenate(found).reshape(-1, 2).T, np.concatenate(heights)
    share = (height - values[low]) / (values[high] - values[low])

    def between(array: Floats) -> Floats:
        return (array[low].T * (1 - share) + array[high].T * share).T

    points, facets = between(patch.points), np.arange(len(low)).reshape(-1, corners - 1)
    if corners == 4:  # all face uphill, so that smooth shading works
        a, b, c = points[facets].swapaxes(0, 1)
        uphill = (patch.points[high] - patch.points[low])[::3]
        facets = np.where(
            np.vecdot(np.cross(b - a, c - a), uphill)[:, None] < 0, facets[:, ::-1], facets
        )
    others = patch.variables.mapped(between)
    arrays = {name: height} | others.arrays | {name: height}
    return Patch(points, facets, replace(others, arrays=arrays), patch.crs)


def _edges(below: int, corners: int) -> Ints:
    """For each piece of a simplex whose first corners are `below` the level, the edges that bear
    its corners. A quadrilateral makes two triangles.
    """
    crossed = [(a, b) for a, b in combinations(range(corners), 2) if a < below <= b]
    return np.array([crossed[:3], crossed[1:]] if crossed[3:] else [crossed])


def welded(patch: Patch) -> Patch:
    """With one point where several cells have one at the same place and level."""
    if not len(patch.points):
        return patch
    places = (patch.points - patch.points[0]) / (np.ptp(patch.points, axis=0) + 1e-300)
    keys = np.c_[np.round(places, 9), next(iter(patch.variables.arrays.values()))]
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cells = numbers.ravel()[patch.cells]
    cells = cells[np.diff(np.sort(cells, axis=1), axis=1).all(axis=1)]
    return Patch(patch.points[first], cells, patch.variables.mapped(lambda a: a[first]), patch.crs)


def as_lines(patch: Patch, window: shapely.Polygon) -> tuple[np.ndarray, Floats]:
    """Welded segments as whole lines within the `window`, and the level of each."""
    heights = next(iter(patch.variables.arrays.values()))[patch.cells[:, 0]]
    lines, levels = [], []
    for level in np.unique(heights):
        segments = shapely.linestrings(patch.points[patch.cells[heights == level]])
        whole = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(segments)))
        whole = np.where(shapely.covers(window, whole), whole, shapely.intersection(whole, window))
        lines += (parts := [line for line in shapely.get_parts(whole) if line.length])
        levels += [level] * len(parts)
    return np.array(lines, object), np.array(levels, float)
