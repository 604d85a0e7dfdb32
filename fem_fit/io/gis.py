"""Reading vector layers, through GDAL."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from fem_fit.dependencies import require
from fem_fit.errors import InputError
from fem_fit.io.files import check_database, cut_short, split_layer

pyarrow = require("pyarrow", "A GIS file", "gis")
pyogrio = require("pyogrio", "A GIS file", "gis")
# GDAL's own fast path for FlatGeobuf garbles a column of shapes that has a null.
pyogrio.set_gdal_config_options({"OGR_FLATGEOBUF_STREAM_BASE_IMPL": "YES"})

GDAL_ERRORS = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, OSError)
_FACETED = (15, 16, 17)  # the codes of PolyhedralSurface, TIN and Triangle in well-known binary


@dataclass(frozen=True)
class Features:
    """One layer. Arrow holds its columns as GDAL does, where NumPy has no nulls, zones or lists."""

    shapes: NDArray[Any]
    columns: Any  # a table of Arrow's, with times as text, since each may have its own zone
    crs: str | None
    keys: tuple[str, Any] | None = None  # the name and the numbers of the features' own ids
    doubts: tuple[str, ...] = ()  # of a system that had to be guessed

    @cached_property
    def table(self) -> pd.DataFrame:
        """Times in other zones than UTC stay text, which can keep the zone of each."""
        frame = self.columns.to_pandas(integer_object_nulls=True).reindex(range(len(self.shapes)))
        for name in (field.name for field in self.columns.schema if is_time(field)):
            text = frame[name].astype(object).str.replace(r"Z$", "+00:00", regex=True)
            clock = text.str.removesuffix("+00:00")
            if clock.str.contains(r"[-+]\d\d:\d\d$", na=False).any():
                frame[name] = text.str.replace("T", " ").str.replace(".000", "")
            else:
                frame[name] = pd.to_datetime(clock, format="ISO8601", errors="coerce")
        return frame


def is_time(field: Any) -> bool:
    return (field.metadata or {}).get(b"GDAL:OGR:type") == b"DateTime"


def read_features(path: Path) -> Features:
    """The file's only layer with shapes, or the one after a colon, as in `maps.gpkg:lakes`."""
    path, layer = split_layer(path)
    try:
        with warnings.catch_warnings(action="ignore"):  # GDAL's remarks on rings that we repair
            _check_whole(path)
            layer = _chosen(path, layer)
            about, stored = _read(path, layer)
            count = pyogrio.read_info(path, layer=layer)["features"]
            at = _place_of_shapes(stored.schema)
            shapes = _shapes(path, layer, np.array(stored.column(at).to_pylist(), object))
    except (*GDAL_ERRORS, pyarrow.ArrowException) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"Cannot read {path}: {cause} Check that it opens in a GIS.") from None
    # A shapefile counts its deleted rows too.
    if len(stored) < count and path.suffix.lower() not in (".shp", ".zip"):
        raise cut_short(path)
    # The ids come first, and the shapes last but for any further columns of shapes.
    ids = stored.column(0).to_numpy()
    columns = stored.remove_column(at).remove_column(0).replace_schema_metadata()
    crs, is_json = about["crs"], "json" in path.suffix.lower()
    doubts: tuple[str, ...] = ()
    if is_json and crs in ("EPSG:4326", "EPSG:4979"):  # GDAL says so of any that names no other
        crs, doubts = _system_of_json(path, shapes, crs)
    elif "Undefined geographic SRS" in (crs or ""):  # a GeoPackage's word for none
        crs = None
    name = "id" if is_json else stored.column_names[0]
    counted = np.array_equal(ids, np.arange(len(ids)) + (not is_json))
    own = (is_json or path.suffix.lower() == ".gpkg") and not (counted and name in ("id", "fid"))
    own = own and name.lower() not in map(str.lower, columns.column_names)
    return Features(shapes, columns, crs or None, (name, ids) if own else None, doubts)


def like_degrees(shapes: NDArray[Any], about_origin: bool = False) -> bool:
    """Whether the coordinates could be on the globe; by default, not if they surround (0, 0)."""
    if not len(shapes):
        return False
    lower, upper = np.reshape(shapely.total_bounds(shapes), (2, 2))
    margin = 0.1 * (upper - lower)
    if not about_origin and np.all((lower - margin <= 0) & (upper + margin >= 0)):
        return False
    return bool(np.all(lower >= (-180.01, -90.01)) and np.all(upper <= (360, 90.01)))


def _system_of_json(
    path: Path, shapes: NDArray[Any], crs: str
) -> tuple[str | None, tuple[str, ...]]:
    """The standard says degrees, but drawings are saved in this format too."""
    if not like_degrees(shapes, about_origin=True):
        return None, ()
    with path.open("rb") as file:
        if like_degrees(shapes) or re.search(rb'"crs"\s*:\s*\{', file.read(2**16)):
            return crs, ()
    lower, upper = np.reshape(shapely.total_bounds(shapes), (2, 2))
    said, sides = f"{path} lies about (0, 0) and names no system, so it was taken as", upper - lower
    if sides.max() < 5 or np.all(np.abs(lower) <= 0.1 * sides):  # small, or with its corner there
        return None, (f"{said} a drawing. If it is in degrees, add --crs EPSG:4326",)
    return crs, (f"{said} degrees. If it is a drawing, add --crs none",) * int(sides.max() < 50)


def layer_names(path: Path) -> list[str]:
    """Of the layers that have shapes."""
    return [name for name, kind in pyogrio.list_layers(path) if kind is not None]


def _chosen(path: Path, layer: str | None) -> str:
    names = layer_names(path)
    if layer is None and len(names) > 1:  # a GPX file always has five
        counts = [pyogrio.read_info(path, layer=n, force_feature_count=True) for n in names]
        names = [name for name, about in zip(names, counts, strict=True) if about["features"]]
    if not names:
        raise InputError(f"{path} has no layer with shapes. Check that it is the right file.")
    if layer not in names and (layer is not None or len(names) != 1):
        raise InputError(f"{path} has the layers {names}. Name one, as in {path}:{names[0]}")
    return layer or names[0]


def _read(path: Path, layer: str) -> tuple[dict[str, Any], Any]:
    options = {"layer": layer, "datetime_as_string": True, "return_fids": True}
    try:
        about, stored = pyogrio.read_arrow(path, **options)
        stored.validate(full=True)
    except (UnicodeDecodeError, pyarrow.ArrowInvalid):  # an old shapefile names no encoding
        if "json" in path.suffix.lower():
            raise InputError(f"Cannot read {path}: GeoJSON is in UTF-8. Save it as that.") from None
        about, stored = pyogrio.read_arrow(path, encoding="ISO-8859-1", **options)
    return about, stored


def _shapes(path: Path, layer: str, wkb: NDArray[Any]) -> NDArray[Any]:
    """Shapely holds no arcs. GDAL turns them into short edges, but not on the way to Arrow."""
    try:
        shapes = shapely.from_wkb(wkb, on_invalid="fix")
    except NotImplementedError:
        wkb = pyogrio.raw.read(path, layer=layer, columns=[])[2]
        shapes = shapely.from_wkb(wkb, on_invalid="fix")
    mixed = shapes[shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION]
    if any(re.search("CURVE|CIRCULAR|SURFACE", shape.wkt) for shape in mixed):
        kind = "collections of shapes with arcs"
    elif any(each and _type_code(each) in _FACETED for each in wkb[shapely.is_missing(shapes)]):
        kind = "triangulated or polyhedral surfaces"
    else:
        return shapes
    raise InputError(
        f"{path} holds {kind}, which cannot be read. Convert them to plain shapes, as with "
        "ogr2ogr -explodecollections -nlt MULTIPOLYGON."
    )


def _type_code(wkb: bytes) -> int:
    """Without the marks for heights and measures."""
    return (int.from_bytes(wkb[1:5], "little" if wkb[0] else "big") & 0xFFFF) % 1000


def _place_of_shapes(schema: Any) -> int:
    def kind(field: Any) -> str:
        marked = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        return marked or getattr(field.type, "extension_name", "")

    return next(i for i, field in enumerate(schema) if kind(field).endswith(".wkb"))


def _check_whole(path: Path) -> None:
    """GDAL reads the shapes past the end of a cut shapefile as empty, and stops at a cut table."""
    if path.suffix.lower() != ".shp":
        check_database(path)
        return
    for part in path.parent.iterdir():
        suffix = part.suffix.lower()
        if part.stem == path.stem and suffix in (".shp", ".shx", ".dbf"):
            with part.open("rb") as file:
                head = file.read(28)
            rows, start, width = (
                int.from_bytes(head[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12))
            )
            length = start + rows * width if suffix == ".dbf" else 2 * int.from_bytes(head[24:])
            if part.stat().st_size < max(length, 32):
                raise cut_short(part)
