"""Rasters that GDAL reads, with a row for the centre of each pixel."""

import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from fem_fit.dependencies import require
from fem_fit.errors import FitError, InputError
from fem_fit.io.systems import is_local
from fem_fit.io.tables.geometry import axis_names, beside
from fem_fit.io.tables.raster_checks import check_length, words_in_grid
from fem_fit.io.tables.source import MAX_ROWS, Source, choose
from fem_fit.support.arrays import described

_OPTIONS = {
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
    "GXF_DATATYPE": "Float64",
    # Without these three, GDAL fills the lost end of a file with zeros or with grey.
    "GDAL_ONE_BIG_READ": "NO",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
}
_SURFER_BLANK = 1.7014e38  # and all above it


def read(file: Path, layer: str | None) -> Source:
    """`layer` names a band, or one of the rasters in a container such as HDF5."""
    with opened(file, layer) as (dataset, band):
        return _pixels(file, dataset, band)


@contextmanager
def opened(file: Path, layer: str | None) -> Iterator[tuple[Any, str | None]]:
    """The raster that `layer` is in, and `layer` again if it is one of its bands."""
    with _opened(file) as outer:
        inner = {_name_within(name): name for name in outer.subdatasets}
        bands = (None, *_bands(outer), *map(str, outer.indexes))
        if outer.count and (outer.driver != "GPKG" or layer in bands):
            yield outer, layer
            return
        if outer.count:  # GDAL does not list a GeoPackage's only raster
            inner = {str(layer): f"GPKG:{file}:{layer}"}
    ends = [name for name in inner if name.rpartition("/")[2] == layer]  # without its groups
    layer = ends[0] if len(ends) == 1 and layer not in inner else layer and layer.strip("/")
    with _opened(inner[choose(file, layer, list(inner), "rasters")]) as dataset:
        yield dataset, None


def _name_within(subdataset: str) -> str:
    """GDAL names it as in HDF5:"a.h5"://day/temp."""
    return subdataset.rpartition(":")[2].strip('/"')


def read_text(file: Path, text: bytes) -> Source:
    """A grid that had to be unpacked or decoded first, which GDAL does not do."""
    plain = file.with_suffix("") if file.suffix.lower() in (".gz", ".bz2", ".xz") else file
    with TemporaryDirectory() as folder:
        (copy := Path(folder, plain.name)).write_bytes(text)
        if (system := plain.with_suffix(".prj")).is_file():
            shutil.copy(system, folder)
        try:
            return read(copy, None)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(file))) from None


def opens(file: Path) -> bool:
    """Whether GDAL is installed, and takes the file for a raster."""
    try:
        with _opened(file) as dataset:
            return dataset.driver != "XYZ"  # which is a table
    except (FitError, OSError):
        return False


@contextmanager
def _opened(name: Path | str) -> Iterator[Any]:
    rasterio = require("rasterio", "Reading a raster", "geotiff")
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(**_OPTIONS),
        rasterio.open(name) as dataset,
    ):
        try:
            yield dataset
        except rasterio.errors.RasterioIOError as error:
            raise OSError(str(error.__cause__ or error)) from error


def _pixels(file: Path, dataset: Any, layer: str | None) -> Source:
    bands = bands_of(file, dataset, layer)
    if (count := dataset.width * dataset.height * len(bands)) > MAX_ROWS:
        raise InputError(
            f"{file} has {count:,} values, and the limit is {MAX_ROWS:,}. Cut out a region first, "
            "as with gdal_translate -projwin" + (f", or name one band: {file}:1" * (len(bands) > 1))
        )
    unplaced = dataset.transform.is_identity
    if unplaced and (dataset.gcps[0] or dataset.rpcs or dataset.tags(ns="GEOLOCATION")):
        raise InputError(
            f"{file} is placed by control points, not on a grid. Put it on one with gdalwarp."
        )
    pixels, whole = reader(file, dataset), (slice(0, dataset.height), slice(0, dataset.width))
    columns = [(name, pixels(band, *whole).ravel()) for name, band in bands.items()]
    across, down = np.arange(dataset.width) + 0.5, np.arange(dataset.height)[:, None] + 0.5
    a, b, c, d, e, f = dataset.transform[:6]
    positions = np.stack([a * across + b * down + c, d * across + e * down + f], axis=-1)
    crs = crs_of(dataset) if dataset.crs and not unplaced else None
    source = beside(axis_names(crs), positions.reshape(-1, 2), columns)
    source.crs, source.row_word = crs, "pixel"
    source.attributes = {name: _attributes(dataset, band) for name, band in bands.items()}
    if unplaced:
        source.warnings += (
            f"{file} does not say where it lies, so x and y count pixels from its top left. If "
            "it has a world file or a header, put that beside it.",
        )
    if any(dataset.colorinterp[band - 1].name == "palette" for band in bands.values()):
        source.warnings += (f"The numbers of {file} stand for the colours of a palette.",)
    return source


def bands_of(file: Path, dataset: Any, layer: str | None) -> dict[str, int]:
    """All of them, or the one whose name or number is `layer`."""
    bands = _bands(dataset)
    if layer is None:
        return bands
    layer = next((name for name, band in bands.items() if str(band) == layer), layer)
    return {(name := choose(file, layer, list(bands), "bands")): bands[name]}


def _bands(dataset: Any) -> dict[str, int]:
    """The name and the number of each, but for a mask."""
    numbers = [i for i in dataset.indexes if dataset.colorinterp[i - 1].name != "alpha"]
    names = [dataset.tags(i).get("GRIB_ELEMENT") or dataset.descriptions[i - 1] for i in numbers]
    if all(names) and len(set(names)) == len(names):
        return dict(zip(names, numbers, strict=True))
    return {f"band_{i}" if len(numbers) > 1 else "value": i for i in numbers}


def reader(file: Path, dataset: Any) -> Callable[[int, slice, slice], np.ndarray]:
    """What gives rows and columns of a band, unpacked and with NaN for all that marks no data.

    Single precision stays, so that --missing finds its codes.
    """
    check_length(file, dataset)
    down, across = np.divmod(words_in_grid(file, dataset), dataset.width)
    # GDAL takes an alpha band for the mask only if it is unsigned, and the last of two or four.
    alphas = [i for i in dataset.indexes if dataset.colorinterp[i - 1].name == "alpha"]

    def pixels(band: int, y: slice, x: slice) -> np.ndarray:
        window = (y.start, y.stop), (x.start, x.stop)
        stored = dataset.read(band, masked=True, window=window)
        scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
        packed = (scale, offset) != (1, 0)
        values = stored.astype(float if packed or stored.dtype.kind in "iu" else stored.dtype)
        values = values.filled(np.nan)
        for alpha in alphas:
            values[~(dataset.read(alpha, window=window) > 0)] = np.nan
        if dataset.driver in ("GSAG", "GSBG", "GS7BG"):
            values[values >= _SURFER_BLANK] = np.nan
        words = (across >= x.start) & (across < x.stop) & (down >= y.start) & (down < y.stop)
        values[down[words] - y.start, across[words] - x.start] = np.nan
        return values * scale + offset if packed else values

    return pixels


def _attributes(dataset: Any, band: int) -> dict[str, str]:
    tags = dataset.tags(band)
    units = dataset.units[band - 1] or tags.get("GRIB_UNIT", "").strip("[]-")
    if dataset.driver == "GRIB" and units == "C":  # GDAL's word for what it made of kelvins
        units = "degC"
    return described({"long_name": tags.get("GRIB_COMMENT")} | tags | {"units": units})


def crs_of(dataset: Any) -> str | None:
    """A local system places nothing on the globe."""
    text = dataset.crs.to_wkt(version="WKT2_2019")
    return None if is_local(text) else text
