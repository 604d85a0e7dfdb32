"""Triangles from STL, PLY, OBJ and VTK files, through PyVista."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_fit.errors import InputError
from fem_fit.io.tables.vtk import read_dataset
from fem_fit.support.arrays import Floats, Ints

MESH_FORMATS = (".stl", ".ply", ".obj", ".vtk", ".vtp", ".vtu")


def read_triangles(path: Path) -> tuple[Floats, Ints] | None:
    """None for a VTK file of points or of one polygon, which is an outline."""
    if not path.is_file():
        raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
    data = read_dataset(path)
    is_outline = data.n_cells < 2 or data.max_cell_dimensionality < 2
    return None if is_outline and path.suffix.lower().startswith(".vt") else triangles_of(data)


def triangles_of(data: Any) -> tuple[Floats, Ints]:
    """Of a PyVista data set, whose polygons are cut into triangles."""
    if not data.n_cells or data.max_cell_dimensionality != 2:
        raise InputError(
            "The mesh is no surface: it has solid cells, or only points and lines. Give its "
            "extract_surface(), or give tetrahedra as a .msh or .xdmf file."
        )
    if not getattr(data, "is_all_triangles", False):
        data = data.extract_surface(algorithm="dataset_surface").triangulate()
    return np.array(data.points, float), np.array(data.regular_faces, np.int64)
