"""Parquet and GeoParquet."""

import json
from pathlib import Path
from typing import Any

import shapely

from fem_fit.dependencies import require
from fem_fit.io.tables.geometry import with_points
from fem_fit.io.tables.source import Arrays, Source
from fem_fit.support.parallel import Comm, share


def read(file: Path, layer: None) -> Source:
    table = _library().read_table(file)
    return _source(table, slice(0, len(table)), len(table))


def read_share(file: Path, comm: Comm) -> Source | None:
    """This rank's equal part of the rows, or None on every rank. Collective."""
    try:
        with _library().ParquetFile(file, buffer_size=2**20, pre_buffer=False) as stored:
            count = stored.metadata.num_rows
            rows = share(comm, count)
            source = _source(_rows(stored, rows), rows, count)
        source.lines = source.lines + rows.start
        layout = (*source.names, source.remark, len(source.coordinates)) if count else None
    except MemoryError:
        raise
    except Exception:  # the reader of whole files says what is wrong
        layout = None
    # The columns of GeoParquet depend on its shapes, such as on whether any has a height.
    if len(set(comm.allgather(layout))) > 1 or layout is None:
        return None
    source.comm = comm
    return source


def _library() -> Any:
    return require("pyarrow.parquet", "Reading Parquet files", "parquet")


def _rows(stored: Any, rows: slice) -> Any:
    """From the row groups that hold them, in batches, since one group may be the whole file."""
    import pyarrow

    batches, end = [], 0
    for group in range(stored.num_row_groups):
        at, end = end, end + stored.metadata.row_group(group).num_rows
        if end <= rows.start:
            continue
        for batch in stored.iter_batches(row_groups=[group], use_threads=False):
            if at >= rows.stop:
                break
            if at + len(batch) > rows.start:
                batches.append(batch[max(rows.start - at, 0) : rows.stop - at])
            at += len(batch)
        if end >= rows.stop:
            break
    return pyarrow.Table.from_batches(batches, stored.schema_arrow)


def _source(table: Any, rows: slice, count: int) -> Source:
    """`table` holds `rows` of the file's `count`."""
    geo = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
    # An index with a name is a column like any other. As floats, long keys would lose digits.
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    frame = frame.loc[:, [not name.startswith("__index_level_") for name in frame]]
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"]:  # evenly spaced, and stored as a range
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == count and index["name"] not in frame:
                frame[index["name"]] = steps[rows]
    if not geo:
        return Arrays(frame.items(), len(frame))
    name = geo["primary_column"]
    about = geo["columns"][name]
    if about["encoding"] == "point":
        shapes = [xy and shapely.Point(*xy.values()) for xy in frame[name]]
    elif about["encoding"] == "WKB":
        shapes = shapely.from_wkb(frame[name].to_numpy(object, na_value=None))
    else:
        shapes = [None] * len(frame)
    crs = about.get("crs", "OGC:CRS84")  # the standard's default; null means unknown
    attributes = frame.drop(columns=list(geo["columns"]))
    return with_points(attributes, shapes, json.dumps(crs) if isinstance(crs, dict) else crs)
