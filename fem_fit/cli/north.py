"""--north: vectors that came against other axes than those of the coordinates."""

import re
import warnings
from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from fem_fit.arguments.charting import CrsLike, is_degrees, is_rotated
from fem_fit.arguments.sources import located
from fem_fit.cli.columns import Columns
from fem_fit.errors import InputError, warn
from fem_fit.export.bearings import rotations, turned
from fem_fit.export.naming import NORTH, distinct
from fem_fit.io.systems import UNKNOWN, is_local
from fem_fit.io.tables import locate, reader_of
from fem_fit.observations import Observation
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm

_COMPASS = re.compile(r".*(?<!grid_)east(ward)?.*\n.*(?<!grid_)north(ward)?.*")
_NOTICED = np.sin(np.radians(5))  # more than within any zone of UTM


def along_axes(
    comm: Comm, columns: Columns, arguments: Namespace, observation: Observation, crs: CrsLike
) -> tuple[Columns, dict[str, str]]:
    """With its vectors along the axes of the fit, and the summary's row on that. Collective."""
    names, flag = list(columns.values), arguments.north
    if arguments.command != "values" or (columns.directions is None and len(names) not in (2, 3)):
        if flag:
            raise InputError("--north is for vectors, bearings and directions. Leave it out.")
        return columns, {}
    along, is_sure = _measured_along(columns, arguments)
    if not (along or flag):
        return columns, {}
    # This spares the fit its own warning of components that are named eastward.
    noted = {names[0]: columns.attributes.get(names[0], {}) | {"along": along}}
    columns, pair = replace(columns, attributes=columns.attributes | noted), " and ".join(names[:2])
    system = _system(comm, arguments, observation, crs)
    is_true = is_degrees(system) and not is_rotated(system)
    if flag == "true" and not system:
        raise InputError("Without a system, it is unknown where true north is. Give --crs.")
    if flag == "grid" and is_true and not along:
        raise InputError(
            "No grid is known here but that of longitude and latitude. Leave --north out."
        )
    if not system or (along != NORTH and not is_true):  # the positions are the grid's own
        return columns, {}
    if along == UNKNOWN:
        warn(
            f"{pair} lie along the axes of a curved grid that has no grid mapping, but were fitted "
            "as east and north. Turn them first, or give --north true if they have been turned."
        )
        return columns, {}
    rotation = rotations(columns.points.to_numpy(), system, along)
    if not comm.allreduce(np.sum(np.abs(rotation - np.eye(2)) > (1e-6 if is_sure else _NOTICED))):
        return columns, {}
    if not is_sure:
        warn(
            f"{pair} were fitted along the map's axes, which do not point east and north. If they "
            "are true east and north, add --north true; if not, --north grid."
        )
        return columns, {}
    way = "true north to the map's axes" if along == NORTH else "the grid's axes to true north"
    if columns.directions is not None:
        columns = replace(columns, directions=turned(rotation, columns.directions))
    else:
        columns = _with_turned_vectors(comm, columns, rotation, along)
    return columns, {"turned": f"from {way}"}


def _measured_along(columns: Columns, arguments: Namespace) -> tuple[str, bool]:
    """`NORTH`, a grid's system, or "" for the coordinates' own axes; and whether that is sure."""
    about = {name: columns.attributes.get(name, {}) for name in list(columns.values)[:2]}
    grids = [own.get("along", "") for own in about.values()]
    grid = grids[0] if grids[1:] == grids[:1] else ""
    if arguments.north == "true" or (arguments.bearing and not arguments.north):
        return NORTH, True
    words = "\n".join(f"{name} {own.get('standard_name', '')}" for name, own in about.items())
    if arguments.north or grid or not (found := _COMPASS.fullmatch(words.lower())):
        return grid, True
    return NORTH, all(found.groups())


def _system(comm: Comm, arguments: Namespace, observation: Observation, crs: CrsLike) -> str | None:
    """That of the fit to come, if it is on the globe. Only a GIS file can lend a domain's."""
    lends = arguments.domain and reader_of(locate(arguments.domain)[0]) == "gis"
    with warnings.catch_warnings(action="ignore"):  # the fit gives them
        system = located([observation], arguments.domain if lends else None, crs, comm)[1]
    return None if not system or is_local(system) else system


def _with_turned_vectors(comm: Comm, columns: Columns, rotation: Floats, along: str) -> Columns:
    """Under new names. The attributes of the old ones say how to turn the results back."""
    names, sigma, attributes = list(columns.values), columns.sigma, dict(columns.attributes)
    if sigma is not None and sigma.shape[1] > 1:
        if comm.allreduce(np.sum(np.abs(sigma[:, 0] - sigma[:, 1]) > 0)):
            warn("Turning vectors with unequal sigmas correlates their errors, which is ignored.")
        sigma = turned(rotation, sigma, are_errors=True)
    stems = (re.sub(r"_(east|north)$", "", name) for name in names)
    wanted = map(
        "_".join, zip(stems, ("x", "y") if along == NORTH else ("east", "north"), strict=False)
    )
    fitted = distinct([*columns.points, *names, *wanted])[-2:]
    for name, new in zip(names, fitted, strict=False):
        own = attributes.get(name, {})
        attributes[name] = own | {"along": along, "fitted_as": new}
        attributes[new] = {key: text for key, text in own.items() if key == "units"}
    values = pd.DataFrame(
        turned(rotation, columns.values.to_numpy()), columns=[*fitted, *names[2:]]
    )
    return replace(columns, values=values, sigma=sigma, attributes=attributes)
