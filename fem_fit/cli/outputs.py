"""The files that a command writes."""

import logging
from argparse import Namespace
from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit import io
from fem_fit.arrays import Ints
from fem_fit.domains import Box
from fem_fit.errors import InputError
from fem_fit.export import GridSpec
from fem_fit.io.csv import write_table
from fem_fit.io.vtk import write_vtu
from fem_fit.parallel import Comm, on_root
from fem_fit.result import Fit
from fem_fit.saving import check_target

_DATA_FORMATS = (".csv", ".vtu")

logger = logging.getLogger(__name__)


def check_outputs(
    arguments: Namespace, inputs: list[Path], others: Iterable[tuple[Path, Collection[str]]] = ()
) -> list[Path]:
    """All the files to be written, refused before the fit if one of them cannot be.

    `others` are a command's own, each with its formats.
    """
    if arguments.outliers and not arguments.robust:
        raise InputError("--outliers lists what a robust fit suspects. Add --robust.")
    wanted = [(path, io.FIELD_FORMATS) for path in arguments.output]
    wanted += [(arguments.report, io.REPORT_FORMATS)]
    wanted += [(path, _DATA_FORMATS) for path in (arguments.residuals, arguments.outliers)]
    paths: list[Path] = []
    if arguments.save:
        check_target(arguments.save, inputs)
        paths.append(arguments.save)
    for path, formats in (*wanted, *others):
        if path is not None:
            io.check_output(path, formats, inputs)
            if path.resolve() in map(Path.resolve, paths):
                raise InputError(f"{path} is named as an output twice. Give each its own name.")
            paths.append(path)
    return paths


def new_names(taken: Iterable[str], wanted: Iterable[str]) -> list[str]:
    """For columns added to a user's own: `depth_fit` if there is a `depth` or a `DEPTH`."""
    known, result = {name.lower() for name in taken}, []
    for name in wanted:
        candidates = (name, f"{name}_fit", *(f"{name}_fit_{i + 2}" for i in range(len(known))))
        result.append(next(c for c in candidates if c.lower() not in known))
        known.add(result[-1].lower())
    return result


def grid_of(arguments: Namespace) -> GridSpec:
    """The output grid that the flags ask for."""
    bounds = arguments.region
    if bounds is not None and len(bounds) not in (4, 6):
        raise InputError("--region takes X0,X1,Y0,Y1, and in 3D also Z0,Z1.")
    return GridSpec(arguments.shape, arguments.spacing, bounds and Box(bounds[::2], bounds[1::2]))


def write_outputs(comm: Comm, fit: Fit, arguments: Namespace, lines: Ints | None) -> None:
    """`lines` says where each datum is in the user's file, if that is known. Collective."""
    if arguments.save:  # first, so that no other output's failure costs the fit
        logger.info("writing %s", arguments.save)
        fit.save(arguments.save)
    for path in arguments.output:
        logger.info("writing %s", path)
        fit.write(path, std=arguments.std, **vars(grid_of(arguments)))
    if arguments.report:
        logger.info("writing %s", arguments.report)
        fit.report(arguments.report)
    if arguments.residuals or arguments.outliers:
        table = fit.to_dataframe()
        # A robust fit's table ends in its flags.
        suspects = table.iloc[:, -1].to_numpy() if arguments.outliers else None
        rows = table.index.get_level_values("row") + 1
        label, numbers = ("row", rows) if lines is None else ("line", lines)
        table.insert(0, label, numbers, allow_duplicates=True)

        def write_data() -> None:
            for path, rows in (
                (arguments.residuals, slice(None)),
                (arguments.outliers, suspects),
            ):
                if path and path.suffix.lower() == ".csv":
                    write_table(path, table[rows])
                elif path:
                    write_vtu(path, _as_points(table[rows], fit.domain.dim))

        on_root(comm, write_data)


def _as_points(table: pd.DataFrame, dim: int) -> io.Patch:
    table = table[table.iloc[:, 1 : dim + 1].notna().all(axis=1)]
    arrays = {str(name): column.to_numpy(float) for name, column in table.items()}
    points = table.iloc[:, 1 : dim + 1].to_numpy()
    variables = io.Variables(arrays, (table.columns[dim + 1],))
    return io.Patch(points, np.arange(len(points))[:, None], variables)
