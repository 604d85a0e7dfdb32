"""Polygons and lines from tables of vertices."""

import re
from pathlib import Path

import numpy as np
import shapely

from fem_fit.errors import InputError, warn
from fem_fit.io.files import cut_short
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.table import Table
from fem_fit.io.tables import explained, locate, reader_of
from fem_fit.io.tables.lines import as_utf8
from fem_fit.io.units import bare
from fem_fit.support.arrays import Floats

_LABEL = re.compile(
    r"(?:fault|line|trace|segment|poly|polygon|part|feature)?[ _]?(?:id|name|no|number)?"
)


def read_outline(path: Path) -> shapely.Geometry:
    """From a table of vertices."""
    return from_vertices(_vertices(path, "an outline", are_lines=False))


def read_lines(path: Path, name: str) -> np.ndarray:
    """From a table of vertices. `name` says what they are, for a message."""
    vertices = _vertices(path, name, are_lines=True)
    gaps = np.isnan(vertices).any(axis=1)
    paths = np.split(vertices[~gaps], np.flatnonzero(np.diff(np.cumsum(gaps)[~gaps])) + 1)
    if not (lines := [shapely.LineString(each) for each in paths if len(each) > 1]):
        raise InputError(f"The {name} in {path} are points. Give each line two vertices or more.")
    if lone := [each[0].tolist() for each in paths if len(each) == 1]:
        warn(
            f"A vertex at {lone[0]} in {path} is alone in its line, and was left out ({len(lone)} "
            "in all). Check its label, and the rows about it."
        )
    return np.array(lines, object)


def _vertices(path: Path, name: str, are_lines: bool) -> Floats:
    """With a row of NaN between one line and the next."""
    if path.suffix.lower() == ".bln":
        return _of_blanking_file(path)
    if reader_of(locate(path)[0]) in ("raster", "las"):
        raise InputError(
            f"{path} holds data, not {name}. Give shapes, such as gdal_footprint makes of a "
            "raster, or leave it out."
        )
    table = Table(path)
    names = [bare(name) for name in table.names]
    axes = ("x", "easting", *LONGITUDES), ("y", "northing", *LATITUDES)
    columns = [i for axis in axes for i, n in enumerate(names) if n in axis]
    if len(columns) != 2:
        columns = [i for i in range(len(names)) if table.is_numeric(i)]
        columns = columns[:2] if len(table.segment_starts) else columns  # GMT's come first
    if len(columns) != 2:
        raise InputError(
            f"A table of vertices needs two columns, or ones named x and y, or lon and lat; "
            f"{path} has {len(columns)} of numbers. Keep only the coordinates."
        )
    vertices = np.column_stack([table.numbers(column) for column in columns])
    starts = [table.segment_starts]
    if are_lines:  # which, unlike rings, do not show where they end
        others = (i for i in range(len(names)) if i not in columns)
        for column in (i for i in others if _LABEL.fullmatch(names[i]) or not table.is_numeric(i)):
            labels = table.text(column).str.normalize("NFKC").str.casefold().to_numpy()
            if 2 * len(changes := np.flatnonzero(labels[1:] != labels[:-1]) + 1) < len(labels):
                starts.append(changes)
        if not any(map(len, starts)) and not (skips := np.diff(table.lines) > 1).all():
            starts.append(np.flatnonzero(skips) + 1)  # blank rows, if nothing else says
        vertices[np.all(vertices == 999, axis=1)] = np.nan  # as Irap and RMS end a line
    return np.insert(vertices, np.concatenate(starts), np.nan, axis=0)


def _of_blanking_file(path: Path) -> Floats:
    """Surfer's, in which each line follows a row that starts with the number of its vertices."""
    with explained(path):
        text = as_utf8(path.read_bytes()).decode()
    rows, left = [], 0
    for number, line in enumerate(text.splitlines(), 1):
        if not (cells := re.findall(r"[^\s,;\x1a]+", line)):
            continue
        try:
            rows.append([float(cells[0]), float(cells[1])] if left else [np.nan] * 2)
            left = left - 1 if left else abs(int(cells[0]))
        except (ValueError, IndexError):
            wanted = "x and y" if left else "the number of vertices that follow"
            raise InputError(
                f"{path}, line {number}: it should have {wanted}. Correct it."
            ) from None
    if left or not rows:
        raise cut_short(path)
    return np.array(rows)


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
