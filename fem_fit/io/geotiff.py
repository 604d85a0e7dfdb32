"""Grids as GeoTIFF, through rasterio."""

import warnings
from pathlib import Path

import numpy as np

from fem_fit.dependencies import require
from fem_fit.errors import InputError
from fem_fit.io.files import replacing
from fem_fit.io.shapes import Raster


def write_geotiff(path: Path, raster: Raster) -> None:
    """One band a variable, north up, with each node at the centre of its pixel."""
    rasterio = require("rasterio", "GeoTIFF output", "geotiff")
    if len(raster.axes) != 2:
        raise InputError(f"Cannot write {path}: a GeoTIFF is plane. Write 3D fields to .nc.")
    x, y = raster.axes
    dx, dy = (np.ptp(axis) / (len(axis) - 1) for axis in raster.axes)
    # A GIS draws longitudes past 180 off its map.
    west = x[0] - dx / 2 - 360 * (raster.in_degrees and x[0] >= 180)
    profile = {
        "driver": "GTiff",
        "width": len(x),
        "height": len(y),
        "count": len(raster.variables.arrays),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": raster.crs,
        "transform": rasterio.Affine(dx, 0, west, 0, -dy, y[-1] + dy / 2),
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    with (
        replacing(path) as temporary,
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(temporary, "w", **profile) as file,
    ):
        for band, name in enumerate(raster.variables.arrays, 1):
            file.write(raster[name].T[::-1], band)
            file.set_band_description(band, name)
            file.set_band_unit(band, raster.variables.units.get(name, ""))
