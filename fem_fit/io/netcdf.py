"""Grids as xarray datasets and CF NetCDF files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fem_fit.io.files import replacing
from fem_fit.io.shapes import Raster
from fem_fit.version import __version__

_DEGREES: tuple[dict[str, str], ...] = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def to_dataset(raster: Raster) -> xr.Dataset:
    """Dimensions run (z, y, x), as CF, GMT and GDAL expect."""
    coordinates: dict[str, Any] = {}
    mapping, axes = {}, _DEGREES if raster.in_degrees else ({}, {})
    if raster.crs:
        import pyproj

        system, name = pyproj.CRS(raster.crs), "crs"
        while name in (*raster.coordinates, *raster.variables.arrays):
            name += "_"
        mapping = {"grid_mapping": name}
        if not raster.in_degrees:
            unit = system.cs_to_cf()[0].get("units", "")
            axes = tuple(
                {"standard_name": f"projection_{a}_coordinate", "units": unit} for a in "xy"
            )
    for i, (name, axis) in enumerate(zip(raster.coordinates, raster.axes, strict=True)):
        known = {"axis": "XYZ"[i]} | (axes[i] if i < 2 else {})
        coordinates[name] = (name, axis, _attributes(name, axis) | known)
    if mapping:
        coordinates[mapping["grid_mapping"]] = ((), np.int32(0), system.to_cf())
    variables = {}
    for name, array in raster.variables.arrays.items():
        attributes = _attributes(name, array) | mapping
        if name in raster.variables.units:  # the data's own part of them is not known
            attributes["comment"] = f"in the data's units {raster.variables.units[name]}"
        variables[name] = (raster.coordinates[::-1], raster[name].T, attributes)
    about = {"Conventions": "CF-1.8", "source": f"fem_fit {__version__}"}
    return xr.Dataset(variables, coordinates, about)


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
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def _attributes(name: str, values: np.ndarray) -> dict[str, Any]:
    # GMT takes its colour scale, and that nodes lie on the edges, from actual_range.
    extremes = [np.fmin.reduce(values), np.fmax.reduce(values)]
    return {"long_name": name, "actual_range": np.array(extremes)}
