"""Points and shapes in degrees, brought to the side of the globe that one map shows."""

import numpy as np
import shapely

from fem_fit.support.arrays import Floats


def turns_from(longitudes: Floats | float, middle: float) -> Floats:
    """The whole turns by which each is away from `middle`. Half a turn either way is none, even
    after rounding, so that both ends of a global map stay where they are.
    """
    return np.round((longitudes - middle) / 360.000000001)


def unwrapped(points: Floats, middle: float | None) -> Floats:
    """A copy, with its longitudes within half a turn of `middle` if there is one."""
    result = np.array(points, float)
    if middle is not None:
        result[:, 0] -= 360 * turns_from(result[:, 0], middle)
    return result


def about(shapes: np.ndarray, centre: tuple[float, float], reach: float = 150) -> np.ndarray:
    """With longitudes within 180 of `centre`, and without what lies beyond `reach` of it.

    An edge takes the shorter way round, unless it spans the whole 360 degrees.
    """
    lon, lat = centre
    window = shapely.box(lon - reach, -90, lon + reach, 90)
    if abs(lat) > 70:
        window = shapely.box(lon - 180, 0, lon + 180, np.sign(lat) * 90)
    result = shapely.transform(shapes, lambda points: unwrapped(points, lon))
    widths = np.maximum(
        *(np.diff(shapely.bounds(s)[:, ::2])[:, 0] / n for s, n in ((result, 1), (shapes, 1.99)))
    )
    awkward = (widths > 180) | ~shapely.covers(window, shapely.envelope(result))
    for i in np.flatnonzero(awkward & (shapely.get_dimensions(shapes) == 2) & np.isfinite(widths)):
        parts = shapely.get_parts(shapely.get_parts(shapes[i]))
        pieces = []
        for part in parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]:
            shell, *holes = (
                _enclosed(shapely.get_coordinates(r), window) for r in shapely.get_rings(part)
            )
            pieces.append(shapely.difference(shell, shapely.union_all(holes)) if holes else shell)
        result[i] = shapely.union_all(pieces)
    return result


def _enclosed(ring: Floats, window: shapely.Polygon) -> shapely.Geometry:
    steps = np.diff(ring[:, 0])
    turns = np.where(np.abs(steps) > 360 - 1e-6, 0, np.round(steps / 360))
    ring = ring - np.r_[0, np.cumsum(turns)][:, None] * [360, 0]
    if turns.sum():  # it goes round a pole
        pole = 90 * np.sign(ring[:, 1].mean())
        ring = np.vstack([ring, [[ring[-1, 0], pole], [ring[0, 0], pole]]])
    nearest = turns_from(ring[:, 0].mean(), window.centroid.x)
    copies = shapely.polygons([ring - [360 * (nearest + k), 0] for k in (-1, 0, 1)])
    valid = shapely.make_valid(copies, method="structure", keep_collapsed=False)
    return shapely.union_all(shapely.intersection(valid, window))
