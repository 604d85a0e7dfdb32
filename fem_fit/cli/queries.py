"""A table of points at which to evaluate a saved fit."""

import re
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fem_fit.arguments import charting
from fem_fit.cli.columns import open_table
from fem_fit.cli.coords import label, obvious_coords, quoted, system_of
from fem_fit.cli.covariates import read_covariates
from fem_fit.cli.outputs import new_names
from fem_fit.errors import InputError
from fem_fit.export.detail import lacking
from fem_fit.export.frames import chosen_times
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.systems import same, transformer
from fem_fit.io.table import Table
from fem_fit.io.units import axis_in, bare
from fem_fit.result import Fit
from fem_fit.support.arrays import Floats
from fem_fit.times import Times, as_text

_UNNAMED = re.compile(r"column_\d+")
_AXES = dict.fromkeys(("EW", "east", "easting", *LONGITUDES), "x")
_AXES |= dict.fromkeys(("NS", "north", "northing", *LATITUDES), "y")


@dataclass(frozen=True)
class Queries:
    """The rows that --where keeps."""

    columns: pd.DataFrame  # all of the user's, to be written out again
    points: Floats  # in the fit's coordinates
    coords: list[str]
    converted_from: str | None
    filtered: int
    warnings: list[str]
    covariates: pd.DataFrame | None  # those of the fit that the table has
    times: Times | None  # for a series


def read_queries(arguments: Namespace, fit: Fit) -> Queries:
    """It does not communicate."""
    table, filtered = open_table(arguments, [arguments.points])
    coords = [table.find(name) for name in arguments.coords or ()] or _coords(table, fit)
    if len(coords) != fit.domain.dim or len(set(coords)) < len(coords):
        raise InputError(
            f"The fit is in {', '.join(fit._names.coordinates)}. Name {fit.domain.dim} different "
            f"columns of {table.path} with --coords. {table.choices()}"
        )
    names = [table.names[column] for column in coords]
    if _are_swapped(fit._names.coordinates, names):
        raise InputError(
            f"The fit is in {', '.join(fit._names.coordinates)}, and the points are in "
            f"{', '.join(names)}. Give them in the fit's order, with --coords."
        )
    points = np.column_stack([table.numbers(column) for column in coords])
    crs = _foreign_crs(arguments.crs, table, coords, fit)
    if crs:
        change = transformer(crs, str(fit.crs))
        points[:, :2] = np.transpose(change.transform(points[:, 0], points[:, 1]))
    columns = pd.concat([_as_written(table, c) for c in range(len(table.names))], axis=1)
    columns = columns.set_axis(table.names, axis=1)
    covariates = _covariates(table, fit)
    times, timeline = None, fit._posterior.dataset.timeline
    if timeline and arguments.times is not None:  # each row is repeated for each time
        wanted = chosen_times(timeline, arguments.times)
        assert wanted is not None
        rows, frames = np.divmod(np.arange(len(points) * len(wanted)), len(wanted))
        columns, points = columns.iloc[rows].reset_index(drop=True), points[rows]
        covariates = None if covariates is None else covariates.iloc[rows].reset_index(drop=True)
        columns[new_names(columns, [fit._names.time])[0]] = as_text(timeline.shown(wanted))[frames]
        times = Times(wanted[frames], timeline.is_dated)
    elif timeline:
        form = arguments.time_format or (None if timeline.is_dated else "number")
        times = table.times(_time_columns(table, arguments.time, fit), form)
    return Queries(columns, points, names, crs, filtered, table.warnings, covariates, times)


def _time_columns(table: Table, flag: list[str] | None, fit: Fit) -> list[int]:
    if flag:
        return [table.find(name) for name in flag]
    for name in (fit._names.time, "time"):
        if (column := table.named(name)) is not None:
            return [column]
    raise InputError(
        f"The fit is a series, and {table.path} has no column {fit._names.time}. Name the one with "
        "each point's time with --time, or give times for all the points with --times, where .. "
        f"means every frame. {table.choices()}"
    )


def _covariates(table: Table, fit: Fit) -> pd.DataFrame | None:
    """A column takes the place of the fit's own raster, as it was measured on the spot."""
    dataset, columns = fit._posterior.dataset, {}
    for name, levels in dataset.design.levels.items() if dataset.design else ():
        if (column := table.named(name)) is not None:
            columns[name] = column, levels is not None
            table.refuse(
                table.is_missing(column, of_classes=levels is not None),
                f"the covariate {name} is missing. Fill it in, or skip such rows with "
                f"--where '{quoted(table.names[column])} is not missing'",
            )
        elif name in lacking(dataset):
            raise InputError(
                f"The fit needs the covariate {name} at each point, and {table.path} has no such "
                f"column. Add one, or fit with --covariate {name}=FILE. {table.choices()}"
            )
    return read_covariates(table, columns, dataset.design.levels if dataset.design else None)


def _coords(table: Table, fit: Fit) -> list[int]:
    """Those that the format marks, that have the fit's names, or that are obvious; or none."""
    dim, names = fit.domain.dim, fit._names.coordinates
    if len(table.coordinates) >= dim:
        return table.coordinates[:dim]
    unnamed = [name for name in names if _UNNAMED.fullmatch(name)]
    if not table.has_header:
        leading = unnamed == [f"column_{i + 1}" for i in range(len(unnamed))]
        return list(range(dim)) if len(table.names) in (dim, dim + leading) else []
    found = [column for name in names if (column := table.named(name)) is not None]
    if len(found) == dim and not unnamed:  # a position in another file says nothing of this one
        return found
    return obvious_coords(table, []) if dim == 2 else []


def _are_swapped(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    first, second = (
        [_AXES.get(axis_in(n) or bare(n), bare(n)) for n in names] for names in (ours, theirs)
    )
    return first != second and sorted(first) == sorted(second)


def _foreign_crs(flag: str | None, table: Table, coords: list[int], fit: Fit) -> str | None:
    """That of the points, if it is known to differ from the fit's."""
    if flag is not None and flag.lower() == "none":
        return None
    if not fit.crs:
        if flag is not None:
            raise InputError("The fit has no crs to bring the points into. Leave --crs out.")
        return None
    crs = flag or system_of(table, coords, "none")  # their order is checked against the fit's
    names = [label(table.names[column]) for column in coords[:2]]
    units = [table.attributes(column).get("units", "") for column in coords[:2]]
    # Degrees about a rotated pole are no longitudes, unless the fit's data called them so.
    alike = charting.is_degrees(fit.crs) and (
        not charting.is_rotated(fit.crs) or fit._names.coordinates[0].casefold() in LONGITUDES
    )
    is_own = not crs and names == list(fit._names.coordinates[:2])
    if is_own and names[0].casefold() not in LONGITUDES:
        return None
    if not crs and charting.axes_of(names, units) == ("EW", "NS") and not alike:
        crs = charting.DEGREES
    crs = charting.in_units(charting.as_crs(crs) or fit.crs, names, units)
    return None if same(crs, fit.crs) else crs


def _as_written(table: Table, column: int) -> pd.Series:
    """Text, so that a code such as 007 survives. Only a decimal comma becomes a point."""
    cells = table.text(column)
    if table.is_numeric(column) and cells.str.contains(",", regex=False).any():
        with suppress(InputError):
            return pd.Series(table.numbers(column))
    return cells
