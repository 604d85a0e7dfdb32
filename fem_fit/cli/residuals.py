"""--residuals and --outliers: the data beside their residuals, from each rank's own rows."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit import io
from fem_fit.export.writing import write_patch
from fem_fit.io.csv import write_shares
from fem_fit.result import Fit
from fem_fit.support.parallel import Comm, share
from fem_fit.times import as_text, as_times, resolution

type Origins = dict[str, np.ndarray]  # the "line" of each row, and its "file" if there are several

DATA_FORMATS = (".csv", ".vtu", ".pvtu")


def write_residuals(
    comm: Comm, fit: Fit, arguments: Namespace, origins: Origins, distributed: bool
) -> None:
    """`origins` are those of the rows that this rank passed to the fit. Collective."""

    def labelled(residuals: list[np.ndarray] | None = None) -> pd.DataFrame:
        table = fit._exporter.data_table(False, residuals)
        rows = table.index.get_level_values("row") + 1
        label, numbers = ("line", origins["line"]) if origins else ("row", rows)
        table.insert(0, label, numbers, allow_duplicates=True)
        if "file" in origins:
            table.insert(0, "file", origins["file"], allow_duplicates=True)
        return table if distributed else table.iloc[share(comm, len(table))]

    table = labelled()
    if arguments.residuals:
        _write(comm, arguments.residuals, table, fit)
    if arguments.loo_residuals:
        _write(comm, arguments.loo_residuals, labelled(fit._left_out.residuals), fit)
    if arguments.outliers:  # a robust fit's table ends in its flags
        _write(comm, arguments.outliers, table[table.iloc[:, -1].to_numpy()], fit)


def _write(comm: Comm, path: Path, table: pd.DataFrame, fit: Fit) -> None:
    if path.suffix.lower() == ".csv":
        table = table.copy(deep=False)
        for place in np.flatnonzero([kind.kind == "M" for kind in table.dtypes]):
            dates = table.iloc[:, place].to_numpy()  # in one form, whichever rank has them
            table.isetitem(place, as_text(dates, max(comm.allgather(resolution(dates)))))
        write_shares(comm, path, table)
    else:
        write_patch(comm, path, _as_points(table, fit))


def _as_numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        return as_times(column).values
    return (column.cat.codes if column.dtype == "category" else column).to_numpy(float)


def _as_points(table: pd.DataFrame, fit: Fit) -> io.Patch:
    dim = fit.domain.dim
    if table.columns[0] == "file":  # these formats hold numbers alone
        table = table.iloc[:, 1:]
    table = table[table.iloc[:, 1 : dim + 1].notna().all(axis=1)]
    arrays = {str(name): _as_numbers(column) for name, column in table.items()}
    points = table.iloc[:, 1 : dim + 1].to_numpy()
    variables = io.Variables(arrays, (table.columns[dim + 1],))
    return io.Patch(points, np.arange(len(points))[:, None], variables, fit.crs)
