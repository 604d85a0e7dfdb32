"""Whether a file holds the coordinate system that it was given."""

import numpy as np


def is_kept(given: str, found: str | None, points: np.ndarray) -> bool:
    """Formats rename systems and reorder their axes, so it is judged by where `points` go."""
    import pyproj

    if not found:
        return False
    if pyproj.CRS(given).equals(found, ignore_axis_order=True):
        return True
    points = points[:: len(points) // 100 + 1, :2]
    try:
        moved = pyproj.Transformer.from_crs(given, found, always_xy=True).transform(*points.T)
    except pyproj.exceptions.ProjError:  # a local system, which is tied to no other
        return pyproj.CRS(given).is_engineering and pyproj.CRS(found).is_engineering
    shifts = np.abs(np.transpose(moved) - points)
    # About a centimetre. The corners of a grid may be off the globe.
    tolerance = 1e-7 if pyproj.CRS(given).is_geographic else 1e-2
    known = np.isfinite(shifts).all(axis=1)
    return bool(known.any() and shifts[known].max() < tolerance)


def name_of(crs: str) -> str:
    """For a message."""
    import pyproj

    name = pyproj.CRS(crs).name
    return f"{crs:.60}" if name in ("unknown", "undefined") and "[" not in crs else repr(name)
