"""Layers of GIS files."""

from pathlib import Path

from fem_fit.io.gis import read_features
from fem_fit.io.tables.geometry import with_points
from fem_fit.io.tables.source import Source


def read(file: Path, layer: str | None) -> Source:
    features = read_features(file if layer is None else Path(f"{file}:{layer}"))
    source = with_points(features.table, features.shapes, features.crs)
    source.doubts = features.doubts
    return source
