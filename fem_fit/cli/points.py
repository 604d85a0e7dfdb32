"""`fem-fit values`, `fem-fit gradients` and `fem-fit counts`."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_fit.arguments.coverages import split_source
from fem_fit.cli.columns import Columns
from fem_fit.cli.console import Outcome
from fem_fit.cli.covariates import sources_of
from fem_fit.cli.laws import over_the_edge
from fem_fit.cli.lengths import settle_for_data
from fem_fit.cli.model import crs_given, model_of, shape_files
from fem_fit.cli.north import along_axes
from fem_fit.cli.outputs import check_covariates, check_outputs, check_times, grid_of, write_outputs
from fem_fit.cli.settings import account_of
from fem_fit.cli.shares import own_columns
from fem_fit.cli.suspects import extremes, suspect_codes
from fem_fit.errors import InputError, RowError, RowWarning, warn
from fem_fit.export.contours import check_contours
from fem_fit.fitting import fit
from fem_fit.geometry import Box
from fem_fit.io.tables import locate
from fem_fit.observations import (
    Accelerations,
    Counts,
    Gradients,
    Observation,
    PointObservation,
    Values,
)
from fem_fit.observations.regions import listed
from fem_fit.result import Fit
from fem_fit.spaces.timeline import Timeline
from fem_fit.support.parallel import Comm, joined, on_root, together, total
from fem_fit.times import Times


def run(arguments: Namespace) -> Outcome:
    """Read the table, fit, and write. Collective."""
    comm = MPI.COMM_WORLD
    inputs = [locate(path)[0] for path in (*arguments.files, *shape_files(arguments)) if path]
    sources = sources_of(arguments)
    inputs += on_root(comm, lambda: [split_source(path)[0] for path in sources.values()])
    files = on_root(comm, lambda: check_outputs(arguments, inputs))
    columns = own_columns(comm, arguments)
    for flag in ("times", "time_format"):
        if getattr(arguments, flag) is not None and columns.times is None:
            raise InputError(f"--{flag.replace('_', '-')} is for a series. Add --time COLUMN.")
    if (times := columns.times) is not None:
        known = np.isfinite(times) & columns.points.notna().all(axis=1).to_numpy()
        at = columns.points.to_numpy()[known]
        check_times(arguments, Timeline.of(comm, at, times[known], times, columns.time_kind[0]))
    for path in arguments.output:
        check_contours(path, columns.points.shape[1])
    at_data = () if columns.covariates is None else columns.covariates
    check_covariates(arguments, [name for name in at_data if name not in sources])
    for message in suspect_codes(comm, columns):
        warn(message)
    lower, upper = np.transpose([extremes(comm, axis) for _, axis in columns.points.items()])
    with together(comm), _naming_lines(MPI.COMM_SELF, columns):
        (observation := _observation(columns, arguments)).check()
    crs = crs_given(arguments, columns.crs)
    settle_for_data(arguments, observation, crs, np.array([lower, upper]))
    if all(lower < upper):  # a grid that cannot be made should not wait for the fit
        grid_of(arguments).axes(Box(lower, upper), 1.0)
    model = model_of(arguments, columns.crs)
    own, turning = along_axes(comm, columns, arguments, observation, crs)
    if own is not columns:
        observation = _observation(own, arguments)
    more = [] if own.accelerations is None else [Accelerations(own.points, own.accelerations)]
    with _naming_lines(comm, columns):
        result = fit(
            observation,
            *more,
            groups=arguments.blocks if columns.groups is None else columns.groups,
            covariates=sources,
            transform=arguments.transform,
            distributed=comm.size > 1,
            **model,
        )
    origins = {"line": columns.lines}
    if columns.owners is not None:
        origins["file"] = np.array([*map(str, columns.files)], object)[columns.owners]
    write_outputs(comm, result, arguments, origins, distributed=True)
    account, edge = account_of(result, arguments), over_the_edge(result, arguments)
    coords, values = list(columns.points), list(columns.values)
    return Outcome(
        {
            "coords": coords,
            "values": values,
            "filtered": columns.filtered,
            "comments": columns.comments,
            "invalid": columns.invalid,
        }
        | account.info
        | edge.info,
        {"columns": f"{', '.join(values)} at {', '.join(coords)}"}
        | ({"layout": columns.layout} if columns.layout else {})
        | _skipped(columns)
        | turning
        | account.rows
        | edge.rows
        | _angle(comm, result),
    ).with_files(files)


@contextmanager
def _naming_lines(comm: Comm, columns: Columns) -> Iterator[None]:
    """Name the lines of the file in messages about rows, as `comm` counts those. Collective."""
    show = warnings.showwarning

    def reworded(about: RowError | RowWarning) -> str:
        rows = np.array(about.rows)
        about.place = listed("line", joined(comm, columns.lines)[rows])
        if columns.owners is not None:
            owners = np.unique(joined(comm, columns.owners)[rows])
            about.place += f" of {', '.join(str(columns.files[owner]) for owner in owners)}"
        return str(about)

    def named(message: Warning | str, *rest: Any) -> None:
        show(reworded(message) if isinstance(message, RowWarning) else message, *rest)

    with warnings.catch_warnings():
        warnings.showwarning = named  # type: ignore[assignment]
        try:
            yield
        except RowError as error:
            raise InputError(reworded(error)) from None


def _skipped(columns: Columns) -> dict[str, str]:
    """The summary's row on what never reached the fit."""
    causes = {"rows by --where": columns.filtered, "comment lines among the rows": columns.comments}
    causes["points that the file marks as invalid"] = columns.invalid
    text = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    return {"skipped": text} if text else {}


def _angle(comm: Comm, result: Fit) -> dict[str, str]:
    """The summary's row on a fitted bearing, whose other figures are those of unit vectors."""
    if not (name := result._names.bearing):
        return {}
    turns = result.to_dataframe(gather=False)[f"{name}_residual"].dropna()
    squares, count = total(comm, [np.sum(turns**2), len(turns)])
    return {"angle": f"{name}, with residuals of {np.sqrt(squares / count):.3g} degrees rms"}


def _observation(columns: Columns, arguments: Namespace) -> Observation:
    values, sigma, dim = columns.values, columns.sigma, columns.points.shape[1]
    is_slope = arguments.command == "gradients"
    if columns.directions is not None and values.shape[1] > 1:
        raise InputError("With --directions, --values takes the one column measured along them.")
    if is_slope and columns.directions is None and values.shape[1] != dim:
        raise InputError(f"--values takes {dim} slopes in {dim}D, or one slope with --directions.")
    if values.shape[1] == 1:
        values, sigma = values.iloc[:, 0], None if sigma is None else sigma[:, 0]
    points, more = columns.points, dict[str, Any](covariates=columns.covariates)
    if columns.times is not None:
        more["time"] = Times(columns.times, *columns.time_kind)
    if arguments.command == "counts":
        sizes = {"trials" if arguments.trials else "exposure": columns.sizes}
        observation: PointObservation = Counts(points, values, **more, **sizes)
    else:
        sides = arguments.footprint and np.squeeze(arguments.footprint)
        kind: Any = Gradients if is_slope else partial(Values, **more, footprint=sides)
        observation = kind(
            points, values, directions=columns.directions, sigma=sigma, exact=arguments.exact
        )
    observation.attributes = columns.attributes
    return observation
