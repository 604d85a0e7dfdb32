"""Parquet and GeoParquet."""

import json
from pathlib import Path

import shapely

from fem_fit.dependencies import require
from fem_fit.io.tables.geometry import with_points
from fem_fit.io.tables.source import Arrays, Source


def read(file: Path, layer: None) -> Source:
    table = require("pyarrow.parquet", "Reading Parquet files", "parquet").read_table(file)
    geo = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
    # An index with a name is a column like any other. As floats, long keys would lose digits.
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    frame = frame.loc[:, [not name.startswith("__index_level_") for name in frame]]
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"]:  # evenly spaced, and stored as a range
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == len(frame) and index["name"] not in frame:
                frame[index["name"]] = steps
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
