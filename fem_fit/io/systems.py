"""Coordinate systems: when two are the same, the way between them, and their units."""

from functools import lru_cache
from math import isclose
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_fit.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

UNKNOWN = "unknown"  # in the place of the system of a curved grid


@lru_cache(64)
def parts(crs: str) -> "tuple[CRS, CRS | None]":
    """The system of the map, and that of the heights if it names one."""
    import pyproj

    first, *others = (whole := pyproj.CRS(crs)).sub_crs_list or [whole]
    has_heights = len(first.axis_info) == 3 and not first.is_geocentric
    return (first.to_2d(), whole) if has_heights else (first, others[0] if others else None)


def is_local(crs: str) -> bool:
    """Such as a drawing's, which places nothing on the globe."""
    return bool(parts(crs)[0].is_engineering)


def same(first: str, second: str, heights: bool = True) -> bool:
    """Whether coordinates pass from one to the other as they are.

    What only one of them says is no difference: its place on the globe, its datum of heights, or
    its shift to WGS 84.
    """
    if first == second or is_local(first) or is_local(second):
        return True

    def agree(a: Any, b: Any) -> bool:
        if a.is_bound != b.is_bound:
            a, b = (each.source_crs if each.is_bound else each for each in (a, b))
        return bool(a.equals(b, ignore_axis_order=True))

    maps, levels = zip(parts(first), parts(second), strict=True)
    return agree(*maps) and (not heights or not all(levels) or agree(*levels))


def transformer(source: str, target: str) -> "Transformer":
    """With x or longitude first."""
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"There is no way from {name_of(source)} to {name_of(target)}. Check both systems, or "
            "give crs=False (--crs none) to take all coordinates as plain numbers."
        ) from None


def in_unit(system: "CRS", name: str, metres: float) -> "CRS":
    """The same map, or the same heights, counted in another unit of length."""
    import pyproj

    # The two kinds of foot are spelt alike too often to overrule the system's own.
    if isclose(metres, system.axis_info[0].unit_conversion_factor, rel_tol=1e-5):
        return system
    tree = node = system.to_json_dict()
    while "coordinate_system" not in node:
        node.pop("id", None)
        node = node["source_crs"] if "source_crs" in node else node["components"][0]
    node.pop("id", None)
    known = {1.0: "metre", 1e3: "kilometre", 0.3048: "foot", 0.304800610: "US survey foot"}
    name = known.get(round(metres, 9), name)
    node["name"] += f" in {name}"
    for axis in node["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    node["coordinate_system"].pop("id", None)
    return pyproj.CRS.from_json_dict(tree)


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
