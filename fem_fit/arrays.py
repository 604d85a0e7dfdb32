"""Array types, and the conversion of what users pass into them."""

from collections.abc import Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_fit.errors import InputError

type Floats = NDArray[np.float64]
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]


def as_floats(data: ArrayLike, name: str) -> Floats:
    """A float64 copy of `data`, with NaN for masked entries."""
    try:
        if np.iscomplexobj(data):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(data):
            return np.ma.filled(np.ma.array(data, dtype=np.float64, copy=True), np.nan)
        if np.asarray(data).dtype.kind in "mM":
            raise TypeError("they are dates or durations")
        return np.array(data, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a regular array of real numbers ({error}).") from None


def as_points(points: ArrayLike, dim: int) -> tuple[Floats, tuple[int, ...]]:
    """Query points of shape (..., dim) as (n, dim), and the leading shape to give back."""
    array = as_floats(points, "points")
    if array.shape == (0,):
        array = array.reshape(0, dim)
    if array.shape[-1:] != (dim,):
        raise InputError(
            f"The fit is in {dim}D, but the points have shape {array.shape}. "
            f"Pass one row of {dim} coordinates for each point."
        )
    return array.reshape(-1, dim), array.shape[:-1]


def is_count(value: object, least: int = 1) -> bool:
    """Whether `value` is a whole number of at least `least`."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_positive(value: object) -> bool:
    """Whether `value` is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def chunks(count: int, row_size: int) -> Iterator[slice]:
    """Slices of `count` rows of `row_size` numbers, small enough to stay in the cache."""
    step = max(16, 2**18 // row_size)
    return (slice(start, start + step) for start in range(0, count, step))


def grid_nodes(axes: list[Floats]) -> Floats:
    """All nodes of a tensor grid, last axis fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def distinct_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Where each distinct row first occurs, and which of them each row is. Faster than unique."""
    order = np.lexsort(rows.T[::-1])
    starts = np.ones(len(rows), bool)
    starts[1:] = np.any(np.diff(rows[order], axis=0), axis=1)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(starts) - 1
    return order[starts], numbers
