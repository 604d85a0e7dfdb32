"""Random bits that depend only on their 64-bit keys, and so not on the rank that makes them."""

import numpy as np

from fem_fit.support.arrays import Floats

_GOLDEN, _FIRST, _SECOND = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB


def mixed(keys: np.ndarray) -> np.ndarray:
    """One step of the generator SplitMix64."""
    return _stirred(keys + np.uint64(_GOLDEN), (30, _FIRST), (27, _SECOND), (31, 1))


def signs(keys: np.ndarray) -> Floats:
    """1 or -1 for each key."""
    bits = _stirred(keys, (30, _GOLDEN), (30, _FIRST), (30, _SECOND))
    return np.where(bits >> np.uint64(63), 1.0, -1.0)


def _stirred(bits: np.ndarray, *rounds: tuple[int, int]) -> np.ndarray:
    for shift, factor in rounds:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits
