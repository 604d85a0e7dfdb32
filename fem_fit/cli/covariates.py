"""--covariate: the columns and the files that it names."""

from argparse import Namespace
from unicodedata import normalize

import numpy as np
import pandas as pd

from fem_fit.arguments.coverages import FACTOR
from fem_fit.cli.coords import label
from fem_fit.errors import InputError
from fem_fit.io.table import Table
from fem_fit.io.tables.source import as_text


def sources_of(arguments: Namespace) -> dict[str, str]:
    """The covariates that a file gives everywhere."""
    return {name: source for name, source in arguments.covariates or () if source}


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


def read_covariates(table: Table, columns: dict[str, tuple[int, bool]]) -> pd.DataFrame | None:
    """Numbers, and categories for the factors; NaN where a cell is missing. Collective."""
    found = {name: _read(table, *each) for name, each in columns.items()}
    return pd.DataFrame(found) if found else None


def _read(table: Table, column: int, is_factor: bool) -> np.ndarray | pd.Categorical:
    try:
        numbers = table.numbers(column) if table.is_numeric(column) or not is_factor else None
    except InputError as error:
        if not is_factor:
            raise InputError(f"{error} If it holds classes, add {FACTOR} to its name.") from None
        numbers = None
    if not is_factor:
        return numbers
    # A class has one name, be it written as 3 or as 3.0, and with any kind of space or accent.
    cells = table.text(column) if numbers is None else as_text(pd.Series(numbers))
    cells = cells.map({cell: " ".join(normalize("NFC", cell).split()) for cell in cells.unique()})
    return pd.Categorical(np.where(table.is_missing(column), None, cells.to_numpy(object)))
