"""Which variables of a NetCDF file are positions, in what units and in what system (CF 4 and 5)."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from fem_fit.errors import InputError
from fem_fit.io.grid_mappings import system_of
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.systems import UNKNOWN
from fem_fit.io.units import axis_in, compass_of, degrees_in, metres_in, radians_in

type Variables = dict[str, xr.Variable]

_GRID_RELATIVE = re.compile(r"(^|_)([xy]|grid_eastward|grid_northward)(_|$)")
# The names and standard names of each kind of axis.
_MARKS = {
    "plane": (
        {"x", "easting", "projection_x_coordinate", "projection_x_angular_coordinate"},
        {"y", "northing", "projection_y_coordinate", "projection_y_angular_coordinate"},
    ),
    "rotated": ({"rlon", "grid_longitude"}, {"rlat", "grid_latitude"}),
    "degrees": (set(LONGITUDES), set(LATITUDES)),
}


@dataclass(frozen=True)
class Placement:
    """The two axes and their system. `converted` has those whose numbers had to change."""

    axes: list[str] = field(default_factory=list)
    crs: str | None = None
    converted: Variables = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def candidates(variables: Variables) -> dict[str, tuple[list[str], list[str]]]:
    """For each kind of axes that the file has, the variables that could be its first and second."""

    def bearing(kind: str, axis: int) -> list[str]:
        def is_marked(name: str, v: xr.Variable) -> bool:
            standard, units = (_text(v, key).lower() for key in ("standard_name", "units"))
            if kind == "degrees" and standard.startswith("grid_"):
                return False
            # A unit that is only a letter is a newton or a second.
            compass = compass_of(units) if kind == "degrees" and units.startswith("deg") else ""
            by_units = bool(compass) and compass in ("EW", "NS")[axis]
            if kind == "degrees" and degrees_in(units) and len(units) > 1:  # as lonCell, in rad
                by_units |= axis_in(name) == ("EW", "NS")[axis]
            return by_units or bool({name.lower(), standard} & _MARKS[kind][axis])

        return [name for name, v in variables.items() if is_marked(name, v)]

    found = {kind: (bearing(kind, 0), bearing(kind, 1)) for kind in _MARKS}
    taken = {name for pair in found.values() for names in pair for name in names}
    if not all(found["plane"]):
        x, y = (
            [n for n, v in variables.items() if _text(v, "axis") == letter and n not in taken]
            for letter in "XY"
        )
        found["plane"] = x, y
    return {kind: pair for kind, pair in found.items() if all(pair)}


def place(file: Path, dataset: xr.Dataset, columns: Variables, data: xr.Variable) -> Placement:
    """Where the values of `data` lie, by the axes among `columns`."""
    pairs = {
        kind: [*x, *y]
        for kind, pair in candidates(columns).items()
        for x, y in [[_narrowed(names, dataset, data) for names in pair]]
        if len(x) == len(y) == 1
    }
    if not pairs:
        return Placement()
    name, mapping = _mapping(dataset, data)
    system, degrees = system_of(mapping), pairs.get("degrees")
    first = next(iter(pairs.values()))
    if system and system.is_projected and first != degrees:
        if found := _projected(first, columns, system, mapping):
            return found
        if not degrees:
            raise InputError(
                f"The axes of {file} are in {_text(columns[first[0]], 'units')!r}, which is no "
                f"length that is known here. Correct their units, as with: ncatted -a "
                f"units,{first[0]},o,c,m -a units,{first[1]},o,c,m"
            )
    # Beside a rotated pole, longitudes are true ones unless they are the grid's own axes.
    auxiliary = degrees and not set(degrees) <= set(dataset.dims)
    if system and system.is_geographic and not (system.is_derived and auxiliary):
        return _angular(degrees or first, columns, system.to_wkt())
    if degrees:
        sure = any(_text(columns[degrees[0]], key) for key in ("units", "standard_name"))
        return _angular(degrees, columns, "EPSG:4326" if sure else None)
    if not name and "rotated" not in pairs:
        return Placement(first, None, _in_one_unit(first, columns))
    problem = f"the grid mapping {name!r}, which cannot be read" if name else "no grid mapping"
    remark = f"{file} has {problem}. Its axes are taken as plain numbers, unless --crs is given."
    return Placement(first, None, _in_one_unit(first, columns), (remark,))


def components_of(dataset: xr.Dataset, columns: Variables, data: xr.Variable) -> dict[str, str]:
    """For each column such as `x_wind`, the system along whose axes it lies, if not north's."""
    names = [n for n, v in columns.items() if _GRID_RELATIVE.search(_text(v, "standard_name"))]
    if not (names := [name for name in names if columns[name].ndim > 1]):
        return {}
    system = system_of(_mapping(dataset, data)[1])
    if system and (system.is_projected or system.is_derived):
        return dict.fromkeys(names, system.to_wkt())
    longitudes = (columns[name].values for name in candidates(columns).get("degrees", [()])[0])
    is_curved = any(
        x.ndim > 1 and all(np.ptp(x, i).max() > 0 for i in (-1, -2)) for x in longitudes
    )
    return dict.fromkeys(names, UNKNOWN) if is_curved else {}


def _mapping(dataset: xr.Dataset, data: xr.Variable) -> tuple[str, dict[str, Any]]:
    name = _text(data, "grid_mapping").partition(":")[0].strip()
    return name, dict(dataset[name].attrs) if name in dataset.variables else {}


def _narrowed(names: list[str], dataset: xr.Dataset, data: xr.Variable) -> list[str]:
    """Of several, the one that the data name as their coordinate, or that is named as an axis."""
    declared = {*data.dims, *str(data.encoding.get("coordinates", "")).split()}
    marks = {mark for pair in _MARKS.values() for axis in pair for mark in axis}
    for keep in (
        declared.__contains__,
        lambda name: {name.lower(), _text(dataset.variables[name], "standard_name")} & marks,
    ):
        names = list(filter(keep, names)) or names
    return names


def _angular(axes: list[str], columns: Variables, crs: str | None) -> Placement:
    converted = {}
    for name, units in zip(axes, ("degrees_east", "degrees_north"), strict=True):
        if (size := degrees_in(_text(columns[name], "units")) or 1) != 1:
            converted[name] = _scaled(columns[name], size, units)
    return Placement(axes, crs, converted)


def _projected(
    axes: list[str], columns: Variables, system: CRS, mapping: dict[str, Any]
) -> Placement | None:
    """Lengths stay as they are, and the system is given their unit. None if that is unknown."""
    units = [_text(columns[name], "units") for name in axes]
    height, converted = system.to_cf().get("perspective_point_height"), _in_one_unit(axes, columns)
    if height and all(angles := [*map(radians_in, units)]):  # a satellite's scanning angles
        sizes = {name: (a or 1) * height for name, a in zip(axes, angles, strict=True)}
        converted, units = {n: _scaled(columns[n], size, "m") for n, size in sizes.items()}, ["m"]
    if any(unit and not metres_in(unit) for unit in units):
        return None
    found = system_of(mapping, units[0], metres_in(units[0])) or system
    return Placement(axes, found.to_wkt(), converted)


def _in_one_unit(axes: list[str], columns: Variables) -> Variables:
    units = [_text(columns[name], "units") for name in axes]
    x, y = map(metres_in, units)
    return {axes[1]: _scaled(columns[axes[1]], y / x, units[0])} if x and y and x != y else {}


def _scaled(variable: xr.Variable, factor: float, units: str) -> xr.Variable:
    values = variable.values.astype(float) * factor
    return xr.Variable(variable.dims, values, variable.attrs | {"units": units})


def _text(variable: xr.Variable, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip()
