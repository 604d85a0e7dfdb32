"""Which coordinates the data are in, and on which map to fit them."""

import re
from collections.abc import Sequence
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
import shapely

from fem_fit.errors import InputError, warn
from fem_fit.geometry import Chart, Projection, Sphere
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.systems import in_unit, name_of, parts, same, transformer
from fem_fit.io.units import axis_in, compass_of, is_in_radians, metres_in, suffix_of
from fem_fit.observations import Observation, PointObservation
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm, together, total

type CrsLike = Any | Literal[False]

DEGREES = "EPSG:4326"
WIDEST = 60  # degrees from the map's centre; there the scale is off by a third
_PLANE = "or crs=False (--crs none) to fit the coordinates as plain numbers"


def as_crs(crs: Any) -> str | None:
    """Whatever pyproj takes, as text that it takes too."""
    if crs is None:
        return None
    import pyproj

    try:
        parsed = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"{crs!r:.80} is not a coordinate system that PROJ knows. Give a code such as "
            f"EPSG:32618, {_PLANE}."
        ) from None
    if parsed.is_geographic and parsed.axis_info[0].unit_name.lower() != "degree":
        raise InputError(f"{parsed.name} is not in degrees. Convert the coordinates to EPSG:4326.")
    return parsed.to_string()


def crs_of(
    observations: Sequence[Observation], given: CrsLike, fallback: str | None, comm: Comm
) -> str | None:
    """The user's word, or what the data carry, or degrees if their columns say so, or `fallback`.

    It is counted in the unit that the columns declare. Collective.
    """
    if given is False:
        return None
    named = [o for o in observations if isinstance(o, PointObservation) and o.coordinate_names]
    inside = sum(int(np.all(np.abs(o.positions[:, :2]) <= (360, 90), axis=1).sum()) for o in named)
    inside, count = total(comm, [inside, sum(map(len, named))])
    with together(comm):
        known = [crs for crs in map(as_crs, (given, *(o.crs for o in observations))) if crs]
        if others := [crs for crs in known if not same(crs, known[0])]:
            raise InputError(
                f"The data are in {others[0]:.60} and {known[0]:.60}. Bring them into one, with "
                "GeoPandas' to_crs."
            )
        system, columns, doubt = known[0] if known else None, [*map(_columns, named)], ""
        for names, units in columns if not system or is_degrees(system) else ():
            is_plain = {name.lower() for name in names} <= {*LONGITUDES, *LATITUDES}
            axes = axes_of(names, units) if is_plain or 2 * inside > count else None
            if axes == ("NS", "EW"):
                x, y = names
                raise InputError(f"The coordinates are {x}, {y}. Give longitude first, {_PLANE}.")
            if axes == ("EW", "NS") and (is_plain or not is_in_radians(names[0], units[0])):
                if not (system or is_plain) and re.search(r"long(?!itude)", names[0].lower()):
                    doubt = (
                        f"{' and '.join(names)} were taken as degrees. If they are lengths along "
                        "and across, give crs=False (--crs none)."
                    )
                system = system or DEGREES
        system = system or fallback
        for names, units in columns if system else ():
            if is_degrees(system) and is_in_radians(names[0], units[0]):
                raise InputError(f"{names[0]} is in radians. Give degrees, {_PLANE}.")
            system = in_units(str(system), names, units)
        if (
            system
            and is_degrees(system)
            and "west" in [a.direction for a in parts(system)[0].axis_info]
        ):
            raise InputError(
                f"{name_of(system)} counts longitudes westwards. Convert them to a system "
                "that counts them eastwards."
            )
    if system and (is_rotated(system) or parts(system)[0].is_projected):
        doubt = next(filter(None, map(_doubt_of_north, observations)), doubt)
    if doubt:
        warn(doubt)
    return system


def axes_of(names: Sequence[str], units: Sequence[str]) -> tuple[str, ...]:
    """For each column "EW" if it says that it holds longitudes, "NS" for latitudes, or ""."""

    def axis(name: str, unit: str) -> str:
        letter = compass_of(unit) if unit.lower().startswith("deg") else ""
        if name.lower() in LONGITUDES or letter == "E":
            return "EW"
        return "NS" if name.lower() in LATITUDES or letter == "N" else axis_in(name)

    return tuple(map(axis, names, units))


def in_units(crs: str, names: Sequence[str], units: Sequence[str]) -> str:
    """A map's system, counted in the length that both columns declare, as `x_km` does."""
    x, y = (unit or suffix_of(name) for name, unit in zip(names, units, strict=True))
    if not (metres := metres_in(x)) or metres != metres_in(y) or not parts(crs)[0].is_projected:
        return crs
    import pyproj

    system = pyproj.CRS(crs)
    return crs if (result := in_unit(system, x, metres)) is system else result.to_wkt()


def _doubt_of_north(observation: Observation) -> str:
    if not isinstance(observation, PointObservation) or len(observation.data_names or ()) < 2:
        return ""
    name = (observation.data_names or "")[0]
    about = observation.attributes.get(name, {})
    if "along" in about or not re.search("(?<!grid_)eastward", about.get("standard_name", "")):
        return ""
    return (
        f"{name} is eastward by its standard name, but was fitted along the x axis of the data's "
        "system. If that does not point east, give the points as longitude and latitude."
    )


def _columns(observation: PointObservation) -> tuple[Sequence[str], list[str]]:
    """The names and the units of its first two coordinates."""
    names = (observation.coordinate_names or ())[:2]
    return names, [observation.attributes.get(name, {}).get("units", "") for name in names]


def is_degrees(crs: str | None) -> bool:
    if crs is None:
        return False
    import pyproj

    return bool(pyproj.CRS(crs).is_geographic)


def is_rotated(crs: str | None) -> bool:
    """Whether it is in degrees about another pole than the Earth's."""
    import pyproj

    return is_degrees(crs) and bool(pyproj.CRS(crs).is_derived)


def converted(shapes: Any, source: str | None, target: str | None) -> Any:
    """Shapely geometries in the coordinates `target`, if both systems are known."""
    if source is None or target is None or same(source, target):
        return shapes
    # Long edges bend on the way.
    size = np.ptp(np.reshape(shapely.total_bounds(shapes), (2, 2)), axis=0).max()
    shapes = shapely.segmentize(shapes, size / 200) if size > 0 else shapes
    change = transformer(source, target).transform
    result = shapely.transform(shapes, change, interleaved=False)
    if not np.isfinite(shapely.get_coordinates(result)).all():
        raise InputError(
            f"The shapes cannot be taken from {source:.60} to {target:.60}. Check both systems."
        )
    return result


def chart_for(
    crs: str | None, points: Floats, comm: Comm, areas: bool, flows: bool | None, whole: bool
) -> Chart:
    """A map for every rank's `points`, if they are in degrees. Collective.

    It is the globe if `whole`, or if no one map can hold them. It keeps `areas` if they matter.
    `flows` is None for scalars; for vectors it says whether their components are coupled.
    """
    if not is_degrees(crs):
        return Chart(crs)
    globe = Sphere(crs, flows is not None, 0.0, areas, coupled=bool(flows))
    lon, lat = points[np.isfinite(points[:, :2]).all(axis=1), :2].T
    ends = [array.max(initial=-np.inf) for array in (lon, -lon, lat, -lat)]
    east, west, north, south = total(comm, ends, MPI.MAX) * [1, -1, 1, -1]
    if east < west:
        return globe if whole else Chart(crs)  # there are no data, which is reported elsewhere
    if max(north, -south) > 90 or max(east, -west) > 720:
        raise InputError(
            f"The coordinates are taken as longitude and latitude, but span {west:g} to {east:g} "
            f"and {south:g} to {north:g}. Check their order, or give their own crs, {_PLANE}."
        )
    if 6 < east - west <= 2 * np.pi + 1e-3 and all(1 < x < 1.571 for x in (north, -south)):
        warn(
            f"The longitudes span {west:.3g} to {east:.3g}, and the latitudes {south:.3g} to "
            f"{north:.3g}. They were taken as degrees. If they are radians, convert them."
        )
    middle, width = (west + east) / 2, east - west
    if width > 180:  # the widest gap may be elsewhere than where the user's longitudes wrap round
        seen = np.flatnonzero(total(comm, np.bincount((lon // 1 % 360).astype(int), minlength=360)))
        gaps = np.diff(seen, append=seen[0] + 360)
        width = 361 - gaps.max()
        middle = (seen[gaps.argmax()] + 1 - width / 2 + 90) % 360 - 90
    centre = (round(float(middle), 2), round(float(north + south) / 2, 2))
    if width > 180 and north * south > 0:
        centre = (0.0 if west < 0 else 180.0, float(np.sign(north)) * 90)
    (lon0, lat0), lon, lat = np.radians(centre), np.radians(lon), np.radians(lat)
    cosines = np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(lon - lon0)
    reach = np.degrees(np.arccos(total(comm, cosines.min(initial=1), MPI.MIN)))
    if whole or reach > WIDEST:
        return globe
    # Near a pole, east and north themselves change fast.
    polar = 90 - abs(centre[1]) < 1.5 * reach
    return Projection(crs, flows is not None and bool(flows or polar), centre, areas)
