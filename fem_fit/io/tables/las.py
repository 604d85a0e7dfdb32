"""Point clouds in LAS and LAZ files."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from fem_fit.dependencies import require
from fem_fit.io.files import cut_short
from fem_fit.io.systems import in_unit
from fem_fit.io.tables.geometry import axis_names, beside
from fem_fit.io.tables.source import Source, components

_NOISE = (7, 18)  # the ASPRS's classes for returns far below and far above the surface
# GeoTIFF's keys, in which versions up to 1.3 name their system.
_MODEL, _PROJECTED, _UNIT, _VERTICAL, _VERTICAL_UNIT = 1024, 3072, 3076, 4096, 4099


def read(file: Path, layer: None) -> Source:
    """The height is the data, unless another column is asked for."""
    laspy = require("laspy", "Reading LAS and LAZ files", "las")
    with laspy.open(file) as reader:
        header = reader.header
        if header.are_points_compressed:
            require("lazrs", "Reading LAZ files", "las")
        elif file.stat().st_size < _end_of_points(header):
            raise cut_short(file)
        cloud = reader.read()
    if len(cloud.points) != header.point_count or any(map(_is_lost, header.evlrs or ())):
        raise cut_short(file)
    system, height = _system(header)
    crs = system.to_wkt() if system else None
    # The standard says that a withheld point is to be treated as deleted.
    withheld = np.asarray(cloud.withheld, bool)
    noise = np.isin(cloud.classification, _NOISE) & ~withheld
    kept = np.flatnonzero(~(withheld | noise))
    columns = [
        column
        for name in cloud.point_format.dimension_names
        if name not in ("X", "Y", "Z", "withheld")
        for column in components(name, np.asarray(cloud[name])[kept])
    ]
    positions = np.column_stack([cloud.x, cloud.y, cloud.z])[kept]
    source = beside([*axis_names(crs), "z"], positions, columns)
    source.crs, source.lines, source.row_word = crs, kept + 1, "point"
    source.incidental = [name for name, _ in columns]
    if height:
        source.attributes = {"z": {"units": height.replace(" ", "_")}}
    source.invalid = len(noise) - len(kept)
    for rows, verb in ((withheld, "marks as withheld"), (noise, "classes as noise")):
        source.warnings += (f"Left out {rows.sum():,} points that {file} {verb}.",) * int(
            rows.any()
        )
    if not system and any(record.user_id == "LASF_Projection" for record in header.vlrs):
        source.warnings += (f"The CRS of {file} could not be read. Give it with --crs.",)
    return source


def _system(header: Any) -> tuple[CRS | None, str | None]:
    """And the unit of heights. Of GeoTIFF's keys, laspy reads only the code of the map."""
    records = [*header.vlrs, *(header.evlrs or ())]
    keys = {key.id: key.value_offset for r in records for key in getattr(r, "geo_keys", ())}
    try:
        system = header.parse_crs()
    except CRSError:
        return None, None
    if any(record.record_id == 2112 and getattr(record, "string", "") for record in records):  # WKT
        keys = {}
    units = {int(u.code): (u.name, u.conv_factor) for u in get_units_map("EPSG", "linear").values()}
    unit, height = units.get(keys.get(_UNIT, 0)), units.get(keys.get(_VERTICAL_UNIT, 0))
    if system and not system.is_projected and (_PROJECTED in keys or keys.get(_MODEL) == 1):
        system = None  # a projection of its own, of which laspy gives the base
    if system and system.is_projected and unit:
        system = in_unit(system, *unit)
    with suppress(CRSError):  # older files have codes of GeoTIFF's own here
        if system and _VERTICAL in keys and (up := CRS.from_epsg(keys[_VERTICAL])).is_vertical:
            up = in_unit(up, *height) if height else up
            system = CompoundCRS(f"{system.name} + {up.name}", [system, up])
    if system and len(system.axis_info) == 3:
        return system, system.axis_info[2].unit_name
    return system, height[0] if height else None


def _end_of_points(header: Any) -> int:
    return header.offset_to_point_data + header.point_count * header.point_format.size


def _is_lost(record: Any) -> bool:
    """A record after the points, such as the CRS, that the file ends before."""
    return not record.user_id
