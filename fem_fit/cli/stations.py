"""Stations that are known by an id, whose positions may be in a file of their own."""

import re
from argparse import Namespace
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from fem_fit.cli.coords import is_time
from fem_fit.cli.wide import data_names, has_column
from fem_fit.errors import InputError
from fem_fit.io.dates import part_named
from fem_fit.io.rearranged import Rearranged, View, lengthened
from fem_fit.io.table import Table
from fem_fit.io.units import axis_in, bare, unit_of
from fem_fit.observations.regions import listed
from fem_fit.support.arrays import Ints
from fem_fit.support.parallel import joined

_ID = re.compile(r"(?<![a-z])(stations?|stn|site|gauge|well|sensor|id|code|name)|id$")
FAR = 0.1  # of the distance between stations: to move a row by more is worth a warning


class Match(NamedTuple):
    column: int  # of the ids among the data, or -1
    key: int  # of the ids among the positions
    rows: Ints  # of the positions, for each id; -1 if there is none


def has_positions(table: Table, arguments: Namespace) -> bool:
    return not table.has_header or bool(_axes(table, arguments.coords or []))


def _axes(table: Table, coords: list[str]) -> list[int]:
    """The columns that may be its positions on the map."""
    if coords:
        return [table.find(name) for name in coords[:2] if has_column(table, name)]
    planar = ("x", "y", "easting", "northing", "east", "north")
    named = (c for c, n in enumerate(table.names) if bare(n) in planar or table.hemispheres(c))
    hinted = [c for c, name in enumerate(table.names) if axis_in(name)]  # such as decimalLongitude
    return table.coordinates[:2] or [*named] or hinted * (len(hinted) > 1)


def by_stations(table: Table, sites: Table, arguments: Namespace) -> tuple[Table, list[str]] | None:
    """The table made long, and its columns of time; or None if its columns are not stations."""
    flag = arguments.station or []
    keys = _keys(sites, flag)
    if any(has_column(table, name) for name in flag[:1] or [sites.names[key] for key in keys]):
        return None
    match = _best(sites, [(-1, table.names, key) for key in keys])
    if not match or np.sum(known := match.rows >= 0) < 2:
        return None
    others = [table.names[c] for c in np.flatnonzero(~known)]
    times = [name for name in others if is_time(table, table.find(name)) or part_named(name)]
    if not (clock := [table.find(name) for name in arguments.time or times]):
        raise InputError(f"Name the column of times in {table.path} with --time. {table.choices()}")
    group = {name: c for c, name in enumerate(table.names) if known[c] and c not in clock}
    lost = [n for n in others if (c := table.find(n)) not in clock and table.is_numeric(c)]
    if lost:
        table.warn(f"{sites.path} has no position for the {listed('column', np.array(lost))}.")
    name, label = (*data_names(arguments), "value")[0], (*flag, sites.names[match.key])[0]
    return lengthened(table, label, {name: group}), [table.names[c] for c in clock]


def located(table: Table, sites: Table, arguments: Namespace) -> tuple[Table, str]:
    """With the columns of `sites` too; and the name of the one by which they were matched.

    The ids are in the column of that name, or else in one named as an id, or are the file's name.
    """
    flag = arguments.station or []
    keys, text = _keys(sites, flag), cache(table.text)
    alike = [(c, key) for key in keys if (c := table.named(sites.names[key])) is not None]
    ours = [c for c, name in enumerate(table.names) if _ID.search(name.lower())]
    if flag:
        alike, ours = [], [table.find(flag[0])]
    stem = [table.path.name.partition(".")[0]] * len(table.lines)
    match = (
        _best(sites, [(c, text(c), key) for c, key in alike])
        or _best(sites, [(c, text(c), key) for c in ours for key in keys])
        or _best(sites, [(-1, stem, key) for key in keys])
    )
    if not match:
        raise InputError(
            f"{table.path} has no positions, and no ids that {sites.path} has. Name the column of "
            f"ids in each, as in --station ID,ID. {table.choices()}"
        )
    if (match.rows < 0).any() and len(lost := text(match.column)[match.rows < 0].unique()):
        table.warn(f"{sites.path} has no position for the {listed('station', lost)}.")
    _check(sites, match.key, match.rows, arguments.coords or [])
    own, every = {name.casefold() for name in table.names}, np.arange(len(table.lines))
    twice = [c for c, name in enumerate(sites.names) if name.casefold() in own]
    views = [*View.all_of(table, every), *View.all_of(sites, match.rows, twice)]
    data = [n for c, n in enumerate(table.names) if c not in (*table.labels, match.column)]
    return Rearranged(table, every, views, data), sites.names[match.key]


def _keys(sites: Table, flag: list[str]) -> list[int]:
    """The columns that may hold the ids."""
    if flag[1:] or (flag and has_column(sites, flag[0])):
        return [sites.find(flag[-1])]
    return [
        c
        for c, name in enumerate(sites.names)
        if _ID.search(name.lower()) or not (c and sites.is_numeric(c))
        if 2 * sites.text(c).nunique() > len(sites.lines)
    ]


def _best(sites: Table, options: list[tuple[int, Iterable[str], int]]) -> Match | None:
    """Of some columns with their ids, each with a key of `sites`, that which finds the most."""
    found = [Match(c, key, _rows_of(ids, sites.text(key))) for c, ids, key in options]
    most = max((np.sum(each.rows >= 0) for each in found), default=0)
    best = [each for each in found if np.sum(each.rows >= 0) == most]
    if most and any((each.rows != best[0].rows).any() for each in best):
        names = " or ".join(dict.fromkeys(sites.names[each.key] for each in best))
        raise InputError(
            f"The stations could be matched to {sites.path} in several ways, by {names}. Name the "
            "column of ids with --station, or that in each file, as in --station ID,ID."
        )
    return best[0] if most else None


def _rows_of(ids: Iterable[str], known: pd.Series) -> Ints:
    """The first row that has each, or -1. Spreadsheets drop zeros, and R puts an X in front."""

    def loose(text: str) -> str:
        text = re.sub(r"\.0$", "", bare(text) if unit_of(text) else text.casefold())
        return re.sub(r"\W", ".", re.sub(r"^x?0*(?=\d)", "", text))

    exact = {text: row for row, text in reversed([*enumerate(known)]) if text}
    keys = pd.Series(exact.values(), [*map(loose, exact)], int)
    near = keys[~keys.index.duplicated(keep=False)].to_dict()
    codes, distinct = pd.factorize(np.array([*ids], object))
    return np.array([exact.get(each, near.get(loose(each), -1)) for each in distinct], int)[codes]


def _check(sites: Table, key: int, rows: Ints, coords: list[str]) -> None:
    """Errors in the positions are raised here, where their lines are known."""
    ids = sites.text(key)
    used = sites.only(np.flatnonzero(ids.isin(ids[np.unique(rows[rows >= 0])])))
    for column in _axes(sites, coords):
        cells = pd.DataFrame({"id": used.text(key), "at": used.numbers(column)})
        used.refuse(
            (cells.duplicated("id") & ~cells.duplicated()).to_numpy(),
            "the station is listed before, at another position. Keep one of the two.",
        )


def settled(table: Table, column: int, points: pd.DataFrame) -> pd.DataFrame:
    """With the rows of each station at its median position on the map. Collective."""
    ids = table.text(column).mask(table.is_missing(column)).to_numpy(object)
    given = points.iloc[:, :2].to_numpy()
    every = pd.DataFrame(joined(table.comm, given)).groupby(joined(table.comm, ids))
    medians = every.quantile(0.5, interpolation="lower")  # not a mean of 180 and -180
    places = medians.reindex(ids).to_numpy()
    places = np.where(np.isnan(places), given, places)
    sites = np.unique(medians.dropna(), axis=0)
    spacing = np.median(KDTree(sites).query(sites, [2])[0]) if len(sites) else np.inf
    far = np.linalg.norm(places - given, axis=1) > FAR * spacing
    if len(moved := table.distinct(ids[far], 1000)):
        table.warn(
            f"The rows of the {listed('station', moved)} lie far apart, and were all put at their "
            "median position. If a station was moved, give it a new id, or leave --station out."
        )
    result = points.copy()
    result.iloc[:, :2] = places
    return result
