"""One band or variable of a grid, opened so that any window of it can be read alone."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fem_fit.errors import InputError
from fem_fit.io.tables import explained, netcdf, raster, reader_of
from fem_fit.io.tables.cf_axes import place
from fem_fit.io.tables.cf_times import is_time
from fem_fit.io.tables.cf_values import flags_of, masked, unflagged
from fem_fit.io.tables.source import choose
from fem_fit.support.arrays import Floats, valid_values


@dataclass(frozen=True)
class Grid:
    """`read` takes a slice of each of the first two `axes`, and gives values indexed [x, y] or
    [x, y, z], with NaN for no data. The axes hold the pixels' centres, in the order stored.
    """

    axes: list[Floats]
    read: Callable[[slice, slice], np.ndarray]
    crs: str | None
    has_classes: bool  # whether it says that its values are categories
    frame: Floats | None = None  # the axes of a rotated grid are those of `frame @ x`


@contextmanager
def open_grid(file: Path, layer: str | None) -> Iterator[Grid]:
    """`layer` names a band or a variable, and may be left out if there is only one."""
    with explained(file):
        if reader_of(file, layer) != "netcdf":
            with raster.opened(file, layer) as (dataset, band):
                yield _of_band(file, dataset, band)
            return
        with netcdf.opened(file) as (stored, dataset, variables):
            # GMT and others keep such things as an axis's range in variables of their own.
            names = [n for n in netcdf.data_names(dataset, variables) if variables[n].ndim > 1]
            flags = [flag for name in names for flag in flags_of(variables[name], variables)]
            name = choose(file, layer, [n for n in names if layer or n not in flags], "variables")
            yield _of_variable(str(file), dataset, name, stored.variables[name])


def array_grid(array: xr.DataArray, label: str) -> Grid:
    """Its system is a CF grid mapping among its coordinates, as rioxarray's is, or attrs["crs"]."""
    names = (array.attrs.get("grid_mapping"), array.encoding.get("grid_mapping"), "spatial_ref")
    mapping = next((name for name in (*names, "crs") if name in array.coords), "")
    dataset = array.assign_attrs(grid_mapping=mapping).to_dataset(name="the values")
    grid = _of_variable(label, dataset, "the values", None)
    return replace(grid, crs=array.attrs.get("crs") or grid.crs)


def _of_band(file: Path, dataset: Any, layer: str | None) -> Grid:
    bands = raster.bands_of(file, dataset, layer)
    band = bands[choose(file, None, list(bands), "bands")]
    if dataset.transform.is_identity:
        raise InputError(
            f"{file} does not say where its pixels lie. Put its world file or header beside it, "
            "or put it on a grid with gdalwarp."
        )
    pixels = raster.reader(file, dataset)

    def read(x: slice, y: slice) -> np.ndarray:
        return pixels(band, y, x).T

    matrix = np.reshape(dataset.transform[:6], (2, 3))
    frame = np.linalg.inv(matrix[:, :2]) if matrix[0, 1] or matrix[1, 0] else None
    matrix = matrix if frame is None else frame @ matrix
    counts = dataset.width, dataset.height
    axes = [matrix[i, 2] + matrix[i, i] * (np.arange(n) + 0.5) for i, n in enumerate(counts)]
    has_classes = dataset.colorinterp[band - 1].name == "palette"
    return Grid(axes, read, raster.crs_of(dataset) if dataset.crs else None, has_classes, frame)


def _of_variable(label: str, dataset: xr.Dataset, name: str, stored: xr.Variable | None) -> Grid:
    data = dataset.variables[name]
    columns = {
        str(key): v
        for key, v in dataset.variables.items()
        if key != name and v.ndim and set(v.dims) <= set(data.dims)
    }
    # True longitudes and latitudes beside a grid's own axes are no axes of a raster.
    own = {key: v for key, v in columns.items() if v.ndim == 1}
    with warnings.catch_warnings(action="ignore"):
        placement = place(Path(label), dataset, own, data)
    if placement.warnings:
        raise InputError(
            f"{label} has no grid mapping that can be read, so it is unknown where it lies. Open "
            'it with xarray, and pass a DataArray with its system as attrs["crs"].'
        )
    axes = [(columns | placement.converted)[key] for key in placement.axes]
    dims = [dim for axis in axes for dim in axis.dims]
    if len(dims) != 2 or dims[0] == dims[1]:
        raise InputError(
            f"{label} has the dimensions {', '.join(map(str, data.dims))}, but a raster needs one "
            "with the coordinates x or lon, and one with y or lat. Rename them, or put it on such "
            "a grid, as with gdalwarp."
        )
    others = [dim for dim in data.dims if dim not in dims]
    deep = [dim for dim in others if data.sizes[dim] > 1]
    levels = [d for d, v in columns.items() if v.dtype.kind in "iuf" and not is_time(v)]
    if deep[1:] or any(d not in levels for d in deep):
        raise InputError(
            f"{label} also varies along {' and '.join(map(str, deep))}. Pick one map from it, as "
            "with xarray's sel or ncks."
        )

    def read(x: slice, y: slice) -> np.ndarray:
        window = dict(zip(dims, (x, y), strict=True)) | {d: 0 for d in others if d not in deep}
        values = data.isel(window)
        if stored is None:
            values = values.copy(data=valid_values(values))
        else:
            values = masked(values, stored.isel(window))
        for flag in flags_of(data, columns):
            values = unflagged(values, columns[flag].isel(window, missing_dims="ignore"))
        return np.asarray(values.transpose(*dims, *deep).values)

    axes += [columns[str(dim)] for dim in deep]
    has_classes = "flag_values" in data.attrs or data.dtype.kind in "OUST"
    return Grid([axis.values.astype(float) for axis in axes], read, placement.crs, has_classes)
