"""--covariate: the columns and the files that it names."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from unicodedata import normalize

import numpy as np
import pandas as pd

from fem_fit.arguments.coverages import FACTOR
from fem_fit.cli.coords import label
from fem_fit.errors import InputError
from fem_fit.io.table import Table
from fem_fit.io.tables.source import as_text
from fem_fit.model import Feature, refuse
from fem_fit.spaces.design import Levels
from fem_fit.support.arrays import Floats


def sources_of(arguments: Namespace) -> dict[str, str]:
    """The covariates that a file gives everywhere."""
    given = arguments.covariates or ()
    if arguments.command in ("gradients", "totals") and not all(source for _, source in given):
        refuse(Feature.UNSOURCED | Feature[arguments.command.upper()])
    return {name: source for name, source in given if source}


def columns_for(table: Table, arguments: Namespace) -> dict[str, tuple[int, bool]]:
    """For each covariate that the table has, its column and whether it is a factor."""
    result, seen = {}, set()
    for given, source in arguments.covariates or ():
        name = given.removesuffix(FACTOR)
        if source and name != given:
            raise InputError(f"{FACTOR} goes after the file, as in {name}={source}{FACTOR}")
        column = table.named(name) if source else table.find(name)
        if (key := name if column is None else column) in seen:
            raise InputError(f"--covariate names {name} twice. Keep the one with a file, if any.")
        seen.add(key)
        if column is not None:
            is_factor = (source or given).endswith(FACTOR) or not table.is_numeric(column)
            result[name if source else label(table.names[column])] = column, is_factor
    return result


def read_covariates(
    table: Table, columns: dict[str, tuple[int, bool]], known: Mapping[str, Levels] | None = None
) -> pd.DataFrame | None:
    """Numbers, and categories for the factors; NaN where a cell is missing. Collective.

    `known` has the levels of a fit that the table is to be put to.
    """
    found = {
        name: _classes(table, column, (known or {}).get(name))
        if is_factor
        else _numbers(table, column)
        for name, (column, is_factor) in columns.items()
    }
    return pd.DataFrame(found) if found else None


def _numbers(table: Table, column: int) -> Floats:
    try:
        return table.numbers(column)
    except InputError as error:
        raise InputError(f"{error} If it holds classes, add {FACTOR} to its name.") from None


def _classes(table: Table, column: int, known: Levels) -> pd.Categorical:
    """A class has one name, be it written as 3 or as 3.0, and with any kind of space or accent."""
    cells, missing = table.text(column), table.is_missing(column, of_classes=True)
    cells = cells.map({cell: " ".join(normalize("NFC", cell).split()) for cell in cells.unique()})
    with suppress(InputError):  # words among the numbers leave all as they are written
        if table.is_numeric(column):
            plain = as_text(pd.Series(table.numbers(column)))
            cells = cells.astype(object).str.replace(r"^(-?\d+)[.,]0+$", r"\1", regex=True)
            apart = known or _namesakes(table, column, (plain + " " + cells)[~missing])
            cells = cells.where(cells.isin(apart) | (plain == ""), plain)
    return pd.Categorical(np.where(missing, None, cells.to_numpy(object)))


def _namesakes(table: Table, column: int, pairs: pd.Series) -> list[str]:
    """Codes such as 1.1 and 1.10, from `pairs` of a number and its spelling. Collective."""
    ways = defaultdict(list)
    for pair in table.distinct(pairs.to_numpy(object), table.count()):
        number, _, spelling = pair.partition(" ")
        ways[number].append(spelling)
    found = [spelling for each in ways.values() if each[1:] for spelling in each]
    if found:
        table.warn(
            f"In {table.names[column]}, {found[0]} and {found[1]} were taken as two classes. If "
            "they are one, write them alike."
        )
    return found
