"""Longitudes and latitudes in degrees, minutes and seconds, or with their hemisphere."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.units import bare
from fem_fit.support.arrays import Floats

_PART = r"\d{1,3}(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"(?P<before>[NSEW])? ?(?P<sign>[-+\u2212])? ?(?P<degrees>{_PART})"
    rf"(?: ?(?:[°º\u02da]|deg|d)|[-:](?=\d))? ?"
    rf"(?:(?<!\d)(?P<minutes>{_PART})(?: ?(?:['\u2032\u2019\xb4]|(?P<m>m))|[-:](?=\d))? ?"
    rf"(?:(?<!\d)(?P<seconds>{_PART}) ?(?:[\"\u2033\u201d]|['\u2032\u2019\xb4]{{2}}|(?(m)s))?)?)?"
    r" ?(?P<after>[NSEWnsew])?"
)
_WHOLE = r"(lon|long|longitude|lat|latitude)[ _]?\(?(?:d|deg|degs|degrees?)?\)?"
_SMALLER = (r"m|min|mins|minutes?", r"s|sec|secs|seconds?")


def letters_by_name(name: str) -> str:
    """The hemispheres, "EW" or "NS", of a column that is named as a longitude or a latitude."""
    whole = re.fullmatch(_WHOLE, name.casefold())
    stem = whole[1] if whole else bare(name)
    return "EW" if stem in LONGITUDES else "NS" if stem in LATITUDES else ""


def is_angle(cell: str) -> bool:
    """Whether it could be an angle, as `12:30` and `3.5W` could."""
    return _ANGLE.fullmatch(cell) is not None


def is_surely_angle(cell: str) -> bool:
    """Whether it could be nothing else: it has a degree sign, or minutes and a hemisphere."""
    if not (found := _ANGLE.fullmatch(cell)):
        return False
    lettered = found["before"] or found["after"]
    return any(sign in cell for sign in "°º\u02da") or bool(found["minutes"] and lettered)


def letters_by_cells(cells: Iterable[str]) -> str | None:
    """Like `letters_by_name`, but empty for angles with no hemisphere, and None for no angles."""
    sure = next(filter(is_surely_angle, cells), None)
    if sure is None or not (found := _ANGLE.fullmatch(sure)):
        return None
    letter = (found["before"] or found["after"] or "-").upper()
    return next((pair for pair in ("EW", "NS") if letter in pair), "")


def to_degrees(cells: pd.Series, letters: str) -> Floats:
    """East and north are positive. NaN for what is no angle, or is in neither of the `letters`."""
    spaced = cells.str.replace(r"\s+", " ", regex=True)
    parts = spaced.str.extract(re.compile(rf"\A{_ANGLE.pattern}\Z")).astype(object)
    whole, minutes, seconds = (
        parts[name].fillna("nan").str.replace(",", ".").to_numpy(float)
        for name in ("degrees", "minutes", "seconds")
    )
    letter = (parts["before"].fillna("") + parts["after"].fillna("")).str.upper()
    size = whole + np.nan_to_num(minutes) / 60 + np.nan_to_num(seconds) / 3600
    # Rounding to the digits shown leaves 60.0 at times. Only the last part may have a fraction.
    wrong = (minutes > 60) | (seconds > 60) | (size > (90 if letters == "NS" else 360))
    wrong |= ((whole % 1 > 0) & (minutes >= 0)) | ((minutes % 1 > 0) & (seconds >= 0))
    wrong |= ~letter.isin(["", *letters]).to_numpy()
    negative = letter.isin(["W", "S"]) | parts["sign"].isin(["-", "\u2212"])
    return np.where(wrong, np.nan, np.where(negative, -size, size))


def smaller_parts(names: Sequence[str], column: int) -> list[int]:
    """The columns `lat_min` and `lat_sec` that go with `lat_deg`."""
    names = [name.casefold() for name in names]
    if not (whole := re.fullmatch(_WHOLE, names[column])):
        return []

    def find(ending: str) -> int | None:
        pattern = re.compile(rf"{whole[1]}[ _]?\(?(?:{ending})\)?")
        return next((i for i, name in enumerate(names) if pattern.fullmatch(name)), None)

    minutes, seconds = map(find, _SMALLER)
    if minutes is None or find("max") is not None:
        return []
    return [minutes] if seconds is None else [minutes, seconds]
