"""Parts of a domain that have no data, and hang on a crease as a flap does on a hinge.

Nothing says how the slope changes at such a crease. If it is straight, any change costs nothing;
if it is nearly so, the flap swings wildly to ease the slightest bend on the other side.
"""

from dataclasses import replace

import numpy as np
import shapely
from scipy import linalg

from fem_fit.geometry.breaks import Breaks
from fem_fit.support.arrays import Mask

STRAIGHT = 0.02  # the mean square of a linear function along a hinge, over that around its flap


def without_flaps(breaks: Breaks, has_data: Mask) -> Breaks:
    """Less the creases on which flaps hang. `has_data` is said of each of its `blocks`."""
    blocks, segments = breaks.blocks, shapely.get_parts(breaks.creases)
    block, segment = shapely.STRtree(segments).query(shapely.boundary(blocks), "covers")
    group, kept = np.arange(len(blocks)), np.ones(len(segments), bool)
    waiting = list(np.flatnonzero(~has_data))
    while waiting:
        flap = group == group[waiting.pop()]
        hinge = np.bincount(segment, flap[block], len(segments)) == 1
        if has_data[flap].any() or not hinge.any():
            continue
        moments = _moments(segments[hinge]), _moments(shapely.boundary(blocks[flap]))
        if linalg.eigvalsh(*moments)[0] < STRAIGHT:
            kept &= ~hinge
            group[np.isin(group, group[block[hinge[segment]]])] = group[flap][0]
            waiting.append(flap.argmax())  # with what it has joined, it may be a flap again
    if kept.all():
        return breaks
    return replace(breaks, creases=shapely.MultiLineString(list(segments[kept])))


def _moments(lines: np.ndarray) -> np.ndarray:
    """The means of the products of 1, x and y along them."""
    points = shapely.get_coordinates(shapely.segmentize(lines, shapely.length(lines).sum() / 100))
    table = np.column_stack([np.ones(len(points)), points])
    return table.T @ table / len(table)
