"""Which numbers of a NetCDF variable are missing, beyond those that xarray masks (CF 2.5.1)."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr
from netCDF4 import default_fillvals

from fem_fit.support.arrays import Mask, within_range

_BAD = re.compile(r"(^|_)(bad|fail(ed)?|invalid|rejected|nonfunctional|outside_valid_range)(_|$)")
_MENDED = re.compile(r"(^|_)(no|not|replaced|corrected|interpolated)(_|$)")


def masked(decoded: xr.Variable, stored: xr.Variable) -> xr.Variable:
    """`decoded`, with NaN where `stored` was never written or is outside its valid range."""
    if decoded.dtype.kind not in "iuf" or stored.dtype.kind not in "iuf":
        return decoded.load()
    values = within_range(decoded.values, stored.values, stored.attrs)
    if (unwritten := _unwritten(stored.values, stored.attrs)).any():
        values = np.where(unwritten, np.nan, values)
    return xr.Variable(decoded.dims, values, decoded.attrs)


def flags_of(variable: xr.Variable, others: Mapping[str, xr.Variable]) -> list[str]:
    """The quality flags that it declares (CF 3.4 and 3.5)."""
    names = str(variable.attrs.get("ancillary_variables", "")).split()
    found = (name for name in names if name in others and "flag_meanings" in others[name].attrs)
    return [name for name in found if set(others[name].dims) <= set(variable.dims)]


def unflagged(variable: xr.Variable, flag: xr.Variable) -> xr.Variable:
    """With NaN where the flag has a meaning such as `bad_data` or `fail`."""
    meanings = str(flag.attrs["flag_meanings"]).lower().split()
    masks = np.ravel(flag.attrs.get("flag_masks", [-1] * len(meanings)))
    codes = np.ravel(flag.attrs.get("flag_values", masks))
    if any(each.dtype.kind not in "iuf" for each in (variable, flag, masks, codes)):
        return variable
    bits, bad = np.nan_to_num(flag.values).astype(np.int64), np.zeros(flag.shape, bool)
    for meaning, mask, code in zip(meanings, masks, codes, strict=False):
        if _BAD.search(meaning) and not _MENDED.search(meaning):
            bad |= (bits & int(mask) == int(code)) & ~np.isnan(flag.values)
    return variable.where(~xr.Variable(flag.dims, bad)) if bad.any() else variable


def _unwritten(raw: np.ndarray, attributes: dict) -> Mask:
    """Bytes have no default fill value, as all their 256 numbers may be needed."""
    declared = "_FillValue" in attributes and raw.dtype.kind != "f"
    if declared or raw.itemsize == 1:
        return np.zeros(raw.shape, bool)
    return raw == raw.dtype.type(default_fillvals[raw.dtype.str[1:]])
