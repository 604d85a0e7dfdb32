"""Attributes, with the positions of their points or vertices as further columns."""

from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from fem_fit.io.tables.source import Arrays, Source
from fem_fit.support.arrays import Floats, Ints


def with_points(attributes: pd.DataFrame, shapes: Any, crs: str | None) -> Source:
    """A row for each point, and for each vertex of a line. Polygons give the attributes alone."""
    shapes = np.asarray(shapes, object)
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    highest = int(shapely.get_dimensions(shapes[present]).max(initial=-1))
    if highest not in (0, 1):
        source: Source = Arrays(attributes.items(), len(attributes))
        source.has_polygons = highest == 2
        source.remark = (
            "Its shapes are not all points or lines, so they give no coordinates. Fit counts in "
            "polygons with fem-fit totals, or save their centroids or their borders from a GIS."
        )
    else:
        found, owners = _vertices(shapes)
        rows = np.sort(np.append(owners, np.flatnonzero(~present)))
        positions = np.full((len(rows), 3), np.nan)
        positions[present[rows]] = found
        axes = axis_names(crs) + ["z"] * bool(np.nan_to_num(found[:, 2]).any())
        columns: list[tuple[Any, Any]] = list(attributes.iloc[rows].items())
        numbered = highest == 1 and "feature" not in map(str.lower, attributes)
        source = beside(axes, positions, columns + [("feature", rows + 1)] * numbered)
        source.lines, source.incidental = rows + 1, ["feature"] * numbered
        source.has_vertices = highest == 1
    source.crs = crs
    return source


def axis_names(crs: str | None) -> list[str]:
    """Degrees about a rotated pole must not pass for longitude and latitude."""
    if crs is None or not (system := CRS(crs)).is_geographic:
        return ["x", "y"]
    return ["rlon", "rlat"] if system.is_derived else ["lon", "lat"]


def beside(axes: list[str], positions: np.ndarray, columns: list[tuple[Any, Any]]) -> Source:
    """Positions first. An attribute x that says something else keeps its name: they give way."""
    own = dict(zip(axes, positions.T, strict=False))
    columns = [(name, cells) for name, cells in columns if not _same(own.get(name.lower()), cells)]
    prefix = "point_" if any(name.lower() in own for name, _ in columns) else ""
    source = Arrays([*((prefix + name, own[name]) for name in own), *columns], len(positions))
    source.coordinates = range(len(axes))
    return source


def _vertices(shapes: np.ndarray) -> tuple[Floats, Ints]:
    """And the shape that each is of. A closed line has its first vertex once."""
    parts, owners = shapes, np.arange(len(shapes))
    while (shapely.get_type_id(parts) > 3).any():  # collections, which may hold others
        parts, inner = shapely.get_parts(parts, return_index=True)
        owners = owners[inner]
    found, part = shapely.get_coordinates(parts, include_z=True, return_index=True)
    last = np.diff(part, append=-1) != 0
    kept = ~(last & shapely.is_closed(parts)[part])
    return found[kept], owners[part[kept]]


def _same(position: np.ndarray | None, cells: Any) -> bool:
    if position is None or (cells := np.asarray(cells)).dtype.kind not in "iuf":
        return False
    return np.allclose(position, cells, rtol=1e-12, atol=0, equal_nan=True)
