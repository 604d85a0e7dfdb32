"""Grids as GeoTIFF, through rasterio."""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from fem_fit.dependencies import require
from fem_fit.errors import InputError
from fem_fit.io.files import replacing
from fem_fit.io.shapes import RELATIVE, Frames, Raster
from fem_fit.io.systems import is_kept, name_of
from fem_fit.io.xml import write_xml
from fem_fit.support.arrays import grid_nodes

MOST_BANDS = 2**16 - 1


def write_geotiff(path: Path, frames: Frames[Raster]) -> list[str]:
    """One band a variable, north up, with each node at the centre of its pixel.

    A series has all the times of its first variable, then those of the next.
    """
    rasterio = require("rasterio", "GeoTIFF output", "geotiff")
    (raster, every), count = frames.opened(), len(frames.numbers)
    if count * len(raster.variables.arrays) > MOST_BANDS:
        raise InputError(f"Cannot write {path}: a GeoTIFF ends at {MOST_BANDS:,} bands. Use .nc.")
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
        "count": count * len(raster.variables.arrays),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": raster.crs,
        "transform": rasterio.Affine(dx, 0, west, 0, -dy, y[-1] + dy / 2),
        "compress": "deflate",
        "interleave": "band",  # or each band that is added would rewrite all the others
        "bigtiff": "if_safer",
    }
    with (
        replacing(path) as temporary,
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
    ):

        def holds_crs() -> bool:
            corners = grid_nodes([np.linspace(axis[0], axis[-1], 5) for axis in raster.axes])
            with rasterio.open(temporary) as file:
                found = file.crs.to_wkt(version="WKT2_2019") if file.crs else None
            return not raster.crs or is_kept(raster.crs, found, corners)

        with ExitStack() as stack:
            file = stack.enter_context(rasterio.open(temporary, "w", **profile))
            stack.callback(_hushed, file.close)
            for number, frame in enumerate(every):
                time, known = frame.variables.time, frame.variables.attributes
                for place, name in enumerate(frame.variables.arrays):
                    band, about = place * count + number + 1, known.get(name, {})
                    _hushed(file.write, frame[name].T[::-1], band)
                    file.set_band_description(band, f"{name} {time}" if time else name)
                    file.set_band_unit(band, about.get("units") or _relative_units(about))
                    file.update_tags(band, **about | ({"time": time} if time else {}))
        if not holds_crs():
            _write_sidecar(temporary, str(raster.crs))
        if holds_crs():
            return []
    return [f"{path} cannot hold the system {name_of(str(raster.crs))}. Write a .nc file instead."]


def _hushed(task: Callable[..., object], *arguments: object) -> None:
    """libtiff prints a line of its own for each write that fails."""
    with ExitStack() as stack, open(os.devnull, "wb") as nowhere:
        if sys.__stderr__:  # or else some file has its number
            stack.callback(os.close, stderr := os.dup(2))
            stack.callback(os.dup2, stderr, 2)
            os.dup2(nowhere.fileno(), 2)
        task(*arguments)


def _relative_units(attributes: dict[str, str]) -> str:
    """Such as "per m", where the data's own part of them is not known."""
    return attributes.get("comment", "").partition(RELATIVE)[2]


def _write_sidecar(path: Path, crs: str) -> None:
    """GDAL and QGIS take the system from here in preference to the GeoTIFF's own keys."""
    import pyproj

    root = Element("PAMDataset")
    SubElement(root, "SRS").text = pyproj.CRS(crs).to_wkt()
    write_xml(path.with_name(f"{path.name}.aux.xml"), root)
