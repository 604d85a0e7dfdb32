"""The points of VTK files, or the centres of their cells."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fem_fit.dependencies import require
from fem_fit.errors import InputError
from fem_fit.io.files import cut_short
from fem_fit.io.tables.geometry import axis_names, beside
from fem_fit.io.tables.source import Source, choose, components

_GHOSTS = "vtkGhostType"
_HIDDEN = {
    "points": 2,
    "cells": 8 | 32,
}  # bits of that array; 8 is for a cell that finer ones replace


def read_dataset(file: Path) -> Any:
    """PyVista's, of any format that it knows."""
    pyvista = require("pyvista", "Reading VTK files and surfaces", "vtk")
    caught = pyvista.VtkErrorCatcher(send_to_logging=False)
    with (
        warnings.catch_warnings(action="ignore"),
        pyvista.vtk_verbosity("off"),
        caught,
        _ending_in_a_line_break(file) as whole,
    ):
        mesh = pyvista.read(whole)
    if caught.events or not mesh.n_points:  # VTK carries on with what it has
        raise InputError(f"Cannot read {file}: it is damaged or empty. Check it in ParaView.")
    return mesh


def read(file: Path, layer: str | None) -> Source:
    """The layers are `points` and `cells`. The points are the default, unless they hold no data."""
    mesh = read_dataset(file)
    default = "cells" if mesh.cell_data and not mesh.point_data else "points"
    kind = choose(file, layer or default, ["points", "cells"], "layers")
    data = mesh.point_data if kind == "points" else mesh.cell_data
    positions = np.asarray(mesh.points) if kind == "points" else _centres(mesh)
    blank = np.zeros(len(positions), bool)
    if "vtkValidPointMask" in data:  # resampling writes zeros where it finds no data
        blank |= np.asarray(data["vtkValidPointMask"]) < 1
    if _GHOSTS in data:  # its first bit marks the copies that pieces hold of each other's rims
        blank |= (
            np.asarray(data[_GHOSTS]) & (_HIDDEN[kind] | file.suffix.lower().startswith(".p")) > 0
        )
    columns = [
        (
            name,
            np.where(blank, np.nan, cells) if blank.any() and cells.dtype.kind in "iuf" else cells,
        )
        for array in data
        if not array.startswith("vtk")  # its own bookkeeping
        for name, cells in components(array, np.asarray(data[array]), "xyz")
    ]
    crs = str(mesh.field_data["CRS"][0]) if "CRS" in mesh.field_data else None
    source = beside(
        axis_names(crs) + ["z"] * bool(np.nan_to_num(positions[:, 2]).any()), positions, columns
    )
    source.crs = crs
    if layer is None and default == "points" and mesh.cell_data:
        source.remark = f"The data of its cells are in {file}:cells"
    return source


def _centres(mesh: Any) -> np.ndarray:
    """NaN for the cells that VTK passes over, as it does those with a hidden point."""
    numbered = mesh.copy(deep=False)
    numbered.cell_data["vtkNumber"] = np.arange(mesh.n_cells)
    found, result = numbered.cell_centers(), np.full((mesh.n_cells, 3), np.nan)
    result[found.point_data["vtkNumber"]] = found.points
    return result


@contextmanager
def _ending_in_a_line_break(file: Path) -> Iterator[Path]:
    """If a legacy file stops within a number or a string, VTK makes up the rest without a word."""
    content = file.read_bytes() if file.suffix.lower() == ".vtk" else b"\n"
    if content.endswith(b"\n"):
        yield file
        return
    if b"\nBINARY" in content[:400]:  # a line break would pass for a byte of its data
        if b" string\n" in content:
            raise cut_short(file)
        yield file
        return
    with TemporaryDirectory() as folder:
        (copy := Path(folder, file.name)).write_bytes(content + b"\n")
        yield copy
