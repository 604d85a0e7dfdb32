"""Which columns of a table hold what."""

from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import InputError
from fem_fit.io.shapes import LATITUDES, LONGITUDES
from fem_fit.io.table import Table, bare
from fem_fit.io.tables.source import Source

_AXES = ((("x",), ("y",)), (LONGITUDES, LATITUDES), (("easting", "east"), ("northing", "north")))


@dataclass(frozen=True)
class Columns:
    """The arguments of an observation, read from a table."""

    points: pd.DataFrame
    values: pd.DataFrame
    directions: Floats | None
    sigma: Floats | None
    groups: np.ndarray | None
    lines: Ints
    crs: str | None = None  # of the points, if the file names one
    filtered: int = 0  # rows that --where removed
    comments: int = 0  # lines skipped between the rows
    warnings: tuple[str, ...] = ()  # of the file's other columns


def open_table(arguments: Namespace, path: Path, source: Source | None = None) -> tuple[Table, int]:
    """The rows that --where keeps, and how many it removes."""
    table = Table(path, arguments.decimal, arguments.missing, source)
    count = table.count()
    for condition in arguments.where:
        table = table.where(condition)
    return table, count - table.count()


def read_columns(arguments: Namespace, source: Source | None = None) -> Columns:
    """The columns that the flags name, and those that are obvious without.

    Collective if the ranks share a `source` of the file.
    """
    table, filtered = open_table(arguments, arguments.file, source)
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
    coords = [table.find(name) for name in arguments.coords or ()] or obvious_coords(table, values)
    if len(coords) not in (2, 3):
        raise InputError(f"--coords takes 2 or 3 columns, not {len(coords)}. {table.choices()}")
    groups = [table.find(arguments.groups)] if arguments.groups else []
    errors = [
        name if _is_constant(name, table) else table.find(name) for name in arguments.sigma or ()
    ]
    if not values:
        count = len(coords) if arguments.command == "gradients" and not directions else 1
        values = _left_over(
            table, [*coords, *directions, *bearing, *groups, *errors, *table.stacked], count
        )
    if len({*coords, *values}) < len(coords) + len(values):
        raise InputError("--coords and --values name a column twice. Give each its own.")
    if len(errors) not in (0, 1, len(values)):
        raise InputError(f"--sigma takes one entry, or one for each of the {len(values)} values.")

    def frame(columns: list[int]) -> pd.DataFrame:
        numbers = np.empty((len(table.lines), len(columns)))
        for i, column in enumerate(columns):
            numbers[:, i] = table.numbers(column)
        return pd.DataFrame(numbers, columns=[_label(table.names[c]) for c in columns], copy=False)

    sigma = [
        np.full(len(table.lines), float(e)) if isinstance(e, str) else table.numbers(e)
        for e in errors
    ]
    for column in sigma:
        table.refuse(
            column <= 0,
            "sigma is not above 0. Correct it, or leave the cell empty to skip the row.",
        )
        table.refuse(np.isinf(column), "sigma is infinite. Give a finite number.")
    columns = Columns(
        points=frame(coords),
        values=frame(values),
        directions=frame(directions).to_numpy() if directions else None,
        sigma=np.column_stack(sigma) if sigma else None,
        groups=table.text(groups[0]).to_numpy(str) if groups else None,
        lines=table.lines,
        # Other columns, such as a layer's attributes X and Y, may be in any system.
        crs=table.crs if coords[:2] == table.coordinates[:2] else None,
        filtered=filtered,
        comments=table.comments,
        warnings=(*_unheeded_flags(table), *_pooled(table, coords)),
    )
    if columns.directions is not None:  # the fit would know the row only within this rank's share
        lengths = np.linalg.norm(columns.directions, axis=1)
        table.refuse(
            (lengths == 0) | np.isinf(lengths),
            "the direction is zero or infinite. Correct it, or leave a cell empty to skip the row.",
        )
    if not bearing:
        return columns
    if len(coords) != 2 or table.count(np.abs(table.numbers(bearing[0])) > 360):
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


def obvious_coords(table: Table, values: list[int]) -> list[int]:
    """The columns of the positions, where the format or their names leave no doubt."""
    if table.coordinates:
        return _marked_coords(table, values)
    if not table.has_header and len(table.names) == 3:
        return [0, 1]
    names = [bare(name) for name in table.names]
    found = [
        [[i for i, name in enumerate(names) if name in spellings] for spellings in pair]
        for pair in _AXES
    ]
    pairs = [[*x, *y] for x, y in found if x and y]
    third = "z" in names and values and names.index("z") not in values
    if len(pairs) != 1 or len(pairs[0]) != 2 or third:
        raise InputError(f"Name the coordinates in {table.path} with --coords. {table.choices()}")
    return pairs[0]


def _marked_coords(table: Table, values: list[int]) -> list[int]:
    x, y, *z = table.coordinates
    flat = f"{table.names[x]},{table.names[y]}"
    for column in table.stacked:
        if len(levels := table.text(column).unique()) > 1:
            name, first = table.names[column], levels[0]
            first = first if table.is_numeric(column) else f'"{first}"'
            raise InputError(
                f"{table.path} has {len(levels)} values of {name} at each position. Keep one with "
                f"--where '{quoted(name)} == {first}', or fit all together with --coords {flat}"
            )
    if not z or z[0] in values or len(table.distinct(table.numbers(z[0]), 2)) == 1:
        return [x, y]
    if not values and not any(map(table.is_numeric, range(3, len(table.names)))):
        return [x, y]  # the height is all that there is to fit
    raise InputError(
        f"The points of {table.path} have heights. Fit in 3D with --coords "
        f"{flat},{table.names[z[0]]} or on the map with --coords {flat}"
    )


def _unheeded_flags(table: Table) -> tuple[str, ...]:
    """TSI Insight writes numbers for the vectors that it rejects, too."""
    if "CHC" not in table.names or not table.is_numeric(column := table.names.index("CHC")):
        return ()
    rejected = table.count(table.numbers(column) <= 0)
    message = f"CHC marks {rejected:,} vectors as invalid. To drop them, add --where 'CHC > 0'"
    return (message,) if rejected else ()


def _pooled(table: Table, coords: list[int]) -> list[str]:
    counts = {table.names[c]: table.text(c).nunique() for c in table.stacked if c not in coords}
    return [
        f"All {count} values of {name} were fitted as one field. To keep one, use --where."
        for name, count in counts.items()
        if count > 1
    ]


def _label(name: str) -> str:
    """Longitude and latitude are known by name later on, so they lose their unit."""
    return bare(name) if name.casefold() != bare(name) in LONGITUDES + LATITUDES else name


def quoted(name: str) -> str:
    """A column's name as --where takes it."""
    return name if name.isidentifier() else f"`{name}`"


def _left_over(table: Table, taken: list[int | str], count: int) -> list[int]:
    left = [i for i in range(len(table.names)) if i not in taken and table.is_numeric(i)]
    if not left:
        raise InputError(
            f"{table.path} has no numbers beside its coordinates. Add a column of data. "
            f"{table.choices()}"
        )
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
