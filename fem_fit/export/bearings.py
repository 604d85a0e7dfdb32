"""Angles, from the unit vectors that were fitted in their place."""

import numpy as np

from fem_fit.arrays import Floats


def bearings(vectors: Floats, convention: str) -> Floats:
    """Degrees clockwise from north, from 0 up to 360."""
    east, north = vectors.T * (-1 if convention == "from" else 1)
    return np.degrees(np.arctan2(east, north)) % 360 % 360  # the first rounds -1e-20 up to 360


def bearing_errors(vectors: Floats, errors: Floats) -> Floats:
    """In degrees, to first order. An angle that is not known at all has 360 / sqrt(12)."""
    across = np.linalg.norm(vectors[:, ::-1] * errors, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.minimum(np.degrees(across / np.sum(vectors**2, axis=1)), 360 / np.sqrt(12))


def turn(first: Floats, second: Floats) -> Floats:
    """`first` minus `second`, the shorter way round."""
    return (first - second + 180) % 360 - 180
