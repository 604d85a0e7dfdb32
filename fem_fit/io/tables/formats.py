"""Which reader a file needs."""

import re
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from fem_fit.io.tables.lines import is_plain

_GIS = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".fgb", ".kml", ".gml", ".zip",
    ".kmz", ".gpx", ".dxf", ".geojsonl", ".mif")  # fmt: skip
_BY_EXTENSION = {
    "excel": (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
    "gis": _GIS,
    "las": (".las", ".laz"),
    "netcdf": (".nc", ".nc4", ".cdf", ".netcdf"),
    "npy": (".npy", ".npz"),
    "parquet": (".parquet", ".pq", ".geoparquet"),
    "raster": (".tif", ".tiff", ".vrt", ".img", ".bil", ".bip", ".bsq", ".flt", ".hgt", ".adf",
        ".sdat", ".ers", ".jp2", ".grb", ".grb2", ".grib", ".grib2", ".bag", ".gxf", ".mpr"),
    "vtk": (".vtk", ".vtu", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".pvtp"),
}  # fmt: skip
_TEXT_GRIDS = (
    rb"\s*(?:(?:ncols|nrows|[xy]ll\w+|cellsize)[ \t]+[-+.\d]\S*\s+){3}",  # ESRI
    rb"\s*(?:(?:north|south|east|west|rows|cols):[ \t]*\S+\s+){4}",  # GRASS
    rb"DSAA\s",  # Surfer
    rb"(?:![^\n]*\n|\s)*+@[^\n,]*,\s*GRID\s*,",  # ZMap
    rb"(?s:.*?)^#POINTS\s+\d+\s(?s:.*?)^#ROWS\s",  # GXF
    rb"(?s:.*?)^begin_of_head",  # ISG
)
_START = 2**13  # bytes


def reader_of(file: Path, layer: str | None = None) -> str:
    """By the extension, or else by the first bytes. Text goes by many names, so it comes last."""
    suffix = file.suffix.lower()
    if suffix == ".gpkg" and (tables := _tables_of(file)):  # it may hold either kind
        kinds = {tables[layer]} if layer in tables else set(tables.values())
        return "gis" if "features" in kinds or kinds == {"attributes"} else "raster"
    if name := next((n for n, suffixes in _BY_EXTENSION.items() if suffix in suffixes), None):
        return name
    start = _start(file)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or (
        start.startswith(b"\x89HDF") and suffix == ".grd"
    ):
        return "netcdf"
    if start.startswith(b"# @VGMT"):  # GMT's text, with GDAL's attributes and system
        return "gis"
    if suffix == ".grd" or is_text_grid(start):
        return "raster"
    if start.startswith(b"\x89HDF"):
        import h5py

        with suppress(OSError), h5py.File(file):  # of a damaged one, GDAL prints pages of errors
            return "raster"
    binary = is_plain(start) and re.search(rb"[\0-\x08]", start)
    # Bare numbers, which a file beside them describes, can look like anything.
    headed = not start.isascii() and any(
        path.is_file() for path in (file.with_suffix(".hdr"), Path(f"{file}.hdr"))
    )
    if binary or headed or suffix in (".dem", ".xml", ".lbl", ".mrf") or file.is_dir():
        from fem_fit.io.tables.raster import opens

        if opens(file):
            return "raster"
    return "delimited"


def _tables_of(package: Path) -> dict[str, str]:
    """The kind of each table in a GeoPackage. If it is damaged, its reader says so."""
    address = f"{package.absolute().as_uri()}?mode=ro&immutable=1"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        return dict(database.execute("SELECT table_name, data_type FROM gpkg_contents"))
    return {}


def is_text_grid(start: bytes) -> bool:
    """Whether a text that starts so is a raster, whose rows are not points."""
    return any(re.match(mark, start[:_START], re.IGNORECASE | re.MULTILINE) for mark in _TEXT_GRIDS)


def _start(file: Path) -> bytes:
    """Nothing of a pipe, which can be read only once."""
    try:
        if file.is_file():
            with file.open("rb") as stream:
                return stream.read(_START)
    except OSError:  # the reader says what is wrong
        pass
    return b""
