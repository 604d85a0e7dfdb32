"""Which times of a series are written."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from fem_fit.errors import InputError
from fem_fit.io.levels import as_range
from fem_fit.spaces.timeline import Timeline
from fem_fit.support.arrays import Floats
from fem_fit.times import as_dates, as_times

MOST_FRAMES = 100_000
_DAYS = {
    "s|sec|second": 1 / 86400,
    "min|minute": 1 / 1440,
    "h|hour": 1 / 24,
    "|d|day": 1,
    "w|week": 7,
}
_MONTHS = {"mo|month": 1, "y|year": 12}


def chosen_times(timeline: Timeline | None, wanted: Any) -> Floats | None:
    """Ascending, or None for a fit that is no series.

    `wanted` is None for all the frames, or times, or a slice. As text, it is a list with commas, in
    which FIRST..LAST stands for the frames between the two, and FIRST..LAST@STEP for equal steps.
    """
    if not timeline:
        if wanted is not None:
            raise InputError("This fit has no times to pick from. Leave `times` (--times) out.")
        return None
    if isinstance(wanted, str):
        parts = [as_range(text) or text for text in wanted.split(",")]
    else:
        parts = [slice(None) if wanted is None else wanted]
    each = (_range(timeline, p) if isinstance(p, slice) else timeline.queried(p) for p in parts)
    times = np.concatenate([*each])
    if not len(times) or np.isnan(times).any():
        raise InputError(
            f"`times` (--times) picks no frame, or has a blank. The frames run from "
            f"{' to '.join(map(timeline.named, timeline.span))}: name times or a range among them."
        )
    return times[np.unique(timeline.shown(times), return_index=True)[1]]


def check_room(path: Path, times: Floats | None) -> None:
    """Refuse a format that holds one map, if there are several."""
    if times is not None and len(times) > 1 and path.suffix.lower() in (".vtu", ".pvtu", ".vtp"):
        raise InputError(
            f"{path} holds one map, and the series has {len(times):,}. Write "
            f"{path.with_suffix('.pvd')} or .xdmf, or pick one time with `times` (--times)."
        )


def _range(timeline: Timeline, wanted: slice) -> Floats:
    """Both ends belong to it."""
    first, last = (
        end if given is None else float(timeline.queried(given)[0])
        for given, end in zip((wanted.start, wanted.stop), timeline.span, strict=True)
    )
    last += timeline.slack
    if wanted.step is None:
        times = timeline.usual_times
        return times[(times >= first - timeline.slack) & (times <= last)]
    size, in_months = _step(wanted.step, timeline.is_dated)
    count = int((last - first) // (size * (28 if in_months else 1))) + 1
    if count > MOST_FRAMES:
        raise InputError(f"That step gives {count:,} frames. Take a longer one, or less time.")
    times = np.asarray(first + size * np.arange(count), float)
    if in_months:
        import pandas as pd

        start = pd.Timestamp(as_dates(np.array([first]))[0])
        months = [start + pd.DateOffset(months=int(size) * i) for i in range(count)]
        times = as_times(pd.DatetimeIndex(months)).values
    return times[times <= last]


def _step(given: Any, is_dated: bool) -> tuple[float, bool]:
    """Its size in the units of the times, or else in months."""
    if isinstance(given, timedelta | np.timedelta64) and is_dated:
        given = np.timedelta64(given) / np.timedelta64(1, "D")
    found = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)? ?([a-z]*)", str(given).lower())
    if found and (size := float(found[1] or 1)) and (is_dated or not found[2]):
        for names, factor in (_DAYS | _MONTHS).items():
            is_whole = names in _DAYS or not size * factor % 1
            if is_whole and found[2] in (*names.split("|"), f"{names.rpartition('|')[2]}s"):
                return size * factor, names in _MONTHS
    units = " of days, or one such as 30min, 6h, 2w, 1mo or 1y" * is_dated
    raise InputError(f"The step {given} is not understood. Give a positive number{units}.")
