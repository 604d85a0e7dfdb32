"""Tables of covariates: read from what users pass, coded alike on all ranks, and checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.errors import InputError
from fem_fit.observations.point_checks import refuse
from fem_fit.spaces.design import Design, Levels
from fem_fit.support.arrays import Floats, Ints, as_floats
from fem_fit.support.factors import as_levels, label, recoded
from fem_fit.support.parallel import Comm, total

MOST_COLUMNS = 300  # of X; each costs a further right-hand side in every solve


@dataclass(frozen=True)
class Column:
    """Numbers, or indices into `levels`. NaN is missing."""

    values: Floats
    levels: Levels = None

    @classmethod
    def of(cls, given: Any, name: str) -> Self:
        import pandas as pd

        array = np.asarray(given)
        named = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
        if not (named or (array.dtype.kind in "OUS" and any(map(_is_text, array.ravel())))):
            values = as_floats(given, f"The covariate {name}").ravel()
            refuse(np.isinf(values), f"The covariate {name} is infinite", "Use NaN to skip it.")
            return cls(values)
        if not named:  # a list of text and NaN would turn the NaN into text
            given = pd.Series(np.asarray(given, object).ravel()).map(label, na_action="ignore")
        factor = pd.Categorical(given)
        codes = np.where(factor.codes < 0, np.nan, factor.codes)
        return cls(codes, tuple(map(label, factor.categories)))

    def as_factor(self) -> "Column":
        return self if self.levels is not None else Column(*as_levels(self.values))

    def coded(self, levels: Levels) -> Floats:
        """As indices into other `levels`, with -1 for a level that is not among them."""
        if levels is None:
            return self.values
        own = self.as_factor()
        return recoded(own.values, own.levels or (), levels)


def _is_text(entry: object) -> bool:
    return isinstance(entry, str | bytes)


def columns_of(table: Any, count: int, wanted: Iterable[str] | None = None) -> dict[str, Column]:
    """The columns of a DataFrame, a dictionary or a named Series, or only those `wanted`."""
    if table is None:
        return {}
    if isinstance(getattr(table, "name", None), str) and not hasattr(table, "columns"):
        table = {table.name: table}
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise InputError('covariates must be a DataFrame or a dictionary, as in {"elev": heights}.')
    columns = {}
    for key, given in table.items():
        if wanted is not None and str(key) not in wanted:
            continue
        if (name := str(key)) in columns:
            raise InputError(f"Two covariates are named {name}. Rename one.")
        column = Column.of(given, name)
        # One value serves all the points of a query.
        if len(column.values) != count and (wanted is None or np.ndim(given)):
            raise InputError(
                f"The covariate {name} has {len(column.values)} values for {count} points. Give "
                "one for each; a raster or a function goes in fit(..., covariates=)."
            )
        columns[name] = replace(column, values=np.broadcast_to(column.values, count))
    return columns


def shared_levels(comm: Comm, tables: Sequence[Mapping[str, Column]]) -> dict[str, Levels]:
    """Of each covariate, over the `tables` of all the ranks. Collective."""
    mine = [{name: column.levels for name, column in table.items()} for table in tables]
    everyone = [table for each in comm.allgather(mine) for table in each]
    if any(table.keys() != everyone[0].keys() for table in everyone):
        raise InputError(
            "All the observations must have the same covariates. Add those that are lacking, or "
            "give them as rasters or functions, in fit(..., covariates=)."
        )
    result: dict[str, Levels] = {}
    for name in everyone[0] if everyone else ():
        result[name] = None
        if any(table[name] is not None for table in everyone):
            own = [table[name].as_factor().levels or () for table in tables]
            kinds = {levels for each in comm.allgather(own) for levels in each if levels}
            result[name] = min(kinds) if len(kinds) == 1 else tuple(sorted(set().union(*kinds)))
    return result


def centred_design(comm: Comm, design: Design, table: Floats, count: int, centred: bool) -> Design:
    """For this rank's rows in use, if `count` data can tell their effects apart. Collective."""
    seen: dict[str, Ints] = {}
    for (name, names), column in zip(design.levels.items(), table.T, strict=True):
        ends = total(comm, [column.max(initial=-np.inf), -column.min(initial=np.inf)], MPI.MAX)
        if centred and ends.sum() <= 1e-12 * np.abs(ends).max():
            raise InputError(f"The covariate {name} is constant over the data. Leave it out.")
        if names:
            seen[name] = np.flatnonzero(
                total(comm, np.bincount(column.astype(int), None, len(names)))
            )
    design, rows = replace(design, seen=seen), comm.allreduce(len(table))
    if len(design.labels) > min(MOST_COLUMNS, count - 3):
        widest = max(seen, key=lambda name: len(seen[name]), default=None)
        cause = f", as the factor {widest} has {len(seen[widest])} levels" if widest else ""
        raise InputError(
            f"There are {len(design.labels)} effects to estimate from {count} data{cause}. Use "
            f"fewer covariates or levels (at most {MOST_COLUMNS}), and pass numbers as numbers."
        )
    if centred:
        design = replace(design, centres=total(comm, design.matrix(table).sum(axis=0)) / rows)
    matrix = design.matrix(table)
    products = total(comm, matrix.T @ matrix)
    if labels := dependent(design, products, np.diag(products)):
        raise InputError(
            f"The covariates {labels} are collinear: over the data, one follows from the others. "
            "Leave one of them out."
        )
    return design


def dependent(design: Design, products: Floats, sizes: Floats) -> str:
    """The labels of columns that together all but vanish in `products`, beside their `sizes`.
    Those have a row for each label, or one for each of its coupled components.
    """
    scales = np.sqrt(np.maximum(sizes, 1e-150))
    values, vectors = np.linalg.eigh(products / np.outer(scales, scales))
    shares = np.abs(vectors[:, values < 1e-10]).max(axis=1, initial=0)
    return " and ".join(
        np.array(design.labels)[shares.reshape(len(design.labels), -1).max(1) > 1e-3]
    )


def queried(design: Design, name: str, column: Column) -> Floats:
    """A covariate that a user gives with a query, as the design codes it."""
    levels = design.levels[name]
    if levels is None and column.levels is not None:
        raise InputError(f"The covariate {name} was fitted as a number. Give numbers, not text.")
    values = column.coded(levels)
    refuse(np.isnan(values), f"The covariate {name} is missing", "Fill it in, or drop the point.")
    if levels and (unseen := ~np.isin(values, design.seen[name])).any():
        own = column.as_factor()
        level, known = (own.levels or ())[int(own.values[unseen][0])], design.seen[name]
        raise InputError(
            f"No data have the level {level!r} of the factor {name}, so its effect is unknown. "
            f"Use one of {', '.join(levels[code] for code in known):.200}, or add such data."
        )
    return values
