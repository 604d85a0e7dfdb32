"""NetCDF's ragged arrays (CF 9.3): a station's own values are repeated for its readings."""

from pathlib import Path

import numpy as np
import xarray as xr

from fem_fit.errors import InputError


def flattened(file: Path, stored: xr.Dataset, layer: str | None) -> xr.Dataset:
    """With an attribute `of_instance` on the variables that were repeated.

    Profiles at stations are ragged twice, and are flattened from the stations down.
    """
    links = {}  # by their variables: the dimension of the instances, and that of their rows
    for name, v in stored.variables.items():
        if v.ndim == 1 and (rows := v.attrs.get("sample_dimension")) in stored.dims:
            links[name] = v.dims[0], rows
        elif v.ndim == 1 and (instances := v.attrs.get("instance_dimension")) in stored.dims:
            links[name] = instances, v.dims[0]
    named = [v.dims for name, v in stored.variables.items() if str(name).lower() == layer]
    for name, (instances, rows) in sorted(links.items(), key=lambda link: _depth(link[1], links)):
        if any(instances in dims for dims in named):
            break
        if [link[0] for link in links.values()].count(instances) > 1:
            raise InputError(
                f"{file} has ragged arrays of several lengths for each {instances}, which cannot "
                "be paired. Keep the variables of one length, or save them as CSV."
            )
        link, count = stored.variables[name], stored.sizes[rows]
        numbers = np.nan_to_num(link.values, nan=-1).astype(np.int64)
        numbers[link.values == link.attrs.get("_FillValue")] = -1
        if "sample_dimension" in link.attrs:
            if (numbers := np.maximum(numbers, 0)).sum() > count:
                raise InputError(f"In {file}, {name} counts more rows than there are. Correct it.")
            numbers = np.repeat(np.arange(len(numbers)), numbers)
        kept = np.flatnonzero((numbers >= 0) & (numbers < stored.sizes[instances]))
        stored = stored.drop_vars([name]).isel({rows: kept if len(kept) < count else slice(None)})
        for variable in (v for v in stored.variables.values() if instances in v.dims):
            variable.load().attrs["of_instance"] = "yes"
        stored = stored.isel({instances: xr.Variable([rows], numbers[kept])}, missing_dims="ignore")
    return stored


def _depth(link: tuple, links: dict) -> bool:
    """Whether its instances are themselves the rows of another."""
    return any(link[0] == rows for _, rows in links.values())
