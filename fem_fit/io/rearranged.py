"""A table whose cells are those of others, in another order, as when a wide one is made long."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from fem_fit.io.table import Table
from fem_fit.io.tables.source import Arrays
from fem_fit.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class View:
    """A column with the `cells` of some `columns` of a table, counted end to end; -1 is blank."""

    name: str
    table: Table
    columns: list[int]
    cells: Ints

    @classmethod
    def all_of(cls, table: Table, rows: Ints, but: Sequence[int] = ()) -> list[Self]:
        kept = sorted(set(range(len(table.names))) - set(but))
        return [cls(table.names[column], table, [column], rows) for column in kept]


class Rearranged(Table):
    """Each row comes from one of the `rows` of `main`, and has its line. Every table keeps its own
    way of writing numbers. Only the views in `data` are the data without the user saying so.
    """

    def __init__(self, main: Table, rows: Ints, views: list[View], data: Sequence[str]) -> None:
        source = Arrays([(view.name, ()) for view in views], 0)
        source.lines, source.comm = main.lines[rows], main.comm
        source.row_word, source.comments = main._source.row_word, main.comments
        super().__init__(main.path, source=source)
        self._views, self._words, self.warnings = views, main._words, main.warnings
        self.labels = [i for i, view in enumerate(views) if view.name not in data]
        places = {(view.table, view.columns[0]): i for i, view in enumerate(views)}
        for table in dict.fromkeys(view.table for view in views):
            for mark in ("coordinates", "stacked", "incidental"):
                marked = ((table, column) for column in getattr(table, mark))
                getattr(self, mark).extend(places[each] for each in marked if each in places)
            self.crs, self.doubts = self.crs or table.crs, (*self.doubts, *table.doubts)
            self.invalid += table.invalid

    def attributes(self, column: int) -> dict[str, str]:
        return self._views[column].table.attributes(self._views[column].columns[0])

    def is_numeric(self, column: int) -> bool:
        return any(map(self._views[column].table.is_numeric, self._views[column].columns))

    def is_logical(self, column: int) -> bool:
        return any(map(self._views[column].table.is_logical, self._views[column].columns))

    def holds_dates(self, column: int) -> bool:
        return self._views[column].table.holds_dates(self._views[column].columns[0])

    def hemispheres(self, column: int) -> str | None:
        return self._views[column].table.hemispheres(self._views[column].columns[0])

    def as_stored(self, column: int, number: float) -> float:
        return self._views[column].table.as_stored(self._views[column].columns[0], number)

    def _heading(self, column: int, row: int) -> str:
        view = self._views[column]
        which, own = divmod(int(view.cells[self._rows][row]), len(view.table.lines))
        return view.table._heading(view.columns[which], own)

    def _cells(self, column: int) -> pd.Series:
        view = self._views[column]
        parts = (view.table.text(c).to_numpy(object) for c in view.columns)
        return pd.Series(np.concatenate([*parts, [""]])[view.cells[self._rows]], dtype=object)

    def _read(self, column: int) -> tuple[Floats, Mask]:
        view = self._views[column]
        values, bad = zip(*map(view.table._read, view.columns), ([np.nan], [False]), strict=True)
        for message in view.table.warnings:
            self.warn(message)
        cells = view.cells[self._rows]
        return np.concatenate(values)[cells], np.concatenate(bad)[cells]


def lengthened(table: Table, label: str, groups: dict[str, dict[str, int]]) -> Table:
    """A row for each cell of a wide table that is not missing. Collective.

    Each of the `groups` becomes one column, from those that it has for each value of `label`.
    """
    labels = [*dict.fromkeys(each for group in groups.values() for each in group)]
    filled = np.zeros((len(table.lines), len(labels)), bool)
    places = {each: i for i, each in enumerate(labels)}
    for each, column in (item for group in groups.values() for item in group.items()):
        filled[:, places[each]] |= ~table.is_missing(column)
    rows, which = np.nonzero(filled)
    heads = Table(table.path, ".", source=Arrays([(label, np.array(labels, object))], len(labels)))
    views = View.all_of(table, rows, [c for group in groups.values() for c in group.values()])
    views.append(View(label, heads, [0], which))
    for name, group in groups.items():
        own = pd.Index([*group]).get_indexer(labels)[which]
        cells = np.where(own < 0, -1, own * len(table.lines) + rows)
        views.append(View(name, table, [*group.values()], cells))
    return Rearranged(table, rows, views, [*groups])
