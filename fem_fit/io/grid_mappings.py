"""CF's grid mappings (appendix F), where pyproj's reading and writing of them need help."""

import warnings
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.exceptions import CRSError

from fem_fit.io.systems import in_unit, is_kept, parts

_TEXTS = {"crs_wkt", "spatial_ref"}
_ORIGIN = ("false_easting", "false_northing")
_LATITUDE = "latitude_of_projection_origin"
# pyproj knows one of each set for each map, and takes a default where a file has another.
_SYNONYMS = (
    (
        "longitude_of_projection_origin",
        "longitude_of_central_meridian",
        "straight_vertical_longitude_from_pole",
    ),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian"),
)


def system_of(mapping: dict[str, Any], unit: str = "", metres: float | None = None) -> CRS | None:
    """For axes in this `unit`, if they name one. None if the mapping cannot be read."""
    try:
        system = CRS.from_cf(mapping := mapping if _TEXTS & set(mapping) else _completed(mapping))
        if not metres or not system.is_projected:
            return system
        origin = {key: float(mapping.get(key, 0)) * metres for key in _ORIGIN}
    except (CRSError, KeyError, TypeError, ValueError):
        return None
    # CF counts a false origin in the unit of the axes, but many files count it in metres.
    in_doubt = (
        metres != 1 and not _TEXTS & set(mapping) and 0 < max(map(abs, origin.values())) < 1e8
    )
    if in_doubt and not (system.utm_zone or system.to_epsg()):
        system = CRS.from_cf(mapping | origin)
    return in_unit(system, unit, metres)


def mapping_of(crs: str, points: np.ndarray) -> dict[str, Any]:
    """Beside its text, CF's parameters if they put `points` in the right place."""
    flat = parts(crs)[0]
    flat = flat.source_crs if flat.is_bound and flat.source_crs else flat
    with warnings.catch_warnings(action="ignore"):  # what CF has no name for is in crs_wkt
        found = CRS(crs).to_cf()
    if meridian := flat.prime_meridian:
        found["longitude_of_prime_meridian"] = np.degrees(
            meridian.longitude * float(meridian.unit_conversion_factor)
        )
    if not (flat.is_projected and flat.coordinate_operation):
        return found
    text, metres = {"crs_wkt": found.pop("crs_wkt")}, flat.axis_info[0].unit_conversion_factor
    lengths = [p for p in flat.coordinate_operation.params if "easting" in p.name.lower()]
    for key in set(_ORIGIN) & set(found) if lengths else ():  # PROJ has a unit of its own for it
        found[key] *= lengths[0].unit_conversion_factor / metres
    if "standard_parallel" in found and _LATITUDE not in found:
        parallel, kind = found["standard_parallel"], found["grid_mapping_name"]
        origins = {
            "polar_stereographic": np.sign(parallel) * 90,
            "lambert_conformal_conic": parallel,
        }
        found |= {_LATITUDE: origins[kind]} if kind in origins else {}
    back = system_of(found, flat.axis_info[0].unit_name, metres)
    return text | found if back and is_kept(crs, back.to_wkt(), points) else text


def _completed(mapping: dict[str, Any]) -> dict[str, Any]:
    result, kind = dict(mapping), mapping.get("grid_mapping_name")
    for names in _SYNONYMS:
        if given := [mapping[name] for name in names if name in mapping]:
            result = dict.fromkeys(names, given[0]) | result
    if "semi_major_axis" in mapping and not mapping.get("inverse_flattening"):
        result.pop("inverse_flattening", None)
        result.setdefault("semi_minor_axis", mapping["semi_major_axis"])
    if 6300 < float(mapping.get("earth_radius", 0)) < 6400:  # in kilometres
        result["earth_radius"] = 1000 * float(mapping["earth_radius"])
    if len(parallels := np.ravel(mapping.get("standard_parallel", ()))) == 1:
        if "," in str(parallels[0]):  # two, as text
            return result
        parallel = float(parallels[0])
        if kind == "polar_stereographic":
            result["standard_parallel"] = np.copysign(parallel, mapping.get(_LATITUDE) or parallel)
        elif kind in ("albers_conical_equal_area", "lambert_conformal_conic"):
            result["standard_parallel"] = parallel, parallel
            result.setdefault(_LATITUDE, parallel if kind.startswith("lambert") else 0)
    return result
