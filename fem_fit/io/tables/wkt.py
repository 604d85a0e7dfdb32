"""Tables whose positions are well-known text, such as POINT (5 50), as GIS programs export them."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

from fem_fit.errors import InputError
from fem_fit.io.degrees import letters_by_name
from fem_fit.io.tables.source import Arrays, Source, as_text
from fem_fit.io.units import bare

WKT = re.compile(r"^(?:SRID=(\d+);)?((?:MULTI)?(?:POINT|LINESTRING)[ ZM]*\(.*)", re.IGNORECASE)


def wkt_column(table: Source) -> int | None:
    """That of points or lines, if no other gives the positions. Collective."""
    if table.coordinates or any(
        letters_by_name(n) or bare(n) in ("x", "easting") for n in table.names
    ):
        return None
    firsts = (map(str, table.sample(column)[:20]) for column in range(len(table.names)))
    return next((i for i, cells in enumerate(firsts) if any(map(WKT.match, cells))), None)


def with_positions(file: Path, table: Source) -> Source:
    """They come after the table's own columns, which so keep their numbers."""
    if (column := wkt_column(table)) is None:
        return table
    from fem_fit.io.tables.geometry import with_points

    cells = as_text(table.cells(column))
    parts = cells.str.extract(WKT).astype(object)
    shapes = shapely.from_wkt(parts[1].fillna("").to_numpy(object), on_invalid="ignore")
    if (wrong := shapely.is_missing(shapes) & cells.str.contains(r"\d").to_numpy(bool)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{file}, {table.row_word} {table.lines[row]}: {cells[row][:60]!r} is no point or "
            "line. Correct it, or leave the cell empty."
        )
    if len(codes := sorted({*parts[0].dropna()} - {"0"})) > 1:
        raise InputError(f"{file} mixes the SRIDs {', '.join(codes)}. Bring them into one system.")
    found = with_points(
        pd.DataFrame(index=cells.index), shapes, f"EPSG:{codes[0]}" if codes else None
    )
    rows, count = found.lines - 1, len(table.names)
    own = [(name, table.cells(i).iloc[rows]) for i, name in enumerate(table.names)]
    source = Arrays([*own, *((n, found.cells(i)) for i, n in enumerate(found.names))], len(rows))
    for key in ("row_word", "has_header", "warnings", "comments", "grouping_dots"):
        setattr(source, key, getattr(table, key))
    source.lines, source.coordinates = table.lines[rows], [count + i for i in found.coordinates]
    source.crs, source.has_vertices, source.incidental = found.crs, found.has_vertices, found.names
    if not codes and (np.abs(shapely.get_coordinates(shapes)) <= (360, 90)).all():
        source.doubts = (f"{file} names no system. If it is in degrees, add --crs EPSG:4326",)
    return source
