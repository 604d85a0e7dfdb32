"""Vector layers, through GDAL."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio
import shapely
from numpy.typing import NDArray
from pyogrio.errors import DataLayerError, DataSourceError

from fem_fit.errors import InputError
from fem_fit.io.files import split_layer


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
        with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on rings that we repair
            about, _, shapes, columns = pyogrio.raw.read(path, layer=layer or names[0])
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"Cannot read {path}: {error} Check that it opens in a GIS.") from None
    table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), index=range(len(shapes)))
    return Features(shapely.from_wkb(shapes, on_invalid="fix"), table, about["crs"])
