"""What a reader hands to `Table`."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import pandas as pd

from fem_fit.errors import InputError
from fem_fit.support.arrays import Ints
from fem_fit.support.parallel import Comm, offsets, unlimited

MAX_ROWS = 200_000_000  # of a grid
SAMPLED = 5000  # rows, spread over the table, from which its way of writing numbers is judged


class Source(ABC):
    """Named columns of equal length, and what the format says about them.

    The ranks of `comm` hold consecutive parts of the rows, and all of them call each method.
    """

    comm: Comm = MPI.COMM_SELF
    names: list[str]
    lines: Ints  # the number by which the user knows each row
    row_word = "row"
    has_header = True
    remark = ""  # a sentence for a user who does not find the columns that they expect
    crs: str | None = None  # of `coordinates`
    coordinates: Sequence[int] = ()  # the columns that the format marks as positions
    stacked: Sequence[int] = ()  # the columns, such as time, along which positions repeat
    incidental: Sequence[str] = ()  # the columns that are the data only if the user says so
    attributes: Mapping[str, dict[str, str]] = {}  # of columns, by name: their units and the like
    codes: Sequence[float] = ()  # the numbers that the file declares to be missing
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # warnings of a guessed system, for a user who names none
    has_vertices = False  # whether the rows of one number are the vertices of a line
    has_polygons = False  # whether its rows are areas, and so have no positions
    segment_starts: Ints = np.zeros(0, int)
    comments = 0  # lines skipped between the rows
    invalid = 0  # rows that are left out because the file disowns them
    grouping_dots = False  # whether the file is of a kind in which 1.234 is often 1234

    @abstractmethod
    def cells(self, column: int) -> pd.Series:
        """As stored: text, numbers, or a mix."""

    def sample(self, column: int) -> pd.Series:
        """Some cells from all over the column, the same however the rows are shared."""
        own = self.cells(column).iloc[self._sampled]
        return own if self.comm.size == 1 else pd.concat(unlimited(self.comm).allgather(own))

    def parsed(self, column: int, mark: str) -> np.ndarray | None:
        """The column as numbers, if that takes no look at single cells."""
        cells = self.cells(column)
        plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biuf"
        return cells.to_numpy() if plain else None

    @cached_property
    def _sampled(self) -> Ints:
        """This rank's rows of the sample."""
        starts = offsets(self.comm, len(self.lines))
        rows = sampled(int(starts[-1])) - starts[self.comm.rank]
        return rows[(rows >= 0) & (rows < len(self.lines))]


class Arrays(Source):
    """Columns that are in memory already."""

    def __init__(self, columns: Iterable[tuple[str, Any]], count: int) -> None:
        pairs = list(columns)
        self.names = [str(name) for name, _ in pairs]
        self._columns = [column for _, column in pairs]
        self.lines = np.arange(1, count + 1)

    def cells(self, column: int) -> pd.Series:
        return as_series(self._columns[column])


def sampled(count: int) -> Ints:
    """The first rows, and others at even steps up to the last."""
    spread = np.linspace(0, count - 1, min(count, SAMPLED)).astype(int)
    return np.union1d(np.arange(min(count, 500)), spread)


def as_series(values: Any) -> pd.Series:
    """Indexed from 0, in the machine's byte order, which pandas needs."""
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    array = np.asarray(values)
    return pd.Series(array.astype(array.dtype.newbyteorder("="), copy=False), copy=False)


def as_text(cells: pd.Series) -> pd.Series:
    """Cells as they would stand in a text file: 7.0 is "7", and a missing one is empty."""
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        return cells.fillna("").astype(object).str.strip()
    try:
        codes, distinct = pd.factorize(cells)
    except TypeError:  # cells that are lists
        codes, distinct = pd.factorize(cells.map(str))
    stored = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    words = np.array([*map(written, stored), ""], object)
    return pd.Series(words[codes], cells.index, object)


def written(cell: object) -> str:
    """One cell of `as_text`."""
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    if (
        isinstance(cell, float | np.floating)
        and float(cell).is_integer()
        and abs(float(cell)) < 1e16
    ):
        return str(int(cell))
    if isinstance(cell, datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell).strip()


def components(name: str, array: np.ndarray, suffixes: str = "") -> list[tuple[str, np.ndarray]]:
    """An array with a row for each point, as columns `name`, or `name_1`, `name_2` and so on."""
    flat = array.reshape(len(array), int(np.prod(array.shape[1:])))
    count = flat.shape[1]
    if count == 1:
        return [(name, flat[:, 0])]
    ends = suffixes if count <= len(suffixes) else range(1, count + 1)
    return [(f"{name}_{end}", column) for end, column in zip(ends, flat.T, strict=False)]


def choose(file: Path, layer: str | None, names: Sequence[str], kind: str) -> str:
    """The sheet or array named after the colon, in any letter case, or else the only one."""
    matches = [name for name in names if layer is None or name.casefold() == layer.casefold()]
    if layer in names or len(matches) == 1:
        return layer if layer in names and layer is not None else matches[0]
    if not names:
        raise InputError(
            f"{file} has no {kind} with rows of numbers. Check that it is the right file."
        )
    raise InputError(f"{file} has the {kind} {', '.join(names)}. Name one, as in {file}:{names[0]}")
