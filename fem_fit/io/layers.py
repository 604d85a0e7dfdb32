"""Writing a vector layer with further columns, and finding what its format could not keep."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from fem_fit.errors import InputError
from fem_fit.io.csv import write_table
from fem_fit.io.files import replacing
from fem_fit.io.gis import GDAL_ERRORS, Features, is_time, pyarrow, pyogrio, read_features
from fem_fit.io.sniff import is_number
from fem_fit.io.systems import is_kept, name_of
from fem_fit.support.arrays import Floats
from fem_fit.times import as_text

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile", ".fgb": "FlatGeobuf"}
LAYER_FORMATS = (*_DRIVERS, ".csv")
_WHOLE = "A .gpkg file holds the most, and .geojson holds lists."


def with_columns(features: Features, names: list[str], numbers: Floats) -> Features:
    columns = [*features.columns.columns, *map(pyarrow.array, np.ascontiguousarray(numbers.T))]
    fields = [*features.columns.schema, *((name, pyarrow.float64()) for name in names)]
    return replace(features, columns=pyarrow.table(columns, schema=pyarrow.schema(fields)))


def repeated(features: Features, name: str, times: np.ndarray) -> Features:
    """All the features for each of the `times`, which a new column holds."""
    frames, rows = np.divmod(np.arange(len(times) * len(features.shapes)), len(features.shapes))
    table = _with_keys(features).columns
    cells = pyarrow.array((as_text(times) if times.dtype.kind == "M" else times)[frames])
    columns = [*(column.take(rows) for column in table.columns), cells]
    schema = pyarrow.schema([*table.schema, (name, cells.type)])
    return Features(features.shapes[rows], pyarrow.table(columns, schema=schema), features.crs)


def _with_keys(features: Features) -> Features:
    """With the features' own ids as a plain column."""
    if not features.keys:
        return features
    name, ids = features.keys
    return replace(features, columns=features.columns.add_column(0, name, [ids]), keys=None)


def rehearse(path: Path, features: Features) -> None:
    """Raise what writing `path` would, without touching it."""
    with replacing(path, trial=True) as temporary:
        _write(temporary, features, path)


def write_layer(path: Path, features: Features) -> list[str]:
    """In the format that the extension names. Gives a warning for each thing that changed."""
    with replacing(path) as temporary:
        return _write(temporary, features, path)


def _write(target: Path, features: Features, shown: Path) -> list[str]:
    suffix, remarks = target.suffix.lower(), []
    if suffix != ".gpkg":  # the others number their features themselves
        features = _with_keys(features)
    if suffix == ".csv":
        write_table(target, _as_text(features.columns))
        return []
    target = target.with_suffix(suffix)  # as GDAL will have it
    back = _round_trip(target, features, shown)
    corners = shapely.get_coordinates(features.shapes)
    lost = features.crs and not is_kept(features.crs, back.crs, corners)
    if features.crs and lost and suffix == ".geojson":
        remarks.append(
            f"GeoJSON cannot name {name_of(features.crs)}, so the shapes in {shown} were converted "
            "to longitude and latitude. A .gpkg file keeps any system."
        )
        target.unlink()
        back = _round_trip(target, _in_degrees(features), shown)
    elif features.crs and lost:
        found = f"names {name_of(back.crs)} instead" if back.crs else "names none"
        remarks.append(
            f"{shown} cannot hold the system {name_of(features.crs)} exactly, and {found}. A .gpkg "
            "file keeps any."
        )
    if shown.suffix != suffix:
        for part in list(target.parent.iterdir()):
            own = shown.suffix if part == target else part.suffix
            part.rename(part.with_suffix(own.upper() if shown.suffix.isupper() else own))
    return [*remarks, *_changes(features, back, shown)]


def _round_trip(target: Path, features: Features, shown: Path) -> Features:
    suffix, table = target.suffix, features.columns
    taken = {name.lower() for name in table.column_names}

    def free(name: str) -> str:
        return next(n for n in (name + "_" * i for i in range(len(taken) + 1)) if n not in taken)

    options = {}
    if suffix == ".gpkg":
        options = {"GEOMETRY_NAME": free("geom"), "FID": free("fid")}
        if features.keys and len(set(features.keys[1])) == len(features.shapes):
            options["FID"] = features.keys[0]
            table = table.add_column(0, features.keys[0], [features.keys[1]])
    elif suffix == ".fgb":  # its index would reorder the features, and refuse those with no shape
        options = {"SPATIAL_INDEX": "NO"}
    shapes, kind = _of_one_kind(features.shapes)
    wkb = pyarrow.array(shapely.to_wkb(shapes), pyarrow.binary())
    fields = [*table.schema, (geometry := free("wkb_geometry"), pyarrow.binary())]
    try:
        with warnings.catch_warnings(action="ignore"):  # what matters is found by reading it back
            pyogrio.write_arrow(
                pyarrow.table([*table.columns, wkb], schema=pyarrow.schema(fields)),
                target,
                layer=shown.stem,
                driver=_DRIVERS[suffix],
                geometry_name=geometry,
                geometry_type=kind,
                crs=features.crs,
                layer_options=options,
            )
        back = read_features(target)
    except (*GDAL_ERRORS, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).replace(str(target), str(shown)).split()).rstrip(".")
        if full := re.search("database or disk is full|disk I/O error", cause):  # says SQLite
            raise OSError(full[0]) from None
        raise InputError(
            f"Cannot write {shown}: {cause}. Choose another of {', '.join(LAYER_FORMATS)}."
        ) from None
    if len(back.shapes) != len(shapes) or back.columns.num_columns != features.columns.num_columns:
        raise InputError(f"Cannot write {shown}: its format would lose rows or columns. {_WHOLE}")
    # GDAL adds the index as it closes the file, and takes it back in silence if that fails.
    if suffix == ".gpkg" and not pyogrio.read_info(target)["capabilities"]["fast_spatial_filter"]:
        raise OSError("there was no room for its spatial index")
    return back


def _of_one_kind(shapes: np.ndarray) -> tuple[np.ndarray, str]:
    """A layer declares one kind of shape. Polygons among multipolygons become such."""
    kinds = {shape.geom_type for shape in shapes if shape is not None}
    if kinds == {"Polygon", "MultiPolygon"}:
        single = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
        shapes, kinds = shapes.copy(), {"MultiPolygon"}
        shapes[single] = shapely.multipolygons(shapes[single, None])
    if len(kinds) != 1:
        return shapes, "Unknown"
    return shapes, kinds.pop() + " Z" * bool(shapely.has_z(shapes).any())


def _in_degrees(features: Features) -> Features:
    import pyproj

    change = pyproj.Transformer.from_crs(features.crs, "EPSG:4326", always_xy=True).transform
    shapes = shapely.transform(features.shapes, change, include_z=None, interleaved=False)
    return replace(features, shapes=shapes, crs="EPSG:4326")


def _changes(given: Features, back: Features, shown: Path) -> Iterator[str]:
    names, theirs = given.columns.column_names, back.columns.column_names
    if set(names) == set(theirs):
        theirs = names
    if renamed := [f"{old} is {new}" for old, new in zip(names, theirs, strict=True) if old != new]:
        yield (
            f"The format of {shown} limits the names of columns, so {', '.join(renamed)}. A .gpkg "
            "file keeps them."
        )
    for old, new in zip(names, theirs, strict=True):
        if _is_mixed(given.columns, old):
            yield f"The column {old} mixes numbers with other things, and is all text in {shown}."
        pairs = zip(_cells(given.columns, old), _cells(back.columns, new), strict=True)
        if changed := next(((a, b) for a, b in pairs if not _same(a, b)), None):
            yield (
                f"The format of {shown} cannot hold the column {old} as it is: {changed[0]!r:.40} "
                f"became {changed[1]!r:.40}. {_WHOLE}"
            )


def _is_mixed(table: Any, name: str) -> bool:
    """GDAL holds such a column of GeoJSON as JSON text, in which 1 and "1" are alike."""
    field = table.field(name)
    marks = (getattr(field.type, "extension_name", ""), *(field.metadata or {}).values())
    return bool({"arrow.json", b"arrow.json"} & set(marks)) and any(
        cell and is_number(cell) for cell in table[name].to_pylist()
    )


def _cells(table: Any, name: str) -> list[Any]:
    cells = table[name].to_pylist()
    if is_time(table.field(name)):
        return [cell and cell.replace(".000", "") for cell in cells]
    return cells


def _same(ours: Any, theirs: Any) -> bool:
    """Text formats round the last digits, and a shapefile has one word for blank and null."""
    if isinstance(ours, float) and isinstance(theirs, float | int):
        return bool(abs(ours - theirs) <= 1e-9 * abs(ours)) or (ours != ours and theirs != theirs)
    if isinstance(ours, str) and ours != theirs:  # GDAL reads text that looks like a date as one
        with suppress(ValueError):
            return datetime.fromisoformat(ours) == datetime.fromisoformat(str(theirs))
    return ours == theirs or (theirs is None and (ours == "" or ours != ours))


def _as_text(table: Any) -> pd.DataFrame:
    """Whole numbers stay so beside a null, and lists are written as JSON."""

    def plain(cell: Any) -> Any:
        if isinstance(cell, list | dict):
            return json.dumps(cell, ensure_ascii=False, default=str)
        return cell.hex() if isinstance(cell, bytes) else cell

    def column(cells: Any) -> pd.Series:
        if pyarrow.types.is_floating(cells.type):
            return cells.to_pandas()
        return pd.Series([*map(plain, cells.to_pylist())], dtype=object)

    return pd.DataFrame({name: column(table[name]) for name in table.column_names})
