"""Times as plain numbers: those that the user gave, or for dates the days since 1970, in UTC.

Dates are taken apart here, and pandas knows the calendar. Left to itself, it would guess at the
order of day and month, and might guess differently from one row to the next.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np

from fem_fit.errors import InputError, warn
from fem_fit.support.arrays import Floats, as_floats

EPOCH, DAY = np.datetime64("1970-01-01", "us"), np.timedelta64(1, "D")
ORDERS = ("dmy", "mdy", "ymd")
DAY_AND_FRACTION = "%Y%m%d.%f"  # as CDO writes 20240331.5 for noon
RESOLUTIONS = ("D", "m", "s", "ms", "us")

MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december")  # fmt: skip
_PART = rf"(\d{{1,4}}(?!\d)|(?:{'|'.join(name[:3] for name in MONTHS)})[a-z]*)(?:st|nd|rd|th)?"
_CLOCK = r"(\d\d?)(?:(?:[: ]|(?=\d\d))([0-5]?\d)(?:(?:[: ]|(?=\d\d))([0-5]?\d(?:[.,]\d+)?))?)?"
_ZONE = r"(z|utc|gmt)? ?(?:([-+])(0?\d|1[0-4]):?([0-5]\d)?)?"
_MOMENT = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?{_PART}[-/., ]*{_PART}(?:[-/., ]*{_PART}"
    rf"(?:(?:[t ,_]+|(?<=\d{{4}}):){_CLOCK} ?(?:([ap])\.?m\.?)? ?{_ZONE})?)?\.?"
)
_YEAR, _MM, _DD = r"(?:18|19|20|21)\d\d", "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_PACKED = re.compile(rf"{_YEAR}{_MM}(?:{_DD}(?:(?:[01]\d|2[0-4])(?:[0-5]\d){{0,2}})?)?")
_DOUBTFUL = re.compile(
    rf"\d\d{_MM}{_DD}|{_DD}{_MM}\d\d|[0-3]?\d{_DD}{_YEAR}|{_YEAR}[0-3]\d\d|(?:[1-9]|{_MM})\.{_YEAR}"
)
_FRACTIONAL = re.compile(rf"{_YEAR}{_MM}{_DD}[.,]\d+")
_SEASON = re.compile(rf"({_YEAR}) ?[-/\u2013_] ?((?:\d\d)?\d\d)")
_HOUR = r"(\d\d?)(?::?(\d\d))?"
_INTERVAL = re.compile(
    rf"(.{{6,}}[ tT_]{_HOUR}(:00)?)( - |[-/]| ?\u2013 ?){_HOUR}(?(4)(?<=:\d\d):00)"
)
# The first day of a week or a quarter, and a day of the year, as ISO 8601 counts them.
_COUNTED = re.compile(r"(\d{4})[-/_ ]?(?:w(\d\d?)(?:-?([1-7]))?|q([1-4])|(?<!\d)(\d{3}))(?=$|[t ])")
_LONGEST = 80  # characters of a date


@dataclass(frozen=True)
class Times:
    """Flat, with NaN where a time is missing."""

    values: Floats
    is_dated: bool
    name: str = "time"


class DateError(InputError):
    """About one `cell`, so that a reader of files can name its line."""

    def __init__(self, message: str, cell: str = "") -> None:
        super().__init__(message)
        self.cell = cell


def as_times(given: Any, plain: bool = False) -> Times:
    """From Python's numbers, dates or text. With `plain`, 20240331 is a number like any other."""
    import pandas as pd

    if isinstance(given, Times):
        return given
    array = np.asarray(given).ravel()
    if array.dtype.kind == "M":
        return Times((array.astype("datetime64[us]") - EPOCH) / DAY, True)
    if array.dtype.kind == "m":
        raise InputError("time holds durations. Add their start, or divide them by a unit of time.")
    if is_numeric := array.dtype.kind in "biuf":
        array = as_floats(given, "time").ravel()
    codes, distinct = pd.factorize(array)
    cells = [str(cell).strip().removesuffix(".0") for cell in distinct]
    cells = cells if is_numeric else without_seasons(cells, plain)
    numbers = distinct if is_numeric else pd.to_numeric(np.array(cells, object), errors="coerce")
    if not any(cell and np.isnan(number) for cell, number in zip(cells, numbers, strict=True)):
        if np.isinf(numbers).any():
            raise InputError("A time is infinite. Remove it, or use NaN to skip it.")
        if plain or not are_dates([*filter(None, cells)]):
            return Times(np.r_[numbers, np.nan][codes], False)
    days, filled = np.full(len(cells) + 1, np.nan), np.flatnonzero([*map(bool, cells)])
    days[filled], remark = read_dates([*filter(None, cells)])
    if remark:
        warn(remark)
    return Times(days[codes], True)


def are_dates(numerals: list[str]) -> bool:
    """Whether distinct numbers are dates such as 20240331. It refuses what could be either."""
    some = numerals[:: len(numerals) // 1000 + 1]
    if any(map(_FRACTIONAL.fullmatch, some)) and all(_PACKED.match(cell) for cell in some):
        raise DateError(
            f"Times such as {max(some, key=len)} could be dates with a fraction of a day, or plain "
            f"numbers. Say which, with --time-format {DAY_AND_FRACTION} or --time-format number. "
            "In Python, convert them to dates, or subtract the first from them all.",
            max(some, key=len),
        )
    if sum(bool(_PACKED.fullmatch(cell)) for cell in some) > 0.7 * len(some):
        return True
    if some and all(map(_DOUBTFUL.fullmatch, some)):
        raise DateError(
            f"Times such as {some[0]} could be dates or plain numbers. Say which, with a pattern "
            "such as --time-format %y%m%d, or with --time-format number. In Python, convert them "
            "with pandas.to_datetime, or subtract the first from them all.",
            some[0],
        )
    return False


def without_seasons(cells: list[str], plain: bool) -> list[str]:
    """Distinct `cells`, with the first year of each if all are seasons such as 2005/06.

    They are, if they cannot be months or if `plain` numbers are wanted.
    """
    found = [_SEASON.fullmatch(cell) for cell in cells if cell]
    pairs = [(each[1], each[2]) for each in found if each]
    if len(pairs) < len(found) or not all(str(int(a) + 1).endswith(b) for a, b in pairs):
        return cells
    if plain or any(not 1 <= int(second) <= 12 for _, second in pairs):
        return [cell[:4] for cell in cells]
    if pairs[1:]:
        raise DateError(
            f"Times such as {(cell := max(cells))} could be seasons or months. Add --time-format "
            "number for each season's first year, or --time-format ymd for months. In Python, "
            "give years or dates.",
            cell,
        )
    return cells


def is_date(cell: str) -> bool:
    """Whether it is written as a date or a month, in whatever order, and not as a number."""
    with suppress(DateError):
        if re.fullmatch(r"[\d.,]+", cell) and cell.count(".") != 2:
            return bool(_PACKED.fullmatch(cell))
        parts = _moment(cell)[0]
        return len(parts) == 3 or any(re.fullmatch(_YEAR, part) for part in parts)
    return False


def read_dates(cells: list[str], form: str | None = None) -> tuple[Floats, str]:
    """The days of distinct `cells`, and what the user should know of how they were read.

    `form` is one of `ORDERS` or a pattern of strptime. Without it, the cells must show their order.
    """
    import pandas as pd

    if form == DAY_AND_FRACTION:
        found = [re.fullmatch(r"(\d{5,8})(?:[.,](\d*))?", cell) for cell in cells]
        _refuse(cells, np.array([not each for each in found]), f"does not match {form}.")
        whole = [re.sub(r"(..)(..)$", r"-\1-\2", each[1].zfill(8)) for each in found if each]
        days = as_times(pd.to_datetime(whole, format="%Y-%m-%d", errors="coerce")).values
        _refuse(cells, np.isnan(days), "is no date of the ordinary calendar. Correct it.")
        fractions = np.array([float(f"0.{each[2] or 0}") for each in found if each])
        return days + np.round(fractions * 86400) / 86400, ""
    if form and form not in ORDERS:
        try:
            dates = pd.to_datetime(cells, format=form, utc=True, errors="coerce").tz_localize(None)
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format {form} is no pattern ({error}). Correct it.") from None
        days = as_times(dates).values
        _refuse(cells, np.isnan(days), f"does not match {form}. Correct it, or --time-format.")
        return days, _century(cells, days, ["%y" in form] * len(cells))
    starts = _starts(cells)
    moments = [*map(_moment, starts, cells)]
    parts, clocks, zoned = ([*column] for column in zip(*moments, strict=True))
    if any(zoned):
        problem = f"has no time zone, but {cells[zoned.index(True)]!r} has. Give all or none one."
        _refuse(cells, ~np.array(zoned), problem)
    readings = {}
    for order in [form] if form else ORDERS:
        spelt = [_as_iso(each, order, bool(form)) for each in parts]
        readings[order] = as_times(pd.to_datetime(spelt, format="%Y-%m-%d", errors="coerce")).values
    days = _only_reading(cells, readings) + clocks
    remark = _century(cells, days, [max(map(len, each)) < 4 for each in parts])
    if starts != cells:
        remark += f" Times such as {cells[0]} were taken as intervals, and put at their starts."
    return days, remark.strip()


def _starts(cells: list[str]) -> list[str]:
    """Without the ends of intervals such as 13:00-14:00, which can look like zones."""
    found = [m for cell in cells if len(cell) <= _LONGEST and (m := _INTERVAL.fullmatch(cell))]
    if not found or len(found) < len(cells):
        return cells
    spans = np.array([[60 * int(m[i]) + int(m[i + 1] or 0) for i in (2, 6)] for m in found])
    lengths = np.unique(np.diff(spans) % 1440)
    # No zone is over 12 hours behind, and none moves on with the clock.
    moves_on = np.ptp(spans[:, 0]) > 0 and len(lengths) == 1 and lengths[0] < 720
    moves_on |= len(steps := np.diff(np.unique(spans, axis=0), axis=0)) > 1 and (steps > 0).all()
    are_zones = found[0][5] == "-" and spans[:, 1].max() <= 720 and not moves_on
    return cells if are_zones else [m[1] for m in found]


def _first_day(found: re.Match[str]) -> str:
    year, week, weekday, quarter, day = (int(number or 0) for number in found.groups())
    with suppress(ValueError, OverflowError):
        if found[2]:
            return str(date.fromisocalendar(year, week, weekday or 1))
        first = date(year, 3 * quarter - 2, 1) if quarter else date(year, 1, 1) + timedelta(day - 1)
        if first.year == year:
            return str(first)
    return f"{found[1]}-0-0"  # which is refused as no date


def _moment(cell: str, written: str = "") -> tuple[list[str], float, bool]:
    """The parts of the date, the time of day in UTC, and whether a zone is named.

    A month's name becomes the letter m and its number. Errors show the cell as it was `written`.
    """
    text = re.sub(r"^(q[1-4])[-/_ ]?(\d{4})$", r"\2\1", " ".join(cell.lower().split()))
    if counted := _COUNTED.match(text):
        text = _first_day(counted) + text[counted.end() :]
    text = re.sub(rf"^({_YEAR})(\d\d)(\d\d|$)", r"\1-\2-\3 ", text)
    found = len(text) <= _LONGEST and _MOMENT.fullmatch(" ".join(text.split()).rstrip("-"))
    cell = written or cell
    groups = found.groups("") if found else ("",) * 11
    *parts, hour, minute, second, half, utc, sign, zone_hours, zone_minutes = groups
    if not found or int(hour or 0) > (12 if half else 24):
        raise DateError(
            f"{cell[:60]!r} is neither a number nor a date. Write it as 2024-03-31 12:00, with any "
            "zone as +01:00, or give its pattern, as in --time-format '%d/%m/%Y %H.%M' (in Python, "
            "use pandas.to_datetime). A date and a clock in two columns are --time DATE,CLOCK.",
            cell,
        )
    for i, part in enumerate(parts):
        if part.isalpha():
            parts[i] = f"m{next((n for n, m in enumerate(MONTHS, 1) if m.startswith(part)), 0)}"
    hours = int(hour) % 12 + 12 * (half == "p") if half else int(hour or 0)
    ahead = int(f"{sign}1") * (60 * int(zone_hours or 0) + int(zone_minutes or 0))
    seconds = 60 * (60 * hours + int(minute or 0) - ahead) + float(second.replace(",", ".") or 0)
    return [*filter(None, parts)], seconds / 86400, bool(utc or sign)


def _as_iso(parts: list[str], order: str, is_given: bool) -> str:
    """`order` settles only what the parts leave open. Empty if they make no date in it."""
    if len(parts) == 2:  # a month stands for its first day
        parts = [*sorted(parts, key=len, reverse=True), "1"]
        if len(parts[0]) < 4:
            return ""
    if len(parts[0]) == 4 or (order == "ymd" and is_given and len(parts[2]) < 4):
        order = "ymd"
    elif "m" in (parts[0][0], parts[1][0]):
        order = "mdy" if parts[0][0] == "m" else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) == 2 and year.isdecimal():  # data are from the past, or at most a year ahead
        latest = date.today().year + 1
        year = str(latest - (latest - int(year)) % 100)
    return f"{year}-{month.lstrip('m')}-{day}" if len(year) == 4 else ""


def _only_reading(cells: list[str], readings: dict[str, Floats]) -> Floats:
    """That of the one order in which all the cells are dates."""
    fits = {order: ~np.isnan(days) for order, days in readings.items()}
    kind = f" in the order {next(iter(fits))}" * (len(fits) == 1)
    _refuse(
        cells,
        ~np.any([*fits.values()], axis=0),
        f"is no date of the ordinary calendar{kind}. Correct it, or give the times as numbers.",
    )
    if not (whole := [order for order in fits if fits[order].all()]):
        usual = max(fits, key=lambda order: fits[order].sum())
        problem = f"is not in the order {usual}, as other dates are. Write them all alike."
        _refuse(cells, ~fits[usual], problem)
    days = readings[whole[0]]
    for other in whole[1:]:
        if (differs := readings[other] != days).any():
            both = as_text(as_dates(np.r_[days[differs][0], readings[other][differs][0]]))
            _refuse(
                cells,
                differs,
                f"could be {both[0]} or {both[1]}. Write the year first and in full, or give a "
                f"file's order with --time-format {' or '.join(whole)}. In Python, use "
                'pandas.to_datetime with a format, such as "%d/%m/%Y".',
            )
    return days


def _refuse(cells: list[str], wrong: np.ndarray, problem: str) -> None:
    if wrong.any():
        cell = cells[int(wrong.argmax())]
        raise DateError(f"{cell[:60]!r} {problem}", cell)


def _century(cells: list[str], days: Floats, short: list[bool]) -> str:
    if not any(short):
        return ""
    first = short.index(True)
    return (
        f"The years have two digits, and {cells[first]} was taken as "
        f"{as_text(as_dates(days[[first]]))[0]}. If that is wrong, write the years in full."
    )


def as_dates(days: Floats) -> np.ndarray:
    """To the nearest ten microseconds, which is as much as a float holds of today's dates."""
    return EPOCH + (np.round(np.asarray(days) * 8.64e9) * 10).astype("timedelta64[us]")


def resolution(dates: np.ndarray) -> int:
    """The place among `RESOLUTIONS` of the first that loses nothing of the dates."""
    known = dates[~np.isnat(dates)]
    return next(i for i, u in enumerate(RESOLUTIONS) if (known.astype(f"M8[{u}]") == known).all())


def as_text(times: np.ndarray, finest: int = 0) -> np.ndarray:
    """Numbers or dates as words. Dates all have one form, of at least the `finest` resolution."""
    if times.dtype.kind != "M":
        return np.array([f"{time:.15g}" for time in times], object)
    distinct, rows = np.unique(times, return_inverse=True)
    words = distinct.astype(f"M8[{RESOLUTIONS[max(resolution(distinct), finest)]}]").astype(str)
    return np.array([word.replace("NaT", "").replace("T", " ") for word in words], object)[rows]
