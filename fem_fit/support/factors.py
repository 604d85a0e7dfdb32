"""The levels of a factor: their names, and codes that index them. A code of NaN is missing."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from fem_fit.support.arrays import Floats


def label(level: object) -> str:
    """A class has one name, be it stored as 3, 3.0 or "3"."""
    if isinstance(level, Real) and not isinstance(level, bool) and float(level).is_integer():
        return str(int(level))  # type: ignore[call-overload]
    return level.decode() if isinstance(level, bytes) else str(level)


def as_levels(cells: np.ndarray) -> tuple[Floats, tuple[str, ...]]:
    """Each cell's index among the sorted distinct ones, and the names of those."""
    import pandas as pd

    codes, found = pd.factorize(cells.ravel(), sort=True)
    levels = tuple(map(label, found.tolist()))
    return np.where(codes < 0, np.nan, codes).reshape(cells.shape), levels


def recoded(codes: Floats, own: Sequence[str], levels: Sequence[str]) -> Floats:
    """From indices into `own` to indices into `levels`, with -1 for a level that those lack."""
    index = {level: i for i, level in enumerate(levels)}
    table = np.array([*(index.get(level, -1) for level in own), np.nan])
    return table[np.nan_to_num(codes, nan=-1).astype(int)]
