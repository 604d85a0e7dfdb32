"""Grids as xarray datasets and CF NetCDF files."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from fem_fit.io.files import replacing_all
from fem_fit.io.shapes import Raster
from fem_fit.version import __version__

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
)
_ROTATED = (
    {"standard_name": "grid_longitude", "units": "degrees", "axis": "X"},
    {"standard_name": "grid_latitude", "units": "degrees", "axis": "Y"},
)
_LENGTHS = {1.0: "m", 1e3: "km", 0.3048: "ft", round(1200 / 3937, 12): "US_survey_foot"}


def to_dataset(raster: Raster) -> xr.Dataset:
    """Dimensions run (z, y, x), as CF, GMT and GDAL expect."""
    known = raster.variables.attributes
    system = pyproj.CRS(raster.crs) if raster.crs else None
    axes = [*_horizontal(raster, system), {"axis": "Z"}]
    coordinates: dict[str, Any] = {
        name: (name, axis, _attributes(name, axis) | _of_axis(known.get(name, {}), own))
        for name, axis, own in zip(raster.coordinates, raster.axes, axes, strict=False)
    }
    mapping = {}
    if system:
        name = "crs"
        while name in (*raster.coordinates, *raster.variables.arrays):
            name += "_"
        mapping, coordinates[name] = {"grid_mapping": name}, ((), np.int32(0), _mapping(system))
    variables = {
        name: (
            raster.coordinates[::-1],
            raster[name].T,
            _attributes(name, array) | known.get(name, {}) | mapping,
        )
        for name, array in raster.variables.arrays.items()
    }
    about = {"Conventions": "CF-1.8", "source": f"fem_fit {__version__}"}
    return xr.Dataset(variables, coordinates, about)


def _horizontal(raster: Raster, system: pyproj.CRS | None) -> list[dict[str, str]]:
    if raster.in_degrees:
        return list(_ROTATED if system and system.is_derived else _DEGREES)
    units = {}
    if system:
        metres = round(system.axis_info[0].unit_conversion_factor, 12)
        units = {"units": _LENGTHS.get(metres, f"{metres:.12g} m")}
    return [{"standard_name": f"projection_{a}_coordinate"} | units for a in "xy"]


def _of_axis(given: dict[str, str], own: dict[str, str]) -> dict[str, str]:
    """GDAL takes an axis "X" for longitude unless it is in "m", and may move it by 360."""
    result = given | own
    if result.get("standard_name", "").startswith("projection_") and result.get("units") == "m":
        result["axis"] = result["standard_name"].split("_")[1].upper()
    if result.get("axis") == "Z" and "positive" not in result:  # it is no height, but a time
        del result["axis"]
    return result


def _mapping(system: pyproj.CRS) -> dict[str, Any]:
    """CF counts a false origin in the unit of the axes, and PROJ in a unit of its own."""
    with warnings.catch_warnings(action="ignore"):  # what CF has no name for is in crs_wkt
        attributes = system.to_cf()
    if system.is_projected and system.coordinate_operation:
        lengths = [p for p in system.coordinate_operation.params if "easting" in p.name.lower()]
        for key in {"false_easting", "false_northing"} & set(attributes) if lengths else ():
            unit = system.axis_info[0].unit_conversion_factor
            attributes[key] *= lengths[0].unit_conversion_factor / unit
    return attributes


def write_netcdf(path: Path, raster: Raster) -> None:
    """Names that NetCDF forbids are altered; `long_name` keeps the original."""
    dataset = to_dataset(raster)
    for name in map(str, list(dataset.variables)):
        legal = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", name) or "_"
        while legal != name and legal in dataset.variables:
            legal += "_"
        if legal != name:
            dataset = dataset.rename({name: legal})
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    with replacing_all(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def _attributes(name: str, values: np.ndarray) -> dict[str, Any]:
    # GMT takes its colour scale, and that nodes lie on the edges, from actual_range.
    extremes = [np.fmin.reduce(values), np.fmax.reduce(values)]
    return {"long_name": name, "actual_range": np.array(extremes)}
