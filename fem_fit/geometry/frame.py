"""Coordinates that are turned, sheared or stretched against the plane's own."""

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.support.arrays import Floats, as_floats

type Frame = tuple[tuple[float, ...], ...]


def as_frame(frame: ArrayLike | None) -> Frame | None:
    """A user's matrix, once it is known to be regular."""
    if frame is None:
        return None
    matrix = as_floats(frame, "frame")
    square = matrix.ndim == 2 and len(matrix) == len(matrix.T) > 1 and np.isfinite(matrix).all()
    # Each row may have a unit of its own.
    if not (square and matrix.any(axis=1).all()) or (
        np.linalg.cond(matrix / np.abs(matrix).max(axis=1, keepdims=True)) > 1e12
    ):
        raise InputError(
            f"frame must be a regular square matrix, not {matrix.tolist()}. Give one row for each "
            "new coordinate, in independent directions."
        )
    return tuple(map(tuple, matrix.tolist()))


def frame_matrix(frame: Frame | None, dim: int) -> Floats | None:
    """For data of `dim` coordinates; None if it changes nothing."""
    if frame is not None and len(frame) != dim:
        raise InputError(f"frame has {len(frame)} rows. Give {dim} rows of {dim} for {dim}D data.")
    return None if frame is None or np.array_equal(frame, np.eye(dim)) else np.array(frame)


def volume_factor(frame: Floats | None) -> float:
    """How many times larger an area or a volume is in the frame."""
    return 1.0 if frame is None else abs(float(np.linalg.det(frame)))
