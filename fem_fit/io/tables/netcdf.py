"""NetCDF: lists of points, and grids with a row for each node."""

import warnings
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from netCDF4 import default_fillvals
from pyproj import CRS
from pyproj.exceptions import CRSError

from fem_fit.errors import InputError
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.tables.source import Source, as_series, choose, sampled

MAX_ROWS = 200_000_000
# What marks an axis: its name, its standard name or its units.
_DEGREES = (
    {*LONGITUDES, "degrees_east", "degree_east", "degrees_e", "degree_e"},
    {*LATITUDES, "degrees_north", "degree_north", "degrees_n", "degree_n"},
)
_PLANE = ({"x", "easting", "projection_x_coordinate"}, {"y", "northing", "projection_y_coordinate"})


def read(file: Path, layer: str | None) -> Source:
    """`layer` names a variable. Without it, all are read that lie on the same points."""
    with warnings.catch_warnings(action="ignore"), _opened(file) as dataset:
        variables = {str(name): v for name, v in dataset.variables.items() if v.ndim}
        for bounds in [v.attrs.get("bounds", "") for v in variables.values()]:
            variables.pop(bounds, None)
        pairs = [pair for marks in (_PLANE, _DEGREES) if (pair := _axes(variables, marks))]
        axes = {name for pair in pairs for name in pair}
        data = [
            name
            for name, v in variables.items()
            if name not in dataset.dims and name not in axes
            if not pairs or any(_dims(variables, pair) <= set(v.dims) for pair in pairs)
        ]
        widest = max(data, key=lambda name: variables[name].ndim, default="")
        if layer is not None or not data or _dims(variables, data) != _dims(variables, [widest]):
            widest = choose(file, layer, data, "variables")
        sizes = dict(variables[widest].sizes)
        if (count := prod(sizes.values())) > MAX_ROWS:
            raise InputError(
                f"{file}:{widest} has {count:,} values, and the limit is {MAX_ROWS:,}. "
                "Cut out one time or a region first, as with xarray's sel or ncks."
            )
        columns = {n: v.load() for n, v in variables.items() if set(v.dims) <= set(sizes)}
        pairs = [pair for pair in pairs if set(pair) <= set(columns)]
        if layer is not None:  # keep flags and errors that are declared to belong to it
            own = [widest, *variables[widest].attrs.get("ancillary_variables", "").split()]
            columns = {n: v for n, v in columns.items() if n in own or n not in data}
        position, crs = _positions(dataset, variables[widest], pairs)
    return _Grid(columns, sizes, position, crs)


class _Grid(Source):
    """Each column is spread over the grid only when it is asked for."""

    def __init__(
        self, columns: dict[str, xr.Variable], sizes: dict, position: list[str], crs: str | None
    ) -> None:
        if position and sizes.get("z", 0) > 1 and "z" in columns:
            position = [*position, "z"]
        stacked = [d for d in sizes if position and d not in _dims(columns, position)]
        numbered = {d: xr.Variable(d, np.arange(1, sizes[d] + 1)) for d in stacked}
        columns = {name: columns[name] for name in position} | numbered | columns
        self._columns, self._sizes = list(columns.values()), sizes
        self.names, self.crs = list(columns), crs
        self.lines = np.arange(1, prod(sizes.values()) + 1)
        self.coordinates = range(len(position))
        self.stacked = [self.names.index(name) for name in stacked]

    def cells(self, column: int) -> pd.Series:
        return as_series(self._spread(column).ravel())

    def sample(self, column: int) -> pd.Series:
        return as_series(self._spread(column).flat[sampled(len(self.lines))])

    def _spread(self, column: int) -> np.ndarray:
        variable = self._columns[column]
        if variable.dtype.kind == "f":  # cells never written hold this, with no attribute to say so
            unwritten = variable.values == np.float32(default_fillvals["f4"])
            variable = variable.copy(data=np.where(unwritten, np.nan, variable.values))
        return variable.set_dims(self._sizes).values


def _opened(file: Path) -> xr.Dataset:
    with file.open("rb") as stream:
        classic = stream.read(4) in (b"CDF\x01", b"CDF\x02")
    # The NetCDF library reads the lost end of a truncated classic file as zeros. SciPy refuses.
    options: dict[str, Any] = {"engine": "scipy" if classic else "netcdf4"}
    try:
        return xr.open_dataset(file, decode_timedelta=False, **options)
    except ValueError:  # units of time that no calendar has, such as "months since"
        return xr.open_dataset(file, decode_timedelta=False, decode_times=False, **options)


def _dims(variables: dict[str, xr.Variable], names: list[str]) -> set:
    return {dim for name in names if name for dim in variables[name].dims}


def _axes(variables: dict[str, xr.Variable], marks: tuple[set[str], set[str]]) -> list[str]:
    """The two variables that bear these marks, if no others do."""
    labels = {
        name: {str(s).lower() for s in (name, v.attrs.get("standard_name"), v.attrs.get("units"))}
        for name, v in variables.items()
    }
    x, y = ([name for name in variables if labels[name] & axis] for axis in marks)
    return x + y if len(x) == len(y) == 1 else []


def _positions(
    dataset: xr.Dataset, variable: xr.Variable, pairs: list[list[str]]
) -> tuple[list[str], str | None]:
    """The axes, and the system that they are in."""
    if not pairs:
        return [], None
    crs = None
    mapping = str(variable.attrs.get("grid_mapping", "")).partition(":")[0]
    if mapping in dataset.variables:
        try:
            crs = CRS.from_cf(dataset[mapping].attrs)
        except (CRSError, KeyError):
            crs = None
    first = {name: dataset.variables[name] for name in pairs[0]}
    units = str(first[pairs[0][0]].attrs.get("units", "")).lower()
    # Axes in kilometres are not in the mapping's system, which counts metres.
    if crs and crs.is_projected and not _axes(first, _DEGREES) and not units.startswith("k"):
        return pairs[0], crs.to_wkt()
    last = {name: dataset.variables[name] for name in pairs[-1]}
    if crs and crs.is_geographic and not crs.is_derived:
        return pairs[-1], crs.to_wkt()
    in_degrees = str(last[pairs[-1][0]].attrs.get("units")).lower() in _DEGREES[0]
    return pairs[-1], "EPSG:4326" if in_degrees else None
