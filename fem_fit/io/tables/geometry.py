"""Attributes, with the positions of their points as further columns."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from fem_fit.io.tables.source import Arrays, Source


def with_points(attributes: pd.DataFrame, shapes: Any, crs: str | None) -> Source:
    """A multipoint gives a row for each part. Lines and polygons give the attributes alone."""
    shapes = np.asarray(shapes, object)
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if not present.any() or shapely.get_dimensions(shapes[present]).any():
        source: Source = Arrays(attributes.items(), len(attributes))
        source.remark = "Its shapes are not all points, so they give no coordinates."
    else:
        found, owners = shapely.get_coordinates(shapes, include_z=True, return_index=True)
        rows = np.sort(np.append(owners, np.flatnonzero(~present)))
        positions = np.full((len(rows), 3), np.nan)
        positions[present[rows]] = found
        in_degrees = crs is not None and CRS(crs).is_geographic
        axes = ["lon", "lat"] if in_degrees else ["x", "y"]
        axes += ["z"] * bool(np.nan_to_num(found[:, 2]).any())
        source = beside(axes, positions, list(attributes.iloc[rows].items()))
        source.lines = rows + 1
    source.crs = crs
    return source


def beside(axes: list[str], positions: np.ndarray, columns: list[tuple[Any, Any]]) -> Source:
    """Positions first. An attribute x that says something else keeps its name: they give way."""
    own = dict(zip(axes, positions.T, strict=False))
    columns = [(name, cells) for name, cells in columns if not _same(own.get(name.lower()), cells)]
    prefix = "point_" if any(name.lower() in own for name, _ in columns) else ""
    source = Arrays([*((prefix + name, own[name]) for name in own), *columns], len(positions))
    source.coordinates = range(len(axes))
    return source


def _same(position: np.ndarray | None, cells: Any) -> bool:
    if position is None or (cells := np.asarray(cells)).dtype.kind not in "iuf":
        return False
    return np.allclose(position, cells, rtol=1e-12, atol=0, equal_nan=True)
