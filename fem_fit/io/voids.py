"""Numbers such as -9999 that stand for no data, though nothing declares them."""

import numpy as np

_CODES = (-999999, -99999, -32768, -32767, -9999.9, -9999, -999.99, -999.9, -999.25, -999, -99,
    999, 9999, 32767, 65535, 99999)  # fmt: skip


def survey(values: np.ndarray) -> np.ndarray:
    """The usual codes among `values`, and the least and the greatest of the other numbers.

    Surveys of the parts of an array, put end to end, can stand for all of it.
    """
    values = values[np.isfinite(values)]
    coded = _is_code(values)
    rest = values[~coded]
    return np.r_[np.unique(values[coded]), [rest.min(), rest.max()] if len(rest) else []]


def void_codes(values: np.ndarray) -> list[float]:
    """The usual codes that lie far from the other numbers. A long one is seldom there by chance."""
    found = survey(values)
    codes, rest = found[_is_code(found)], found[~_is_code(found)]
    if not len(rest):
        return codes.tolist()
    margins = np.ptp(rest) * np.where(codes < -1000, 0.1, 1)
    return codes[(codes < rest.min() - margins) | (codes > rest.max() + margins)].tolist()


def _is_code(values: np.ndarray) -> np.ndarray:
    single = np.array(_CODES, np.float32).tolist()  # in which -999.9 is another number
    return np.isin(values, [*_CODES, *single]) | (np.abs(values) > 1e29)
