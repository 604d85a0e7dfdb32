"""The arrays that users pass for data at points, converted and checked."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError, RowError
from fem_fit.support.arrays import Floats, as_floats

BORROWED_FROM = 10_000_000  # rows


def borrowed(given: ArrayLike, convert: Callable[[ArrayLike], Floats]) -> Floats:
    """A copy, unless the array is huge and usable as it is. It is never written to."""
    usable = type(given) is np.ndarray and given.dtype == np.float64 and given.flags.c_contiguous
    return (
        np.asarray(given)
        if usable and len(np.atleast_1d(given)) >= BORROWED_FROM
        else convert(given)
    )


def check_order(arguments: dict[str, object]) -> None:
    """Rows are paired by position, where a pandas user may expect them to be paired by label."""
    labelled = [(name, index) for name, a in arguments.items() if (index := _labels(a)) is not None]
    for (first, ours), (second, theirs) in combinations(labelled, 2):
        comparable = len(ours) == len(theirs) and not ours.equals(theirs)
        if comparable and ours.isin(theirs).all() and theirs.isin(ours).all():
            raise InputError(
                f"{first} and {second} have the same index in different orders. Sort both alike, "
                "or pair them by position with .to_numpy()."
            )


def _labels(data: Any) -> Any:
    """The index of the rows of a pandas or xarray object."""
    if isinstance(getattr(data, "dims", None), tuple) and data.dims:
        return getattr(data, "indexes", {}).get(data.dims[0])
    index = getattr(data, "index", None)
    return index if hasattr(index, "isin") else None


def refuse(bad: np.ndarray, problem: str, remedy: str) -> None:
    if bad.any():
        rows = np.unique(np.nonzero(np.atleast_1d(bad))[0])
        more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
        raise RowError(f"{problem} in {{}}{more}. {remedy}", f"row {rows[0]}", [int(rows[0])])


def weights_from(sigma: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    """1 / sigma^2, in a shape that broadcasts against data of `shape`."""
    errors = as_floats(1.0 if sigma is None else sigma, "sigma")
    if errors.shape == shape[:1]:
        if errors.shape == shape[1:2] and np.ptp(errors) > 0:
            raise InputError(
                f"sigma of shape {errors.shape} could be one number a point or one a component. "
                f"Give it the shape {(len(errors), 1)} or {(1, len(errors))}."
            )
        errors = errors.reshape(shape[:1] + (1,) * len(shape[1:]))
    try:
        np.broadcast_to(errors, shape)
    except ValueError:
        raise InputError(
            f"sigma has shape {errors.shape} but the data have shape {shape}. "
            "Give one number, one for each point, one for each component, or one for each datum."
        ) from None
    refuse(
        (errors <= 0) | np.isinf(errors),
        "sigma is not a positive, finite number",
        "Correct it; data without error go in an observation of their own, with exact=True.",
    )
    return errors**-2.0


def collapsed(weights: Floats) -> Floats:
    """One weight for all components where they agree, so that they can share a factorisation."""
    if not any(weights.strides[:2]):  # one sigma for all takes no memory
        return weights[:, :1]
    first = weights[:, :1]
    same = np.array_equal(weights, np.broadcast_to(first, weights.shape), equal_nan=True)
    return np.ascontiguousarray(first if same else weights)


def unit_vectors(directions: ArrayLike, shape: tuple[int, ...]) -> Floats:
    vectors = as_floats(directions, "directions")
    if vectors.shape not in (shape, shape[1:]):
        raise InputError(
            f"directions has shape {vectors.shape} but points has shape {shape}. "
            "Give one direction for each point, or one for all."
        )
    vectors = np.broadcast_to(vectors, shape)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    refuse((lengths == 0) | np.isinf(lengths), "The direction is zero or infinite", "Remove it.")
    return vectors / lengths
