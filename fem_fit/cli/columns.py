"""Which columns of a table hold what."""

from argparse import Namespace
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import InputError
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.table import Table

_AXES = ((("x",), ("y",)), (LONGITUDES, LATITUDES), (("easting", "east"), ("northing", "north")))
_FILL_VALUES = (-99999, -9999, -999.25, -999, -99, 999, 9999, 99999)


@dataclass(frozen=True)
class Columns:
    """The arguments of an observation, read from a table."""

    points: pd.DataFrame
    values: pd.DataFrame
    directions: Floats | None
    sigma: Floats | None
    groups: np.ndarray | None
    lines: Ints


def read_columns(arguments: Namespace) -> Columns:
    """The columns that the flags name, and those that are obvious without."""
    table = Table(arguments.file, arguments.decimal, arguments.missing)
    values, directions = (
        [table.find(name) for name in names or ()]
        for names in (arguments.values, arguments.directions)
    )
    speed, bearing = (
        [table.find(name)] if name else [] for name in (arguments.speed, arguments.bearing)
    )
    if (speed or bearing or arguments.convention) and not (bearing and arguments.convention):
        raise InputError(
            "Give --bearing with --convention: from, as winds are mostly reported, or towards, "
            "as currents are."
        )
    if (speed and values) or (bearing and directions):
        raise InputError("--speed takes the place of --values, and --bearing that of --directions.")
    values = values or speed
    coords = [table.find(name) for name in arguments.coords or ()] or _obvious_coords(table, values)
    if len(coords) not in (2, 3):
        raise InputError(f"--coords takes 2 or 3 columns, not {len(coords)}. {table.choices()}")
    groups = [table.find(arguments.groups)] if arguments.groups else []
    errors = [
        name if _is_constant(name, table) else table.find(name) for name in arguments.sigma or ()
    ]
    if not values:
        count = len(coords) if arguments.command == "gradients" and not directions else 1
        values = _left_over(table, [*coords, *directions, *bearing, *groups, *errors], count)
    if len({*coords, *values}) < len(coords) + len(values):
        raise InputError("--coords and --values name a column twice. Give each its own.")
    if len(errors) not in (0, 1, len(values)):
        raise InputError(f"--sigma takes one entry, or one for each of the {len(values)} values.")

    def frame(columns: list[int]) -> pd.DataFrame:
        numbers = np.column_stack([table.numbers(column) for column in columns])
        return pd.DataFrame(numbers, columns=[table.names[column] for column in columns])

    sigma = [
        np.full(len(table.lines), float(e)) if isinstance(e, str) else table.numbers(e)
        for e in errors
    ]
    for column in sigma:
        if (column <= 0).any():
            raise InputError(
                f"{table.path}, line {table.lines[(column <= 0).argmax()]}: sigma is not above 0. "
                "Correct it, or leave the cell empty to skip the row."
            )
    columns = Columns(
        points=frame(coords),
        values=frame(values),
        directions=frame(directions).to_numpy() if directions else None,
        sigma=np.column_stack(sigma) if sigma else None,
        groups=table.text(groups[0]).to_numpy(str) if groups else None,
        lines=table.lines,
    )
    if not bearing:
        return columns
    if len(coords) != 2 or np.any(np.abs(table.numbers(bearing[0])) > 360):
        raise InputError(
            "--bearing takes degrees up to 360, for 2D points. Name codes such as 999 with "
            "--missing."
        )
    angles = np.radians(table.numbers(bearing[0]))
    along = np.column_stack([np.sin(angles), np.cos(angles)])
    along *= -1 if arguments.convention == "from" else 1
    if not speed:
        return replace(columns, directions=along)
    speeds, name = columns.values.to_numpy(), columns.values.columns[0]
    vectors = np.where(speeds == 0, 0, speeds * along)  # a calm has no bearing
    return replace(columns, values=pd.DataFrame(vectors, columns=[f"{name}_east", f"{name}_north"]))


def suspect_codes(columns: Columns) -> list[str]:
    """Warnings of numbers such as -9999 that stand far from all the others in their column."""
    messages = []
    for name, column in pd.concat([columns.points, columns.values], axis=1).items():
        coded = column.isin(_FILL_VALUES) | (column.abs() > 1e29)
        low, high = column[~coded].min(), column[~coded].max()
        for code in column[coded].unique():
            if not low - (high - low) <= code <= high + (high - low):
                messages.append(
                    f"{code:g} in column {name} looks like a code for missing data, but was "
                    f"fitted as a number. To drop those rows, add --missing {code:.17g}"
                )
    return messages


def _obvious_coords(table: Table, values: list[int]) -> list[int]:
    if not table.has_header and len(table.names) == 3:
        return [0, 1]
    names = [name.casefold() for name in table.names]
    found = [
        [[i for i, name in enumerate(names) if name in spellings] for spellings in pair]
        for pair in _AXES
    ]
    pairs = [[*x, *y] for x, y in found if x and y]
    third = "z" in names and values and names.index("z") not in values
    if len(pairs) != 1 or len(pairs[0]) != 2 or third:
        raise InputError(f"Name the coordinates in {table.path} with --coords. {table.choices()}")
    return pairs[0]


def _left_over(table: Table, taken: list[int | str], count: int) -> list[int]:
    left = [i for i in range(len(table.names)) if i not in taken and table.is_numeric(i)]
    if len(left) != count:
        raise InputError(f"Name the data in {table.path} with --values. {table.choices()}")
    return left


def _is_constant(text: str, table: Table) -> bool:
    """In --sigma a number is a standard error; a column with no name is `column_4`."""
    try:
        float(text)
    except ValueError:
        return False
    if not table.has_header and text.isdecimal() and 1 <= int(text) <= len(table.names):
        raise InputError(
            f"--sigma {text} could be a column or a standard error. Write column_{text} or {text}.0"
        )
    return text not in table.names
