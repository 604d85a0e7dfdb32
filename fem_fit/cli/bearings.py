"""--bearing: the direction of a speed, of one component, or all that there is to fit."""

from argparse import Namespace

import numpy as np
import pandas as pd

from fem_fit.errors import InputError
from fem_fit.io.table import Table
from fem_fit.support.arrays import Floats


def check_flags(arguments: Namespace) -> None:
    """An angle alone comes out as it went in, so only vectors need a convention."""
    vector = arguments.speed or arguments.values not in (None, [arguments.bearing])
    if (arguments.speed or arguments.convention) and not arguments.bearing:
        raise InputError("--speed and --convention need a direction. Name it with --bearing.")
    if arguments.bearing and vector and not arguments.convention:
        raise InputError(
            "Give --bearing with --convention: from, as winds are mostly reported, or towards, "
            "as currents are."
        )
    if (arguments.speed and arguments.values) or (arguments.bearing and arguments.directions):
        raise InputError("--speed takes the place of --values, and --bearing that of --directions.")


def unit_vectors(table: Table, column: int, dim: int, convention: str | None) -> Floats:
    """East and north, the way that the flow goes."""
    degrees = table.numbers(column)
    if dim != 2:
        raise InputError("--bearing is for 2D points. In 3D, give --directions or --values.")
    table.refuse(
        np.abs(degrees) > 360,
        "--bearing takes degrees up to 360. Name codes such as 999 with --missing.",
    )
    angles = np.radians(degrees)
    return np.column_stack([np.sin(angles), np.cos(angles)]) * (-1 if convention == "from" else 1)


def as_components(name: str, vectors: Floats) -> pd.DataFrame:
    return pd.DataFrame(vectors, columns=[f"{name}_east", f"{name}_north"])
