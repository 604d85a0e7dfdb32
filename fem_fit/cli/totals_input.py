"""Regions and their counts, from one GIS file or joined from a second table."""

from argparse import Namespace
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import shapely

from fem_fit.arguments.charting import DEGREES
from fem_fit.cli.columns import open_table
from fem_fit.errors import InputError
from fem_fit.io.gis import Features, like_degrees, read_features
from fem_fit.io.table import Table
from fem_fit.support.arrays import Floats, Ints


@dataclass(frozen=True)
class TotalsInput:
    """The arguments of `Totals`. The index of `totals` names the regions."""

    shapes: np.ndarray
    totals: pd.Series
    sigma: Floats | None
    crs: str | None
    lines: Ints
    remarks: list[str]


def read_totals(arguments: Namespace) -> TotalsInput:
    layer = read_features(arguments.file)
    table, _ = open_table(arguments, [arguments.table or arguments.file])
    column, remarks = table.find(arguments.values), list[str]()
    totals, sigma = table.numbers(column), _sigma(table, arguments.sigma)
    if arguments.table:
        shapes, rows, labels = _joined(layer, table, arguments, totals, remarks)
    else:
        shapes, rows = layer.shapes[table.lines - 1], np.arange(len(totals))
        labels = table.text(table.find(arguments.key)) if arguments.key else _names(table)
    crs = layer.crs
    if arguments.crs is None:
        remarks += layer.doubts
    if crs is None and arguments.crs is None and like_degrees(shapes):
        crs = DEGREES
        remarks.append(
            f"{arguments.file} has no CRS, and is taken as longitude and latitude. If it is not, "
            "give --crs, or --crs none."
        )
    series = pd.Series(totals[rows], list(labels), name=table.names[column])
    return TotalsInput(
        shapes, series, None if sigma is None else sigma[rows], crs, table.lines[rows], remarks
    )


def _sigma(table: Table, name: str | None) -> Floats | None:
    if name is None:
        return None
    try:
        return np.full(len(table.lines), float(name))
    except ValueError:
        return table.numbers(table.find(name))


def _names(table: Table) -> list[str]:
    """The feature's number, and its name if a column has one."""
    named = next((i for i, name in enumerate(table.names) if "name" in name.lower()), None)
    words = [""] * len(table.lines) if named is None else table.text(named)
    return [
        f"{line} ({word})" if word else str(line)
        for line, word in zip(table.lines, words, strict=True)
    ]


def _joined(
    layer: Features, table: Table, arguments: Namespace, totals: Floats, remarks: list[str]
) -> tuple[np.ndarray, Ints, list[str]]:
    """One shape for each row of the table that has any, that row, and its key."""
    if not arguments.key:
        raise InputError("--table needs --key: the column that names each shape.")
    attributes = Table(arguments.file)
    written = attributes.text(attributes.find(arguments.key))
    own = _plain(written)
    parts = [table.text(table.find(name)) for name in arguments.table_key or [arguments.key]]
    keys = max(_spellings(parts), key=lambda keys: int(keys.isin(own).sum()))
    found = (keys.isin(own) & (keys != "")).to_numpy()
    if not found.any():
        raise InputError(
            f"No key of {table.path} (such as {keys.iloc[0]!r}) is among those of {arguments.file} "
            f"(such as {written.iloc[0]!r}). Check --key and --table-key."
        )
    if (repeats := (keys.duplicated().to_numpy() & found)).any():
        row = int(repeats.argmax())
        raise InputError(
            f"{table.place(row)} repeats the key {keys.iloc[row]!r}. Keep one row for each region "
            "with --where, or add columns to --table-key."
        )
    if not found.all():
        remarks.append(
            f"Left out {np.sum(~found):,} rows of {table.path} that have no shape, with a total of "
            f"{np.nansum(totals[~found]):,.10g} (the first is line {table.lines[~found][0]}). If "
            "they are not regions, drop them with --where."
        )
    if spare := int((~own.isin(keys[found])).sum()):
        remarks.append(
            f"Left out {spare:,} shapes of {arguments.file} that have no row of the table."
        )
    members = own.groupby(own.to_numpy()).indices
    shapes = np.empty(found.sum(), object)
    for i, key in enumerate(keys[found]):  # a region may come as several features
        some = layer.shapes[members[key]]
        shapes[i] = some[0] if len(some) == 1 else shapely.union_all(shapely.make_valid(some))
    return shapes, np.flatnonzero(found), [written.iloc[members[key][0]] for key in keys[found]]


def _plain(keys: pd.Series) -> pd.Series:
    """Numbers without leading zeros, which spreadsheets lose; words in one letter case."""
    return keys.str.replace(r"^0*([1-9]\d*|0)(\.0+)?$", r"\1", regex=True).str.casefold()


def _spellings(parts: list[pd.Series]) -> list[pd.Series]:
    """The key's columns end to end, for each width that the later ones may have had."""
    parts, result = [*map(_plain, parts)], []
    for zeros in product(range(5), repeat=len(parts) - 1):
        keys = parts[0]
        for part, extra in zip(parts[1:], zeros, strict=True):
            keys = keys + part.str.zfill(int(part.str.len().max()) + extra)
        result.append(_plain(keys))
    return result
