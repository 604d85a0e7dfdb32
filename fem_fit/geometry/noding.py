"""Segments that cross, overlap or nearly touch, as a plane graph that Gmsh can mesh.

GEOS's snap rounding does this by moving every vertex onto a grid, which would bend a straight
crease. Here a vertex moves only if another is too close.
"""

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_fit.errors import InputError
from fem_fit.support.arrays import Floats, Ints

ROUNDS = 30  # a detour may make a new crossing, but seldom does


def noded(segments: Floats, kinds: Ints, apart: float) -> tuple[Floats, Ints]:
    """Segments (n, 2, 2) that meet only at their ends, and their kinds.

    No two ends are closer than `apart`, and none is within half of that of another segment.
    Where segments coincide the lowest kind is kept, and the ends of kind 0 are the last to move.
    """
    for _ in range(ROUNDS):
        lines = shapely.linestrings(segments)
        tree = shapely.STRtree(lines)
        pairs = tree.query(lines, "crosses")
        pairs = pairs[:, pairs[0] < pairs[1]]
        crossings = shapely.get_coordinates(shapely.centroid(shapely.intersection(*lines[pairs])))
        points = [segments[kinds == 0].reshape(-1, 2), crossings, segments.reshape(-1, 2)]
        nodes = _thinned(np.concatenate(points), apart)
        nearest = KDTree(nodes).query
        ends = nearest(segments)[1]
        node, line = tree.query(shapely.points(nodes), "dwithin", apart / 2)
        node, line = np.r_[node, np.tile(nearest(crossings)[1], 2)], np.r_[line, pairs.ravel()]
        between = np.all(ends[line] != node[:, None], axis=1)
        edges, owners = _routed(nodes, ends, node[between], line[between])
        order = np.argsort(kinds[owners], kind="stable")
        edges, first = np.unique(np.sort(edges[order], axis=1), axis=0, return_index=True)
        if np.array_equal(nodes[ends], segments) and not between.any() and len(edges) == len(ends):
            return segments, kinds
        segments, kinds = nodes[edges], kinds[owners[order[first]]]
    raise InputError("The faults and creases are too tangled to mesh. Remove lines that repeat.")


def _thinned(points: Floats, apart: float) -> Floats:
    """Without those that are close to an earlier one which is kept."""
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    kept = np.ones(len(points), bool)
    for earlier, later in sorted(KDTree(points).query_pairs(apart)):
        kept[later] &= not kept[earlier]
    return points[kept]


def _routed(nodes: Floats, ends: Ints, node: Ints, line: Ints) -> tuple[Ints, Ints]:
    """The steps from end to end of each `line` by way of each `node`, and the line of each step."""
    starts, stops = nodes[ends[line, 0]], nodes[ends[line, 1]]
    along = np.sum((nodes[node] - starts) * (stops - starts), axis=1)
    along = np.r_[along, np.tile([-np.inf, np.inf], len(ends))]
    node, line = np.r_[node, ends.ravel()], np.r_[line, np.arange(len(ends)).repeat(2)]
    order = np.lexsort([node, along, line])
    node, line = node[order], line[order]
    steps = np.flatnonzero((np.diff(line) == 0) & (np.diff(node) != 0))
    return np.column_stack([node[steps], node[steps + 1]]), line[steps]
