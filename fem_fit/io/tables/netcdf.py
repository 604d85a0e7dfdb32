"""NetCDF: lists of points, and grids with a row for each node."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from fem_fit.errors import InputError
from fem_fit.io.files import cut_short
from fem_fit.io.tables.cf_axes import Placement, Variables, candidates, components_of, place
from fem_fit.io.tables.cf_ragged import flattened
from fem_fit.io.tables.cf_times import dated, is_time
from fem_fit.io.tables.cf_values import flags_of, masked, unflagged
from fem_fit.io.tables.classic import needed_length
from fem_fit.io.tables.source import MAX_ROWS, Source, as_series, choose, sampled
from fem_fit.support.arrays import described


def read(file: Path, layer: str | None) -> Source:
    """`layer` names a variable. Without it, all are read that lie on the same points."""
    with opened(file, layer) as (stored, dataset, variables):
        data = data_names(dataset, variables)
        widest = max(data, key=lambda name: variables[name].ndim, default="")
        if layer is not None or not data or _dims(variables, data) != _dims(variables, [widest]):
            widest = choose(file, layer, data, "variables")
        sizes = dict(variables[widest].sizes)
        if (count := prod(sizes.values())) > MAX_ROWS:
            raise InputError(
                f"{file}:{widest} has {count:,} values, and the limit is {MAX_ROWS:,}. "
                "Cut out one time or a region first, as with xarray's sel or ncks."
            )
        names = [name for name, v in variables.items() if set(v.dims) <= set(sizes)]
        # What says when, where or whose a value is, is not the data.
        labels = [n for n in names if is_time(variables[n]) or "of_instance" in variables[n].attrs]
        labels += (scalars := _scalars(dataset, variables))
        if layer is not None:  # keep flags and errors that are declared to belong to it
            own = [widest, *variables[widest].attrs.get("ancillary_variables", "").split()]
            names = [name for name in names if name in (*own, *labels) or name not in data]
        names, variables = [*names, *scalars], variables | scalars
        columns = {name: dated(masked(variables[name], stored.variables[name])) for name in names}
        # The variable that names a grid mapping speaks for the others, such as its flags.
        mapped = (name for name in (widest, *names) if "grid_mapping" in variables[name].attrs)
        placement = place(file, dataset, columns, speaker := variables[next(mapped, widest)])
        components = components_of(dataset, columns, speaker)
    columns, remarks, flags = columns | placement.converted, [], []
    for name in list(columns):
        for flag in flags_of(columns[name], columns):
            before, columns[name] = columns[name], unflagged(columns[name], columns[flag])
            if lost := int(before.count() - columns[name].count()):
                remarks.append(f"Left out {lost:,} values of {name} that {flag} marks as bad.")
            flags.append(flag)
    source = _Grid(columns, sizes, placement)
    for name, system in components.items():
        source.attributes[name]["along"] = system
    source.warnings, source.incidental = (*source.warnings, *remarks), [*source.incidental, *flags]
    source.incidental += [name for name in labels if name.lower() != (layer or "").lower()]
    if str(dataset.attrs.get("featureType")).lower() == "timeseries":  # each with its own times
        clocks = [name for name in labels if is_time(variables[name]) and variables[name].ndim > 1]
        source.stacked = [source.names.index(name) for name in clocks[:1]] or source.stacked
    return source


@contextmanager
def opened(
    file: Path, layer: str | None = None
) -> Iterator[tuple[xr.Dataset, xr.Dataset, Variables]]:
    """The file as stored and as decoded but for its times, and its arrays without cells' bounds."""
    with file.open("rb") as stream:
        if needed_length(stream) > file.stat().st_size:
            raise cut_short(file)
    with (
        warnings.catch_warnings(action="ignore"),
        xr.open_dataset(file, engine="netcdf4", decode_cf=False) as stored,
    ):
        stored = flattened(file, stored, layer and layer.lower())
        dataset = xr.decode_cf(stored.copy(), decode_timedelta=False, decode_times=False)
        variables = {str(name): v for name, v in dataset.variables.items() if v.ndim}
        for bounds in [v.attrs.get("bounds", "") for v in variables.values()]:
            variables.pop(bounds, None)
        yield stored, dataset, variables


class _Grid(Source):
    """Each column is spread over the grid only when it is asked for."""

    def __init__(self, columns: Variables, sizes: dict, placement: Placement) -> None:
        position = placement.axes
        if position and sizes.get("z", 0) > 1 and "z" in columns:
            position = [*position, "z"]
        stacked = [d for d in sizes if position and d not in _dims(columns, position)]
        numbered = {d: xr.Variable(d, np.arange(1, sizes[d] + 1)) for d in stacked}
        columns = {name: columns[name] for name in position} | numbered | columns
        self._columns, self._sizes = list(columns.values()), sizes
        self.names, self.crs, self.warnings = list(columns), placement.crs, placement.warnings
        self.lines = np.arange(1, prod(sizes.values()) + 1)
        self.coordinates = range(len(position))
        self.stacked = [self.names.index(name) for name in stacked]
        self.attributes = {name: described(v.attrs) for name, v in columns.items()}
        axes = [name for pair in candidates(columns).values() for names in pair for name in names]
        self.incidental = (
            [*axes, *(d for d in stacked if columns[d] is numbered[d])] if position else []
        )

    def cells(self, column: int) -> pd.Series:
        return as_series(self._spread(column).ravel())

    def sample(self, column: int) -> pd.Series:
        return as_series(self._spread(column).flat[sampled(len(self.lines))])

    def _spread(self, column: int) -> np.ndarray:
        return self._columns[column].set_dims(self._sizes).values


def _scalars(dataset: xr.Dataset, arrays: Variables) -> Variables:
    """Coordinates of one value (CF 5.7): a time, and the position of a file of one station."""
    single = {str(name): v for name, v in dataset.variables.items() if not v.ndim}
    pairs = () if candidates(arrays) else candidates(single).values()
    axes = {name for pair in pairs for names in pair for name in names}
    return {name: v for name, v in single.items() if name in axes or is_time(v)}


def data_names(dataset: xr.Dataset, variables: Variables) -> list[str]:
    """The variables that are no axes, and that have a value at each position."""
    pairs = candidates(variables).values()
    axes = {name for pair in pairs for names in pair for name in names}
    spans = [_dims(variables, [x, y]) for xs, ys in pairs for x in xs for y in ys]
    return [
        name
        for name, v in variables.items()
        if name not in dataset.dims and name not in axes
        if not spans or any(span <= set(v.dims) for span in spans)
    ]


def _dims(variables: Variables, names: list[str]) -> set:
    return {dim for name in names if name for dim in variables[name].dims}
