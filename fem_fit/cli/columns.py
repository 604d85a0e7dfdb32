"""Which columns of a table hold what."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit.cli import bearings, hints, stations, wide
from fem_fit.cli.coords import label, obvious_coords, system_of
from fem_fit.cli.covariates import columns_for, read_covariates
from fem_fit.errors import InputError
from fem_fit.io.degrees import smaller_parts
from fem_fit.io.joined import Joined
from fem_fit.io.table import Table
from fem_fit.io.tables.source import Source
from fem_fit.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Columns:
    """The arguments of an observation, read from a table."""

    points: pd.DataFrame
    values: pd.DataFrame
    directions: Floats | None
    sigma: Floats | None
    groups: np.ndarray | None
    lines: Ints
    owners: Ints | None = None  # the number of each row's file, if there are several
    files: tuple[Path, ...] = ()  # of the rows, which leaves out a file of positions
    layout: str = ""  # how a wide table or a file of positions was read
    speeds: pd.DataFrame | None = None  # the file's own column, if `values` were made from it
    covariates: pd.DataFrame | None = None
    accelerations: pd.DataFrame | None = None
    sizes: Floats | None = None  # the exposure or the trials of counts
    times: Floats | None = None
    time_kind: tuple[bool, str] = (False, "")  # whether those are dates, and their name
    crs: str | None = None  # of the points, if the file names one
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)  # such as units, by name
    filtered: int = 0  # rows that --where removed
    comments: int = 0  # lines skipped between the rows
    invalid: int = 0  # rows that the file itself disowns
    warnings: tuple[str, ...] = ()  # of the file's other columns


def asks_for_file(arguments: Namespace) -> bool:
    """Whether the flags may mean the column that names each row's file."""
    flags = [arguments.groups or "", *arguments.where]
    return any(re.search(r"\b(source_)?file\b", text, re.IGNORECASE) for text in flags)


def open_table(arguments: Namespace, paths: Sequence[Path]) -> tuple[Table, int]:
    """The rows that --where keeps, and how many it removes."""
    return _kept([Table(path, arguments.decimal, arguments.missing) for path in paths], arguments)


def _kept(parts: list[Table], arguments: Namespace, named: bool = False) -> tuple[Table, int]:
    """Several files get a column that names them, and so does one if it is to be `named`."""
    table = Joined(parts, arguments.crs is not None) if named or parts[1:] else parts[0]
    count = table.count()
    for condition in arguments.where:
        table = table.where(condition)
    return table, count - table.count()


def _long(parts: list[Table], arguments: Namespace) -> tuple[list[Table], list[str], str]:
    """With a row for each reading, and its position there. Also the columns of time that wide
    tables have, and a line for the summary.
    """
    placed = [part for part in parts if not parts[1:] or stations.has_positions(part, arguments)]
    sites = placed[0] if len(placed) == 1 < len(parts) else None
    result, clock, remarks = [], list[str](), list[str]()
    for part in (part for part in parts if part is not sites):
        if sites and (found := stations.by_stations(part, sites, arguments)):
            (part, clock), remarks = found, [*remarks, "a column for each station"]
        elif found := wide.by_times(part, arguments):
            (part, clock), remarks = found, [*remarks, "a column for each time"]
        if sites:
            part, key = stations.located(part, sites, arguments)
            remarks.append(f"positions from {sites.path}, by {key}")
        result.append(part)
    return result, clock, "; ".join(dict.fromkeys(remarks))


def read_columns(arguments: Namespace, source: Source | None = None) -> Columns:
    """The columns that the flags name, and those that are obvious without.

    Collective if the ranks share a `source` of the file.
    """
    bearings.check_flags(arguments)
    parts = [Table(path, arguments.decimal, arguments.missing, source) for path in arguments.files]
    parts, implied, layout = _long(parts, arguments)
    table, filtered = _kept(parts, arguments, asks_for_file(arguments))
    if all(len(table.distinct(table.text(table.find(n)).to_numpy(), 2)) < 2 for n in implied):
        implied = []  # --where has kept one map
    values, directions = (
        [table.find(name) for name in names or ()]
        for names in (arguments.values, arguments.directions)
    )
    speed, bearing, groups = (
        [table.find(name)] if name else []
        for name in (arguments.speed, arguments.bearing, arguments.groups)
    )
    values, clock = values or speed, [table.find(name) for name in arguments.time or implied]
    table.stacked = [column for column in table.stacked if column not in clock]
    coords = [table.find(name) for name in arguments.coords or ()] or obvious_coords(table, values)
    if len(coords) not in (2, 3):
        raise InputError(f"--coords takes 2 or 3 columns, not {len(coords)}. {table.choices()}")
    if table.has_vertices and not set(coords) & set(table.coordinates):
        table = table.only(np.flatnonzero(np.diff(table.lines, prepend=0)))  # one row a line
    errors = [_column_or_number(table, "sigma", name) for name in arguments.sigma or ()]
    sizes = [
        _column_or_number(table, flag, name)
        for flag in ("exposure", "trials")
        if (name := getattr(arguments, flag))
    ]
    covariates = columns_for(table, arguments)
    known = [column for column, _ in covariates.values()]
    has_sites = len(parts) < len(arguments.files)
    ids = [table.find(arguments.station[0])] if arguments.station and not has_sites else []
    accelerations = [table.find(name) for name in arguments.accelerations or ()]
    notes, labels = [], [*groups, *known, *clock, *ids, *accelerations]
    if not values:
        left = _left_over(table, [*coords, *directions, *bearing, *errors, *sizes, *labels])
        moves = arguments.viscosity is not None or arguments.poisson is not None
        count = len(coords) if (moves or arguments.command == "gradients") and not directions else 1
        if bearing and not (arguments.convention and len(left) == 1):
            values = bearing
        else:
            values = _exactly(table, left, count)
            notes += [
                f"{table.names[values[0]]} was fitted as the one component along each bearing. If "
                "it is a speed, name it with --speed; to fit the angle alone, leave --convention "
                "out."
            ] * len(bearing)
    if len({*coords, *values}) < len(coords) + len(values):
        raise InputError("--coords and --values name a column twice. Give each its own.")
    if both := set(clock) & {*coords, *values}:
        raise InputError(
            f"{table.names[min(both)]} is the time, and among --coords or --values. Name it once."
        )
    if both := set(values) & {*known, *sizes}:
        raise InputError(
            f"{table.names[min(both)]} is the data, and cannot explain itself. Name another "
            "column, or give the covariate's file another name, as in --covariate model=FILE."
        )

    points = _frame(table, coords)
    columns = Columns(
        points=stations.settled(table, ids[0], points) if ids else points,
        values=_frame(table, values),
        directions=_directions(table, directions),
        sigma=_sigma(table, errors, len(values)),
        groups=table.text(groups[0]).to_numpy(str) if groups else None,
        lines=table.lines,
        covariates=read_covariates(table, covariates),
        accelerations=_frame(table, accelerations) if accelerations else None,
        sizes=_numbers(table, sizes[0]) if sizes else None,
        owners=table.owners if isinstance(table, Joined) and parts[1:] else None,
        files=tuple(part.path for part in parts),
        layout=layout,
        crs=system_of(table, coords, arguments.crs),
        attributes={label(table.names[c]): table.attributes(c) for c in (*coords, *values)},
        filtered=filtered,
        comments=table.comments,
        invalid=table.invalid,
    )
    _check_rows(table, columns, arguments)
    if clock:
        times = table.times(clock, arguments.time_format)
        about = columns.attributes | {times.name: table.attributes(clock[0])}
        kind = times.is_dated, times.name
        columns = replace(columns, times=times.values, time_kind=kind, attributes=about)
    elif arguments.command != "gradients":
        notes += hints.like_series(table, [*coords, *values, *labels], columns.points.to_numpy())
    if bearing:
        along = bearings.unit_vectors(table, bearing[0], len(coords), arguments.convention)
        columns = _with_bearings(columns, along, arguments, alone=values == bearing)
    elif arguments.command == "values" and len(values) == 1 and not directions:
        numbers = columns.values.iloc[:, 0].to_numpy()
        notes += hints.like_angle(table, values[0], columns.points.to_numpy(), numbers)
    notes += [*hints.unheeded_flags(table, values), *hints.pooled(table, coords)]
    if arguments.crs is None and coords[:2] == table.coordinates[:2]:
        notes += table.doubts
    return replace(columns, warnings=(*table.warnings, *notes))


def _check_rows(table: Table, columns: Columns, arguments: Namespace) -> None:
    """The fit would refuse these too, but knows nothing of --missing."""
    values, remedy = columns.values.to_numpy(), "Correct it, or name it with --missing."
    if arguments.command == "counts" and values.shape[1] > 1:
        raise InputError("--values takes one column of counts. Fit each on its own.")
    if arguments.command == "counts" or arguments.transform:
        what = "value, for --transform," if arguments.transform else "count"
        table.refuse((values < 0).any(axis=1), f"the {what} is negative. {remedy}")
    if columns.sizes is not None:
        name = "number of trials" if arguments.trials else "exposure"
        table.refuse(columns.sizes < 0, f"the {name} is negative. {remedy}")


def _with_bearings(columns: Columns, along: Floats, arguments: Namespace, alone: bool) -> Columns:
    """An angle alone is fitted as its unit vector, which has no seam at north."""
    name = columns.values.columns[0]
    about = columns.attributes[name]
    if alone:
        about = about | {"units": "degree", "convention": arguments.convention or "towards"}
        return replace(
            columns,
            values=bearings.as_components(name, along),
            sigma=None if columns.sigma is None else np.radians(columns.sigma),
            attributes=columns.attributes | {name: about},
        )
    if not arguments.speed:
        return replace(columns, directions=along)
    speeds = columns.values.to_numpy()
    # A calm has no bearing.
    vectors = bearings.as_components(name, np.where(speeds == 0, 0, speeds * along))
    units = dict.fromkeys(vectors, {"units": about["units"]} if "units" in about else {})
    return replace(
        columns, values=vectors, speeds=columns.values, attributes=columns.attributes | units
    )


def _frame(table: Table, columns: list[int]) -> pd.DataFrame:
    numbers = np.empty((len(table.lines), len(columns)))
    for i, column in enumerate(columns):
        numbers[:, i] = table.numbers(column)
    return pd.DataFrame(numbers, columns=[label(table.names[c]) for c in columns], copy=False)


def _directions(table: Table, columns: list[int]) -> Floats | None:
    if not columns:
        return None
    vectors = _frame(table, columns).to_numpy()
    lengths = np.linalg.norm(vectors, axis=1)
    table.refuse(  # the fit would know the row only within this rank's share
        (lengths == 0) | np.isinf(lengths),
        "the direction is zero or infinite. Correct it, or leave a cell empty to skip the row.",
    )
    return vectors


def _sigma(table: Table, errors: list[int | str], count: int) -> Floats | None:
    """From columns, and from numbers as they were typed."""
    if len(errors) not in (0, 1, count):
        raise InputError(f"--sigma takes one entry, or one for each of the {count} values.")
    sigma = [_numbers(table, each) for each in errors]
    for column in sigma:
        table.refuse(
            column <= 0,
            "sigma is not above 0. Correct it, or leave the cell empty to skip the row.",
        )
        table.refuse(np.isinf(column), "sigma is infinite. Give a finite number.")
    return np.column_stack(sigma) if sigma else None


def _left_over(table: Table, taken: list[int | str]) -> list[int]:
    minutes = [part for c in taken if isinstance(c, int) for part in smaller_parts(table.names, c)]
    taken = [*taken, *minutes, *table.stacked, *table.incidental, *table.labels]
    others = [i for i in range(len(table.names)) if i not in taken]
    return [*filter(table.is_numeric, others)] or [*filter(table.is_logical, others)]


def _exactly(table: Table, left: list[int], count: int) -> list[int]:
    if not left:
        raise InputError(
            f"{table.path} has no numbers beside its coordinates. Add a column of data. "
            f"{table.choices()}"
        )
    if len(left) != count:
        raise InputError(
            f"Name the data in {table.path} with --values. {table.choices()}{wide.advice(table)}"
        )
    return left


def _column_or_number(table: Table, flag: str, text: str) -> int | str:
    """A number stays as it was typed; a column with no name is `column_4`."""
    try:
        float(text)
    except ValueError:
        return table.find(text)
    if not table.has_header and text.isdecimal() and 1 <= int(text) <= len(table.names):
        meaning = "standard error" if flag == "sigma" else "number"
        raise InputError(
            f"--{flag} {text} could be a column or a {meaning}. Write column_{text} or {text}.0"
        )
    return table.find(text) if text in table.names else text


def _numbers(table: Table, given: int | str) -> Floats:
    return (
        np.full(len(table.lines), float(given)) if isinstance(given, str) else table.numbers(given)
    )
