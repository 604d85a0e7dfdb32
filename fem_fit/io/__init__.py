"""Files, from and to plain arrays. Nothing here uses MPI."""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

from fem_fit.io.files import check_output, replacing
from fem_fit.io.shapes import Frames, Markers, Patch, Raster, ScoreCurve, Variables, grid_cells

# Each extension's module and function. Grid formats take Frames of Rasters, the others of Patches.
GRID_FORMATS = {
    ".nc": "netcdf.write_netcdf",
    ".csv": "csv.write_grid",
    ".tif": "geotiff.write_geotiff",
    ".tiff": "geotiff.write_geotiff",
}
MESH_FORMATS = {".xdmf": "xdmf.write_xdmf"}
LINE_FORMATS = (".gpkg", ".geojson", ".shp", ".fgb")  # of contours, for a GIS
CONTOUR_FORMATS = (*LINE_FORMATS, ".vtp")
FIELD_FORMATS = (*GRID_FORMATS, ".vtu", ".pvtu", ".pvd", *MESH_FORMATS, ".png", *CONTOUR_FORMATS)
REPORT_FORMATS = (".html", ".png")

__all__ = [
    "Frames",
    "Markers",
    "Patch",
    "Raster",
    "ScoreCurve",
    "Variables",
    "check_output",
    "grid_cells",
    "replacing",
    "writer",
]


def writer(suffix: str) -> Callable[[Path, Any], list[str] | None]:
    """The function that writes files with this extension.

    Returns
    -------
    callable
        It takes a path and `Frames`, and may return warnings for the user.

    Raises
    ------
    KeyError
        If the extension is in neither `GRID_FORMATS` nor `MESH_FORMATS`.
    """
    module, function = (GRID_FORMATS | MESH_FORMATS)[suffix].split(".")
    return getattr(import_module(f"fem_fit.io.{module}"), function)
