"""Polygons from tables of vertices."""

from pathlib import Path

import numpy as np
import shapely

from fem_fit.arrays import Floats
from fem_fit.errors import InputError
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.table import Table
from fem_fit.io.tables import locate, reader_of
from fem_fit.io.units import bare


def read_outline(path: Path) -> shapely.Geometry:
    """From a table of vertices."""
    if reader_of(locate(path)[0]) in ("raster", "las"):
        raise InputError(
            f"{path} holds data, not an outline. Give polygons, such as gdal_footprint makes of a "
            "raster, or leave the domain out."
        )
    table = Table(path)
    names = [bare(name) for name in table.names]
    columns = [
        i
        for axis in (("x", *LONGITUDES), ("y", *LATITUDES))
        for i, n in enumerate(names)
        if n in axis
    ]
    if len(columns) != 2:
        columns = [i for i in range(len(names)) if table.is_numeric(i)]
    if len(columns) != 2:
        raise InputError(
            f"An outline needs two columns, or ones named x and y, or lon and lat; {path} has "
            f"{len(columns)} of numbers. Keep only the coordinates."
        )
    vertices = np.column_stack([table.numbers(column) for column in columns])
    return from_vertices(np.insert(vertices, table.segment_starts, np.nan, axis=0))


def from_vertices(vertices: Floats) -> shapely.Geometry:
    """A ring ends at a row of NaN, or where it returns to its start. One in another is a hole."""
    rings: list[list[list[float]]] = [[]]
    for vertex in vertices.tolist():
        if np.isnan(vertex[0] + vertex[1]) or (len(rings[-1]) > 2 and vertex == rings[-1][0]):
            rings.append([])
        else:
            rings[-1].append(vertex)
    area = shapely.Polygon()
    for ring in rings:
        if len(ring) > 2:
            area ^= shapely.make_valid(
                shapely.Polygon(ring), method="structure", keep_collapsed=False
            )
    return area
