"""The times of a NetCDF file (CF 4.4), one variable at a time, so that none spoils another."""

import re
import warnings
from contextlib import suppress

import numpy as np
import xarray as xr

from fem_fit.times import DAY_AND_FRACTION, as_dates, read_dates

# As UDUNITS reads it: an hour needs no minutes, and a zone after the clock needs no sign.
_SINCE = re.compile(
    r"(\w+) +(?:since|after|from) +(-?\d{1,4})(?:-?(\d\d?)(?:-?(\d\d?))?)?"
    r"(?:[t _]+(\d\d?)(?::?(\d\d?)(?::?(\d\d?(?:\.\d+)?))?)?)?"
    r" *(?:z|utc|gmt)? *(?:([-+]|(?<= ))(\d\d?):?(\d\d)?)? *(?:z|utc|gmt)?"
)
_UNITS = {"s|secs?": "seconds", "mins?": "minutes", "h|hrs?": "hours", "d": "days"}


def is_time(variable: xr.Variable) -> bool:
    units = _units(variable)
    return variable.dtype.kind in "iuf" and bool(_SINCE.fullmatch(units) or " as %y" in units)


def dated(variable: xr.Variable) -> xr.Variable:
    """Its numbers as dates. They stay numbers if no calendar has them, as for "months since"."""
    if is_time(variable):
        known = ~np.isnan(variable.values)
        with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
            numbers, which = np.unique(variable.values[known], return_inverse=True)
            found = _decoded(numbers, _units(variable), variable.attrs.get("calendar"))
            dates = np.full(variable.shape, None, found.dtype)
            dates[known] = found[which]
            attributes = {key: each for key, each in variable.attrs.items() if key != "units"}
            return xr.Variable(variable.dims, dates, attributes)
    return variable


def _decoded(numbers: np.ndarray, units: str, calendar: object) -> np.ndarray:
    if not (since := _SINCE.fullmatch(units)):  # CDO's "day as %Y%m%d.%f", or a month or a year
        digits = 2 * len(re.findall("%[md]", units))
        numbers = numbers.astype(float) if digits == 4 else np.floor(numbers.astype(float))
        whole = numbers * 10.0 ** (4 - digits) + {0: 101, 2: 1}.get(digits, 0)
        return as_dates(read_dates([f"{number:.8f}" for number in whole], DAY_AND_FRACTION)[0])
    unit, year, month, day, hour, minute, second, sign, hours, minutes = since.groups("")
    unit = next((name for short, name in _UNITS.items() if re.fullmatch(short, unit)), unit)
    start = f"{year:0>4}-{month or 1:0>2}-{day or 1:0>2} {hour:0>2}:{minute:0>2}:"
    start += f"{float(second or 0):09.6f}"
    start += f"{sign or '+'}{hours:0>2}:{minutes:0>2}" if int(f"0{hours}{minutes}") else ""
    about = {"units": f"{unit} since {start}", "calendar": str(calendar or "standard").lower()}
    return xr.decode_cf(xr.Dataset({"time": ("row", numbers, about)}))["time"].values


def _units(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units", "")).strip().lower()
