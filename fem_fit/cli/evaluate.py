"""`fem-fit eval`."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd

from fem_fit.cli.console import Outcome
from fem_fit.cli.laws import over_the_edge
from fem_fit.cli.lengths import settle_for_fit
from fem_fit.cli.onto import check_with_layers, move_onto, read_targets, take_layers
from fem_fit.cli.outputs import (
    check_covariates,
    check_outputs,
    check_times,
    new_names,
    options_of,
    write_outputs,
)
from fem_fit.cli.queries import Queries, read_queries
from fem_fit.errors import InputError, warn
from fem_fit.export import derived
from fem_fit.export.bearings import AsGiven, bearings
from fem_fit.export.detail import lacking
from fem_fit.export.uncertain import Uncertain
from fem_fit.io.csv import write_table
from fem_fit.io.tables import locate
from fem_fit.report.wording import as_rows
from fem_fit.result import Fit, load
from fem_fit.support.parallel import Comm, on_root, together

_FOR_POINTS = (
    "coords",
    "crs",
    "gradient",
    "derive",
    "where",
    "missing",
    "decimal",
    "time",
    "time_format",
)
_NOT_FOR_POINTS = ("onto", "shape", "spacing", "region")


def run(arguments: Namespace) -> Outcome:
    """Load a fit, and write it at points, or on a grid and over regions. Collective."""
    comm = MPI.COMM_WORLD
    _check_flags(arguments)
    fit = load(arguments.fit)
    settle_for_fit(arguments, fit)
    arguments.robust = fit.outliers is not None
    if arguments.outliers and not arguments.robust:
        raise InputError(f"{arguments.fit} has no outliers. Fit again with --robust.")
    fit._wanted(**options_of(arguments))
    errors = arguments.report, arguments.loo_residuals, arguments.force, arguments.flux
    fit._require_std(any(errors))
    timeline = fit._posterior.dataset.timeline
    if not timeline and (arguments.time or arguments.time_format):
        raise InputError(f"{arguments.fit} is no series. Leave --time out, or fit again with it.")
    check_times(arguments, timeline)
    inputs = on_root(comm, lambda: _inputs(arguments))
    if arguments.points:
        tables, arguments.output = arguments.output, []
        wanted = [(path, (".csv",)) for path in tables]
        files = on_root(comm, lambda: check_outputs(arguments, inputs, wanted, has_table=True))
        found = _at_points(comm, fit, arguments, tables)
    else:
        layers, found = take_layers(arguments), Outcome({}, {})
        files = on_root(comm, lambda: check_with_layers(arguments, layers, inputs))
        if arguments.std and not (arguments.output or layers):
            raise InputError(
                "--std is for points, grids and --onto. Leave it out, or add -o FILE.nc"
            )
        check_covariates(arguments, lacking(fit._posterior.dataset))
        if arguments.onto:
            targets = on_root(comm, lambda: read_targets(arguments.onto, fit.crs, layers))
            found = move_onto(
                comm, fit, targets, arguments.onto, layers, arguments.times, arguments.std
            )
    write_outputs(comm, fit, arguments, {})
    field = f"{', '.join(fit._names.components)} at {', '.join(fit._names.coordinates)}"
    edge = over_the_edge(fit, arguments)
    return Outcome(
        fit.info | found.info | edge.info,
        {"fit": f"{field}, from {arguments.fit}"} | as_rows(fit.info) | found.rows | edge.rows,
    ).with_files(files)


def _check_flags(arguments: Namespace) -> None:
    """A flag that would do nothing is refused."""
    for name in _NOT_FOR_POINTS if arguments.points else _FOR_POINTS:
        if getattr(arguments, name):
            name = name.replace("_", "-")
            raise InputError(
                f"--{name} does not apply to a table of points. Leave one of them out."
                if arguments.points
                else f"--{name} is for a table of points. Name one after the fit."
            )
    if arguments.times is not None and (arguments.time or arguments.time_format):
        raise InputError("--times takes the place of the table's own times. Give it or --time.")
    if arguments.points and not arguments.output:
        raise InputError("The values at the points need a file. Add -o FILE.csv")


def _inputs(arguments: Namespace) -> list[Path]:
    others = [locate(path)[0] for path in (arguments.points, arguments.onto) if path]
    return [arguments.fit, *others]


def _at_points(comm: Comm, fit: Fit, arguments: Namespace, paths: list[Path]) -> Outcome:
    """Rank 0 holds the table, and asks for all of its points."""
    with together(comm):
        queries = None if comm.rank else read_queries(arguments, fit)
    points = queries.points if queries else np.empty((0, fit.domain.dim))
    for message in comm.bcast(queries and queries.warnings):
        warn(message)
    components, axes = fit._names.components, fit._names.coordinates
    # The other ranks ask for no points, with the same covariates.
    given = queries.covariates if queries else None
    headings = comm.bcast(None if given is None else given[:0])
    given = given if queries else headings
    time = queries.times if queries else np.empty(0) if fit.times is not None else None
    values = fit(points, covariates=given, time=time).reshape(len(points), len(components))
    wanted, exporter = fit._wanted(**options_of(arguments)), fit._exporter
    more = Uncertain.at(
        fit._at(time, points),
        fit._names,
        wanted,
        exporter.remoteness,
        points,
        values,
        None,
        fit._given(given, points),
    )
    asked = [(values, list(components))]
    asked += [(array, [name]) for name, array in (*more.errors, *more.chances, *more.draws)]
    as_given = AsGiven.at(fit._names, fit.crs, points)
    if name := fit._names.bearing:
        asked.insert(0, (bearings(as_given.vectors(values), fit._names.convention), [name]))
    if arguments.gradient:
        # On a map, slopes are for a unit of distance, not for a degree.
        axes = ("east", "north", *axes[2:]) if fit.domain.chart.projects else axes
        asked.append(
            (fit.gradient(points, time=time), [f"d{n}_d{a}" for n in components for a in axes])
        )
    wanted_too = arguments.derive or derived.usual(fit._posterior)
    more_arrays = derived.named(fit._at(time, points), wanted_too, points, None, wanted.std)
    asked += [(array, [name]) for name, array in more_arrays]
    numbers = np.hstack([array.reshape(len(points), len(names)) for array, names in asked])
    named = [*zip((name for _, names in asked for name in names), numbers.T, strict=True)]
    headers, arrays = zip(*as_given.arrays(named), *as_given.fitted(values), strict=True)
    numbers = np.column_stack(arrays)
    empty = np.isnan(numbers[:, 0])
    numbers[more.blank] = np.nan

    def write() -> Outcome:
        assert queries
        labels = new_names(queries.columns, list(headers))
        table = pd.concat([queries.columns, pd.DataFrame(numbers, columns=labels)], axis=1)
        for path in paths:
            write_table(path, table)
        return _account(queries, empty, labels)

    outcome = on_root(comm, write)
    counts = outcome.info["evaluated"]
    if counts["outside"]:
        lower, upper = (", ".join(f"{x:g}" for x in corner) for corner in fit.domain.user_box)
        gaps = " or its covariates" * bool(fit._posterior.dataset.coverages)
        warn(
            f"{counts['outside']:,} of {counts['points']:,} points are outside the fit's domain"
            f"{gaps}, and have no value. It lies within ({lower}) to ({upper}); if they should be "
            "inside, check --coords and --crs."
        )
    return outcome


def _account(queries: Queries, empty: np.ndarray, labels: list[str]) -> Outcome:
    times = queries.times.values if queries.times else 0
    missing = int(np.sum(np.isnan(queries.points).any(axis=1) | np.isnan(times)))
    counts = {
        "outside": int(empty.sum()) - missing,
        "missing": missing,
        "filtered": queries.filtered,
    }
    causes = ("outside the domain", "with missing coordinates", "more skipped by --where")
    notes = [f"{n:,} {cause}" for n, cause in zip(counts.values(), causes, strict=True) if n]
    where = ", ".join(queries.coords)
    if queries.converted_from:
        where += f", converted from {queries.converted_from:.60}"
    return Outcome(
        {"evaluated": {"points": len(empty), **counts, "coords": queries.coords, "added": labels}},
        {
            "evaluated": ", ".join([f"{len(empty):,} points", *notes]),
            "columns": f"{', '.join(labels)} at {where}",
        },
    )
