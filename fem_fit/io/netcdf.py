"""Grids as xarray datasets and CF NetCDF files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fem_fit import __version__
from fem_fit.io.files import replacing
from fem_fit.io.shapes import Raster

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)


def to_dataset(raster: Raster) -> xr.Dataset:
    """Dimensions run (z, y, x), as CF, GMT and GDAL expect."""
    coordinates = {}
    for i, (name, axis) in enumerate(zip(raster.coordinates, raster.axes, strict=True)):
        degrees = _DEGREES[i] if raster.in_degrees and i < 2 else {}
        coordinates[name] = (name, axis, _attributes(name, axis) | {"axis": "XYZ"[i]} | degrees)
    variables = {
        name: (raster.coordinates[::-1], raster[name].T, _attributes(name, array))
        for name, array in raster.variables.arrays.items()
    }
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
