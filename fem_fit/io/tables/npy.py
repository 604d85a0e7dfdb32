"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

from pathlib import Path

import numpy as np

from fem_fit.errors import InputError
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.tables.source import Arrays, Source, choose, components


def read(file: Path, layer: str | None) -> Source:
    """One array is a table. Several of one length are its columns."""
    with file.open("rb") as stream:
        if not stream.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise InputError(f"Cannot read {file}: it is no NumPy file. Write it with np.save.")
        stream.seek(0)
        try:
            loaded = np.load(stream, allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                if layer is not None:
                    raise InputError(f"{file} holds one array. Leave out :{layer}")
                return _table(file, loaded)
            if layer is not None:
                return _table(file, loaded[choose(file, layer, list(loaded), "arrays")])
            arrays = {name: array for name, array in loaded.items() if array.size > 1}
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError(
                f"Cannot read {file}: it holds Python objects, which could run code as they load. "
                "Save numbers or strings, as with array.astype(float)."
            ) from None
    if len(arrays) < 2 or len({len(array) for array in arrays.values()}) > 1:
        return _table(file, arrays[choose(file, None, list(arrays), "arrays")])
    names = {name.casefold() for name in arrays}
    has_axes = names & {"x", *LONGITUDES} and names & {"y", *LATITUDES}
    if has_axes and len({array.shape for array in arrays.values()}) == 1:  # as from np.meshgrid
        arrays = {name: array.ravel() for name, array in arrays.items()}
    for name, array in arrays.items():
        _check_upright(f"{file}:{name}", array)
    columns = [column for name, array in arrays.items() for column in components(name, array)]
    return Arrays(columns, len(columns[0][1]))


def _table(file: Path, array: np.ndarray) -> Source:
    if array.dtype.names:
        rows = array.ravel()
        columns = [c for name in array.dtype.names for c in components(name, rows[name])]
        return Arrays(columns, len(rows))
    if array.ndim != 2:
        raise InputError(
            f"{file} holds an array of shape {array.shape}. Save one with a row for each point, "
            "as from np.column_stack([x, y, values])."
        )
    _check_upright(str(file), array)
    source = Arrays((("", column) for column in array.T), len(array))
    source.has_header = False
    return source


def _check_upright(name: str, array: np.ndarray) -> None:
    if np.prod(array.shape[1:]) >= len(array) > 0 and array.ndim > 1:
        raise InputError(
            f"{name} has shape {array.shape}, which is not a row for each point. Save its "
            "transpose; or, for a grid, arrays x, y and values of one shape, as from np.meshgrid."
        )
