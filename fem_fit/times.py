"""Times as plain numbers: those that the user gave, or for dates the days since 1970, in UTC."""

from typing import Any

import numpy as np

from fem_fit.arrays import Floats, as_floats
from fem_fit.errors import InputError

EPOCH, DAY = np.datetime64("1970-01-01", "us"), np.timedelta64(1, "D")


def as_times(given: Any) -> tuple[Floats, bool]:
    """Flat, with NaN where a time is missing, and whether they are dates."""
    import pandas as pd

    array = np.asarray(given).ravel()
    if array.dtype.kind in "biuf" or pd.api.types.infer_dtype(array) in ("integer", "floating"):
        numbers = as_floats(given, "time").ravel()
        if np.isinf(numbers).any():
            raise InputError("A time is infinite. Remove it, or use NaN to skip it.")
        return numbers, False
    try:
        dates = pd.to_datetime(array, utc=True, format="ISO8601").tz_localize(None)
    except (TypeError, ValueError):
        raise InputError(
            "time must be numbers or dates. Write them as 2024-03-31 12:00, or convert them with "
            "pandas.to_datetime."
        ) from None
    return (dates.to_numpy("datetime64[us]") - EPOCH) / DAY, True


def as_dates(days: Floats) -> np.ndarray:
    """To the nearest ten microseconds, which is as much as a float holds of today's dates."""
    return EPOCH + (np.round(np.asarray(days) * 8.64e9) * 10).astype("timedelta64[us]")
