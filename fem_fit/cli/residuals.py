"""--residuals and --outliers: the data beside their residuals, from each rank's own rows."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit import io
from fem_fit.io.csv import write_shares
from fem_fit.io.vtk import piece_path, write_pvtu, write_vtu
from fem_fit.parallel import Comm, on_root, share, together
from fem_fit.result import Fit

type Origins = dict[str, np.ndarray]  # the "line" of each row, and its "file" if there are several

DATA_FORMATS = (".csv", ".vtu", ".pvtu")


def write_residuals(
    comm: Comm, fit: Fit, arguments: Namespace, origins: Origins, distributed: bool
) -> None:
    """`origins` are those of the rows that this rank passed to the fit. Collective."""
    table = fit.to_dataframe(gather=False)
    rows = table.index.get_level_values("row") + 1
    label, numbers = ("line", origins["line"]) if origins else ("row", rows)
    table.insert(0, label, numbers, allow_duplicates=True)
    if "file" in origins:
        table.insert(0, "file", origins["file"], allow_duplicates=True)
    if not distributed:
        table = table.iloc[share(comm, len(table))]
    if arguments.residuals:
        _write(comm, arguments.residuals, table, fit)
    if arguments.outliers:  # a robust fit's table ends in its flags
        _write(comm, arguments.outliers, table[table.iloc[:, -1].to_numpy()], fit)


def _write(comm: Comm, path: Path, table: pd.DataFrame, fit: Fit) -> None:
    if path.suffix.lower() == ".csv":
        write_shares(comm, path, table)
    elif path.suffix.lower() == ".vtu":
        patches = comm.gather(_as_points(table, fit))
        on_root(comm, lambda: write_vtu(path, io.Patch.joined(patches or [])))
    else:
        patch = _as_points(table, fit)
        filled = [rank for rank, n in enumerate(comm.allgather(len(patch.points))) if n] or [0]
        with together(comm):
            if comm.rank in filled:
                write_vtu(piece_path(path, comm.rank), patch)
        on_root(comm, lambda: write_pvtu(path, patch, filled))


def _as_points(table: pd.DataFrame, fit: Fit) -> io.Patch:
    dim = fit.domain.dim
    if table.columns[0] == "file":  # these formats hold numbers alone
        table = table.iloc[:, 1:]
    table = table[table.iloc[:, 1 : dim + 1].notna().all(axis=1)]
    arrays = {
        str(name): (column.cat.codes if column.dtype == "category" else column).to_numpy(float)
        for name, column in table.items()
    }
    points = table.iloc[:, 1 : dim + 1].to_numpy()
    variables = io.Variables(arrays, (table.columns[dim + 1],))
    return io.Patch(points, np.arange(len(points))[:, None], variables, fit.crs)
