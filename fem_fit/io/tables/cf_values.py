"""Which numbers of a NetCDF variable are missing, beyond those that xarray masks (CF 2.5.1)."""

import re

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from fem_fit.arrays import Mask


def masked(decoded: xr.Variable, stored: xr.Variable) -> xr.Variable:
    """`decoded`, with NaN where `stored` was never written or is outside its valid range."""
    if decoded.dtype.kind not in "iuf" or stored.dtype.kind not in "iuf":
        return decoded.load()
    values, raw = decoded.values, stored.values
    missing = _unwritten(raw, stored.attrs) | _invalid(raw, values, stored.attrs)
    if missing.any():
        values = np.where(missing, np.nan, values)
    return xr.Variable(decoded.dims, values, decoded.attrs)


def _unwritten(raw: np.ndarray, attributes: dict) -> Mask:
    """Bytes have no default fill value, as all their 256 numbers may be needed."""
    declared = "_FillValue" in attributes and raw.dtype.kind != "f"
    if declared or raw.itemsize == 1:
        return np.zeros(raw.shape, bool)
    return raw == raw.dtype.type(default_fillvals[raw.dtype.str[1:]])


def _invalid(raw: np.ndarray, values: np.ndarray, attributes: dict) -> Mask:
    result = np.zeros(raw.shape, bool)
    limits = [_numbers(attributes.get(key, ())) for key in ("valid_min", "valid_max")]
    if len(both := _numbers(attributes.get("valid_range", ()))) == 2:
        limits = [both[:1], both[1:]]
    packed = bool({"scale_factor", "add_offset"} & set(attributes))
    for limit, sign in zip(limits, (-1, 1), strict=True):
        if len(limit) != 1:
            continue
        if packed and limit.dtype.kind == "f" and raw.dtype.kind != "f":
            # CF asks for packed limits, but limits of the unpacked type are meant as unpacked.
            step = abs(float(attributes.get("scale_factor", 1)))
            result |= sign * (values - limit[0]) > step / 2
            continue
        numbers = raw
        if raw.dtype.kind == "f":  # a float32 of 0.1 is above the float64
            with np.errstate(over="ignore"):
                limit = limit.astype(raw.dtype)
        elif str(attributes.get("_Unsigned")).lower() == "true":
            numbers = raw.astype(f"u{raw.itemsize}")
            limit = limit.astype(numbers.dtype) if limit[0] < 0 else limit
        result |= numbers > limit[0] if sign > 0 else numbers < limit[0]
    return result


def _numbers(attribute: object) -> np.ndarray:
    """Some programs write the limits as text."""
    if not isinstance(attribute, str):
        return np.ravel(attribute)  # type: ignore[call-overload]
    words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", attribute)
    return np.array([int(w) if re.fullmatch(r"[-+]?\d{1,18}", w) else float(w) for w in words])
