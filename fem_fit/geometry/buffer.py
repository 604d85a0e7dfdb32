"""The polygon to mesh when integrals must reach every corner of an outline."""

from collections.abc import Iterable

import numpy as np
import shapely
from scipy.sparse.csgraph import minimum_spanning_tree

MOST_PARTS = 1000  # of one region that are linked by a shortest tree; the rest go to the nearest


def covering(area: shapely.Geometry, margin: float) -> shapely.Geometry:
    """`area` grown by about `margin`, which leaves room to simplify its edge by half of that."""
    rough = shapely.simplify(area, margin / 8)
    return shapely.buffer(rough, margin, quad_segs=2)


def bridged(area: shapely.Geometry, regions: Iterable[shapely.Geometry]) -> shapely.Geometry:
    """`area`, with a causeway wherever one region lies on several of its pieces.

    A piece on its own could take any level at no cost, and so all of its region's total.
    """
    pieces = shapely.get_parts(area)
    if len(pieces) == 1:
        return area
    shapely.prepare(pieces)
    tree, causeways = shapely.STRtree(pieces), []
    for region in regions:
        parts = shapely.get_parts(region)
        part, piece = tree.query(shapely.point_on_surface(parts), "intersects")
        if len(set(piece)) > 1:
            causeways += _causeways(parts[part], piece)
    return shapely.union_all([area, *causeways]) if causeways else area


def _causeways(parts: np.ndarray, pieces: np.ndarray) -> list[shapely.Geometry]:
    order = np.argsort(-shapely.area(parts), kind="stable")
    parts, pieces = parts[order], pieces[order]
    sizes = np.sqrt(shapely.area(parts))
    rough = shapely.simplify(parts, sizes / 50)
    main = rough[:MOST_PARTS]
    gaps = shapely.distance(main[:, None], main) + 1e-9 * sizes[0]
    gaps[pieces[: len(main), None] == pieces[: len(main)]] = 1e-10 * sizes[0]
    pairs = np.sort(minimum_spanning_tree(gaps).nonzero(), axis=0)
    rest = shapely.STRtree(main).nearest(rough[len(main) :])
    large, small = np.hstack([pairs, [rest, np.arange(len(main), len(parts))]])
    large, small = (which[pieces[large] != pieces[small]] for which in (large, small))
    # As wide as the smaller part: over a narrow one its level could still drift far.
    lines = shapely.shortest_line(parts[large], parts[small])
    return list(shapely.buffer(lines, sizes[small] / 2, quad_segs=2))
