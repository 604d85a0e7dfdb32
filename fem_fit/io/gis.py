"""Vector layers, through GDAL."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from fem_fit.dependencies import require
from fem_fit.errors import InputError
from fem_fit.io.files import replacing_all, split_layer

pyogrio = require("pyogrio", "A GIS file", "gis")


@dataclass(frozen=True)
class Features:
    """One layer."""

    shapes: NDArray[Any]
    table: pd.DataFrame
    crs: str | None


def read_features(path: Path) -> Features:
    """The file's only layer with shapes, or the one after a colon, as in `maps.gpkg:lakes`."""
    path, layer = split_layer(path)
    try:
        names = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
        if layer not in names and (layer is not None or len(names) != 1):
            raise InputError(f"{path} has the layers {names}. Name one, as in {path}:LAYER")
        _check_whole(path)
        with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on rings that we repair
            about, _, shapes, columns = pyogrio.raw.read(path, layer=layer or names[0])
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"Cannot read {path}: {error} Check that it opens in a GIS.") from None
    table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), index=range(len(shapes)))
    shapes, crs = shapely.from_wkb(shapes, on_invalid="fix"), about["crs"]
    if (
        "json" in path.suffix.lower()
        and crs in ("EPSG:4326", "EPSG:4979")
        and not like_degrees(shapes)
    ):
        crs = None  # GDAL says so of any GeoJSON that names no other
    return Features(shapes, table, crs or None)


def _check_whole(path: Path) -> None:
    """GDAL reads the shapes past the end of a cut shapefile as empty."""
    if path.suffix.lower() == ".shp":
        with path.open("rb") as file:
            length = 2 * int.from_bytes(file.read(28)[24:])
        if path.stat().st_size < length:
            raise InputError(f"Cannot read {path}: it is cut short. Copy it again.")


def like_degrees(shapes: NDArray[Any]) -> bool:
    """Whether the coordinates could be a place on the globe, and not a drawing about the origin."""
    lower, upper = np.reshape(shapely.total_bounds(shapes), (2, 2))
    margin = 0.1 * (upper - lower)
    about_origin = np.all((lower - margin <= 0) & (upper + margin >= 0))
    return bool(np.all(lower >= (-180.01, -90)) and np.all(upper <= (360, 90)) and not about_origin)


def write_features(path: Path, features: Features) -> None:
    """One layer, in the format that the extension names."""
    table = features.table
    with replacing_all(path) as temporary, warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            temporary,
            shapely.to_wkb(features.shapes),
            [table[name].to_numpy() for name in table],
            list(table),
            layer=path.stem,
            geometry_type="MultiPolygon",
            promote_to_multi=True,
            crs=features.crs,
        )
