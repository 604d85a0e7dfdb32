"""Layers of GIS files."""

from pathlib import Path

from fem_fit.errors import InputError
from fem_fit.io.gis import read_features
from fem_fit.io.tables.geometry import with_points
from fem_fit.io.tables.raster import opens
from fem_fit.io.tables.raster import read as read_raster
from fem_fit.io.tables.source import Source


def read(file: Path, layer: str | None) -> Source:
    try:
        features = read_features(file if layer is None else Path(f"{file}:{layer}"))
    except InputError:
        if file.suffix.lower() == ".gpkg" and opens(file):  # it may hold either kind
            return read_raster(file, layer)
        raise
    return with_points(features.table, features.shapes, features.crs)
