"""Grids as xarray datasets and CF NetCDF files."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import pyproj
import xarray as xr

from fem_fit.io.files import replacing
from fem_fit.io.grid_mappings import mapping_of
from fem_fit.io.shapes import Frames, Raster
from fem_fit.support.arrays import Floats, grid_nodes
from fem_fit.version import __version__

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
)
_ROTATED = (
    {"standard_name": "grid_longitude", "units": "degrees", "axis": "X"},
    {"standard_name": "grid_latitude", "units": "degrees", "axis": "Y"},
)
_STEPS: dict[str, Any] = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}
_LENGTHS = {1.0: "m", 1e3: "km", 0.3048: "ft", round(1200 / 3937, 12): "US_survey_foot"}


def to_dataset(frames: Frames[Raster]) -> xr.Dataset:
    """Dimensions run (time, z, y, x), as CF, GMT and GDAL expect."""
    first, every = frames.opened()
    if frames.times is None:
        return _of_map(first)
    dataset = _in_time(_of_map(first), frames, frames.times, {}).copy(deep=True)
    for number, raster in enumerate(every):
        for name in raster.variables.arrays:
            dataset[name].values[number] = raster[name].T
    for array in dataset.data_vars.values():
        array.attrs["actual_range"] = _range(array.values)
    return dataset


def _in_time(
    dataset: xr.Dataset, frames: Frames[Raster], times: np.ndarray, units: dict[str, str]
) -> xr.Dataset:
    """The same map at all the `times`. Numbers with no origin are no time in CF's sense."""
    about = {"long_name": "time"} | ({"units": frames.units} if frames.units else units)
    if times.dtype.kind == "M" or " since " in about.get("units", ""):
        about |= {"standard_name": "time", "axis": "T"}
    axis = {frames.name: (frames.name, times, about)}
    return dataset.expand_dims({frames.name: len(times)}).assign_coords(axis)


def _encoded(times: np.ndarray) -> tuple[Floats, dict[str, str]]:
    """Dates are counted in a unit that makes them whole, so that readers get them back exactly."""
    if times.dtype.kind != "M":
        return times, {}
    origin = times[0].astype("M8[D]")
    counts = {name: (times - origin) / np.timedelta64(1, unit) for name, unit in _STEPS.items()}
    name = next((name for name in counts if not np.any(counts[name] % 1)), "seconds")
    return counts[name], {"units": f"{name} since {origin}", "calendar": "proleptic_gregorian"}


def _of_map(raster: Raster) -> xr.Dataset:
    known = raster.variables.attributes
    system = pyproj.CRS(raster.crs) if raster.crs else None
    axes = [*_horizontal(raster, system), {"axis": "Z"}]
    coordinates: dict[str, Any] = {
        name: (name, axis, _attributes(name, axis) | _of_axis(known.get(name, {}), own))
        for name, axis, own in zip(raster.coordinates, raster.axes, axes, strict=False)
    }
    mapping = {}
    if system:
        name = "crs"
        while name in (*raster.coordinates, *raster.variables.arrays):
            name += "_"
        places = grid_nodes([np.linspace(axis[0], axis[-1], 5) for axis in raster.axes[:2]])
        about = mapping_of(str(raster.crs), places)
        mapping, coordinates[name] = {"grid_mapping": name}, ((), np.int32(0), about)
    variables = {
        name: (
            raster.coordinates[::-1],
            raster[name].T,
            _attributes(name, array) | known.get(name, {}) | mapping,
        )
        for name, array in raster.variables.arrays.items()
    }
    about = {"Conventions": "CF-1.8", "source": f"fem_fit {__version__}"}
    return xr.Dataset(variables, coordinates, about)


def _horizontal(raster: Raster, system: pyproj.CRS | None) -> list[dict[str, str]]:
    if raster.in_degrees:
        return list(_ROTATED if system and system.is_derived else _DEGREES)
    units = {}
    if system:
        metres = round(system.axis_info[0].unit_conversion_factor, 12)
        units = {"units": _LENGTHS.get(metres, f"{metres:.12g} m")}
    return [{"standard_name": f"projection_{a}_coordinate"} | units for a in "xy"]


def _of_axis(given: dict[str, str], own: dict[str, str]) -> dict[str, str]:
    """GDAL takes an axis "X" for longitude unless it is in "m", and may move it by 360."""
    result = given | own
    if result.get("standard_name", "").startswith("projection_") and result.get("units") == "m":
        result["axis"] = result["standard_name"].split("_")[1].upper()
    if result.get("axis") == "Z" and "positive" not in result:  # it is no height, but a time
        del result["axis"]
    return result


def write_netcdf(path: Path, frames: Frames[Raster]) -> None:
    """Each map may come in bands. Names that NetCDF forbids are altered; `long_name` keeps the
    original.
    """
    first, every = frames.opened()
    blank = np.broadcast_to(np.nan, int(np.prod([*map(len, first.axes)])))
    dataset = _of_map(replace(first, variables=first.variables.mapped(lambda _: blank)))
    names = {name: name for name in first.variables.arrays}
    for name in map(str, list(dataset.variables)):
        legal = re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", name) or "_"
        while legal != name and legal in dataset.variables:
            legal += "_"
        if legal != name:
            dataset, names[name] = dataset.rename({name: legal}), legal
    if frames.times is not None:
        numbers, units = _encoded(frames.times)
        dataset = _in_time(dataset, frames, numbers[:1], units)
    encoding = {name: {"_FillValue": None} for name in dataset.coords}
    with replacing(path) as temporary:
        growing = [] if frames.times is None else [frames.name]
        axes = dataset.drop_vars(list(dataset.data_vars)).reset_coords()
        axes.to_netcdf(temporary, engine="netcdf4", encoding=encoding, unlimited_dims=growing)
        with netCDF4.Dataset(temporary, "a") as file:
            for key, array in dataset.data_vars.items():
                stored = file.createVariable(
                    str(key), "f8", tuple(map(str, array.dims)), fill_value=np.nan
                )
                stored.setncatts(array.attrs)
                if "grid_mapping" in array.attrs:  # which xarray then takes for a coordinate
                    stored.coordinates = array.attrs["grid_mapping"]
            if growing:
                file[frames.name][:] = numbers
            number = -1
            for band in every:
                number += not band.start
                for name in band.variables.arrays:
                    stored, values = file[names[name]], band[name].T
                    stored[*[number] * len(growing), band.start : band.start + len(values)] = values
                    stored.actual_range = _range(np.r_[stored.actual_range, _range(values)])


def _attributes(name: str, values: np.ndarray) -> dict[str, Any]:
    # GMT takes its colour scale, and that nodes lie on the edges, from actual_range.
    return {"long_name": name, "actual_range": _range(values)}


def _range(values: np.ndarray) -> Floats:
    return np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
