"""Which reader a file needs."""

import re
from pathlib import Path

from fem_fit.io.tables.lines import is_plain

GIS_FORMATS = (".geojson", ".json", ".topojson", ".shp", ".gpkg", ".fgb", ".kml", ".gml", ".zip",
    ".kmz", ".gpx", ".dxf", ".geojsonl", ".mif")  # fmt: skip
_BY_EXTENSION = {
    "excel": (".xlsx", ".xlsm", ".xls", ".xlsb", ".ods"),
    "gis": GIS_FORMATS,
    "las": (".las", ".laz"),
    "netcdf": (".nc", ".nc4", ".cdf", ".netcdf"),
    "npy": (".npy", ".npz"),
    "parquet": (".parquet", ".pq", ".geoparquet"),
    "raster": (".tif", ".tiff", ".vrt", ".img", ".bil", ".bip", ".bsq", ".flt", ".hgt", ".adf",
        ".sdat", ".ers", ".jp2", ".grb", ".grb2", ".grib", ".grib2", ".bag", ".gxf", ".mpr"),
    "vtk": (".vtk", ".vtu", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".pvtp"),
}  # fmt: skip
_TEXT_GRIDS = {
    "an ESRI ASCII grid": rb"\s*(?:(?:ncols|nrows|[xy]ll\w+|cellsize)[ \t]+[-+.\d]\S*\s+){3}",
    "a GRASS ASCII grid": rb"\s*(?:(?:north|south|east|west|rows|cols):[ \t]*\S+\s+){4}",
    "a Surfer grid": rb"DSAA\s",
    "a ZMap grid": rb"(?:![^\n]*\n|\s)*+@[^\n,]*,\s*GRID\s*,",
    "a GXF grid": rb"(?s:.*?)^#POINTS\s+\d+\s(?s:.*?)^#ROWS\s",
    "an ISG grid": rb"(?s:.*?)^begin_of_head",
}
_START = 2**13  # bytes


def reader_of(file: Path) -> str:
    """By the extension, or else by the first bytes. Text goes by many names, so it comes last."""
    suffix = file.suffix.lower()
    if name := next((n for n, suffixes in _BY_EXTENSION.items() if suffix in suffixes), None):
        return name
    start = _start(file)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")) or (
        start.startswith(b"\x89HDF") and suffix == ".grd"
    ):
        return "netcdf"
    if suffix == ".grd" or text_grid(start):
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


def text_grid(start: bytes) -> str | None:
    """What kind of raster a text that starts so is, if any. Its rows are not points."""
    flags, start = re.IGNORECASE | re.MULTILINE, start[:_START]
    return next((kind for kind, mark in _TEXT_GRIDS.items() if re.match(mark, start, flags)), None)


def _start(file: Path) -> bytes:
    """Nothing of a pipe, which can be read only once."""
    try:
        if file.is_file():
            with file.open("rb") as stream:
                return stream.read(_START)
    except OSError:  # the reader says what is wrong
        pass
    return b""
