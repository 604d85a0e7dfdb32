"""Tables of measurements, as people save them."""

import re
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property, reduce
from numbers import Number
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from fem_fit.errors import InputError
from fem_fit.io import degrees
from fem_fit.io.dates import assembled
from fem_fit.io.sniff import is_number
from fem_fit.io.tables import read_source
from fem_fit.io.tables.numerals import are_logical, as_bits, decimal_mark, to_numbers
from fem_fit.io.tables.source import Source, as_text
from fem_fit.io.units import bare, compass_of, is_in_radians, suffix_of, unit_of
from fem_fit.io.where import matching
from fem_fit.support.arrays import Floats, Ints, Mask
from fem_fit.support.parallel import together
from fem_fit.times import DateError, Times, are_dates, is_date, read_dates, without_seasons

_SERIALS = (15_000, 75_000)  # the days of a spreadsheet, from 1941 to 2105


class Table:
    """The columns of a file in any format. `file:layer` names a sheet, a layer or an array.

    `decimal` is "." or ","; left out, it is taken from the file unless that is ambiguous.
    `missing` lists numbers and words that stand for no measurement.

    Given a `source` that the ranks share, each has its own rows, and all call each method together.
    They come to the same decisions, and raise the error of the first line at fault.

    Attributes
    ----------
    lines
        The number of each row in the file: its line in text, and its row from 1 otherwise.
    coordinates, crs
        The columns that the format itself marks as positions, and their system if it names one.
    stacked
        The columns of a grid's other dimensions, such as time, along which positions repeat.
    comments
        How many comment lines stand between the rows.
    incidental
        The columns that are the data only if the user says so.
    labels
        The same, but these may be the positions.
    warnings
        What the user should know of how the file was read. Reading a column may add to them.
    """

    def __init__(
        self,
        path: Path,
        decimal: str | None = None,
        missing: Sequence[float | str] = (),
        source: Source | None = None,
    ) -> None:
        self.path, self._decimal = path, decimal
        self._codes = [code for code in missing if not isinstance(code, str)]
        self._words = [code.casefold() for code in missing if isinstance(code, str)]
        self._source = source = source or read_source(path)
        self._rows: Ints | slice = slice(None)
        self.names = [" ".join(n.split()) or f"column_{i}" for i, n in enumerate(source.names, 1)]
        self.has_header, self.lines = source.has_header, source.lines
        self.segment_starts, self.comments = source.segment_starts, source.comments
        self.coordinates, self.stacked = list(source.coordinates), list(source.stacked)
        self.crs, self.comm = source.crs, source.comm
        self.incidental = [i for i, name in enumerate(source.names) if name in source.incidental]
        self.warnings, self.has_vertices = list(source.warnings), source.has_vertices
        self.doubts, self.labels = source.doubts, list[int]()
        self.has_polygons, self.invalid = source.has_polygons, source.invalid

    def find(self, wanted: str) -> int:
        """The column with this name in any letter case, or at this position from 1."""
        if (column := self.named(wanted)) is not None:
            return column
        if wanted.isdecimal() and len(wanted) < 10 and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(f"{self.path} has no column {wanted!r}. {self.choices()}")

    def named(self, wanted: str) -> int | None:
        """The column with this name, which may lack the unit. Any column is also `column_3`."""
        wanted = " ".join(wanted.split())
        spellings: list[tuple[Callable[[str], str], str]] = [
            (str, wanted),
            (str.casefold, wanted.casefold()),
            (bare, wanted.casefold()),
        ]
        for spelt, name in spellings:
            matches = [i for i, own in enumerate(self.names) if spelt(own) == name]
            if len(matches) == 1:
                return matches[0]
            if matches:
                positions = " or ".join(f"column_{i + 1}" for i in matches)
                raise InputError(
                    f"{self.path} has several columns {wanted!r}. Name one as {positions}."
                )
        return {f"column_{i + 1}": i for i in range(len(self.names))}.get(wanted.casefold())

    def choices(self) -> str:
        """A sentence on the columns that there are."""
        if self.has_header:
            listed = f"Its columns are: {', '.join(self.names)}."
        else:
            listed = f"It has no header: name its columns by position, 1 to {len(self.names)}."
        return f"{listed} {self._source.remark}".strip()

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{self.path}, {self._source.row_word} {self.lines[row]}"

    def count(self, rows: Mask | None = None) -> int:
        """How many rows there are on all the ranks, or how many of them are marked."""
        return self.comm.allreduce(len(self.lines) if rows is None else int(np.sum(rows)))

    def distinct(self, cells: np.ndarray, most: int) -> np.ndarray:
        """The first few different ones among all the ranks' `cells`."""
        return pd.unique(np.concatenate(self.comm.allgather(pd.unique(cells)[:most])))[:most]

    def refuse(self, rows: Mask, problem: str) -> None:
        """Raise for the first of the marked rows, if there is one."""
        with together(self.comm):
            if rows.any():
                raise InputError(f"{self.place(int(rows.argmax()))}: {problem}")

    def where(self, condition: str) -> Self:
        """The rows that meet a condition such as `flag > 0`. The others may hold anything."""
        kept = np.flatnonzero(matching(self, condition))
        if not self.comm.allreduce(len(kept)):
            raise InputError(
                f"No row of {self.path} meets --where {condition!r}. Check it against the file."
            )
        return self.only(kept)

    def only(self, kept: Ints) -> Self:
        """These rows, in ascending order."""
        result = copy(self)
        result._rows = kept if isinstance(self._rows, slice) else self._rows[kept]
        result.lines = self.lines[kept]
        result.segment_starts = np.searchsorted(kept, self.segment_starts)
        return result

    def text(self, column: int) -> pd.Series:
        """The cells as written, trimmed. A stored 7.0 is "7", and a stored null is empty."""
        return as_text(self._cells(column))

    def spelt(self, column: int, text: str) -> Any:
        """The cell that `text` stands for in a condition on this column.

        A time with no zone stands for each row's own clock.
        """
        if not re.fullmatch(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?", text):
            return text
        zones = self.text(column).str.extract(r" [\d:]{8}([-+]\d\d:\d\d)$")[0]
        return (f"{text} 00:00:00"[:19] + zones.astype(object)).fillna(text).to_numpy(object)

    def attributes(self, column: int) -> dict[str, str]:
        """The units, long name and so on that the file or the column's name gives."""
        unit = unit_of(self.names[column])
        own = self._source.attributes.get(self._source.names[column], {})
        converted = {"units": "degrees"} if self._in_radians(column) else {}
        return ({"units": unit} if unit else {}) | own | converted

    def is_numeric(self, column: int) -> bool:
        """Whether the column holds numbers, not just words."""
        cells = self._source.sample(column)
        if cells.dtype.kind in "iuf" or any(map(is_number, words := as_text(cells).unique())):
            return True
        return self.hemispheres(column) is not None and any(map(degrees.is_angle, words))

    def is_logical(self, column: int) -> bool:
        """Whether it holds TRUE and FALSE or the like, which `numbers` gives as 1 and 0."""
        return are_logical(set(as_text(self._source.sample(column)).str.lower()) - {*self._words})

    def hemispheres(self, column: int) -> str | None:
        """For longitudes "EW", for latitudes "NS", for other cells such as 12° "", or else None."""
        if letters := degrees.letters_by_name(self.names[column]):
            return letters
        cells = self._source.sample(column)
        return None if cells.dtype.kind in "biuf" else degrees.letters_by_cells(as_text(cells))

    def is_missing(self, column: int, of_classes: bool = False) -> Mask:
        """Which cells are blank or say so. Among classes, `none` is one of them."""
        values, bad = self._read(column)
        if of_classes and "none" not in self._words:
            bad = bad | (self.text(column).str.lower() == "none").to_numpy(bool)
        return np.isnan(values) & ~bad

    def numbers(self, column: int) -> Floats:
        """The cells as numbers, NaN where they are missing."""
        values, bad = self._read(column)
        if self.count(wrong := bad | np.isinf(values)):
            cells, problem = self._cells(column), ""
            remedy = "Correct it, or name it with --missing to skip such rows."
            if wrong.any():
                row = int(wrong.argmax())
                cell = as_text(cells.iloc[[row]]).iloc[0]
                fault = "is not a number" if bad[row] else "is infinite"
                if bad[row] and is_number(cell):
                    fault += f" with a decimal {self._mark!r}"
                problem = f"{cell[:60]!r} in column {self._heading(column, row)} {fault}."
                if re.fullmatch(r"[NSEW] ?\d.*|\D*\d.*[NSEW°]|-?\d+:\d.*", cell):
                    remedy = (
                        "If it is a position, write it in decimal degrees, or as 3°30'15\"W or "
                        "3.5W in a column named lon or lat. Otherwise correct it."
                    )
            self.refuse(wrong, f"{problem} {remedy}")
        return values

    def holds_dates(self, column: int) -> bool:
        """Whether the column starts with a date, in whatever order."""
        cell = next(filter(None, as_text(self._source.sample(column)[:5])), "")
        return is_date(cell) and not (cell.isdecimal() and len(cell) < 8)

    def times(self, columns: list[int], form: str | None) -> Times:
        """Numbers or dates. Several columns are the parts of a date, as in year, month, day.

        `form` is "number", or as for `read_dates`.
        """
        first, *others = columns
        values, bad = self._read(first)
        missing = np.any([np.isnan(values) & ~bad, *map(self.is_missing, others)], axis=0)
        # Whole numbers are often saved as 20240331.0, if their column has a blank.
        parts = (self.text(c).str.replace(r"^(\d+)[.,]0$", r"\1", regex=True) for c in columns)
        cells = reduce(lambda a, b: a + "\n" + b, (part.to_numpy(object) for part in parts))
        distinct = pd.Index(self.distinct(cells[~missing], self.count()), object)
        rows = np.where(missing, -1, distinct.get_indexer(cells))
        name = "time" if others else self.names[first]
        if others and form == "number":
            raise InputError("Times that are numbers are in one column. Name that alone.")
        written = [cell.split("\n", len(others)) for cell in distinct]
        spelt, form, remark = assembled([self.names[c] for c in columns], written, form)
        # A slip in a column of numbers is reported as a bad number.
        is_numeric = spelt == [*distinct] and 2 * self.count(bad) <= self.count(~missing)
        try:
            if not others and form in (None, "number"):
                if (years := without_seasons(spelt, plain=bool(form))) != spelt:
                    self.warn(f"Seasons such as {spelt[0]} were taken as their first years.")
                    return Times(np.array([*years, "nan"], float)[rows], False, name)
                if form or (is_numeric and not are_dates(spelt)):
                    return self._plain_times(first, told=bool(form))
            days, remarks = read_dates(spelt, form) if spelt else (np.empty(0), "")
        except DateError as error:
            self.refuse(
                np.array([*(cell == error.cell for cell in spelt), False])[rows], str(error)
            )
            raise
        for each in filter(None, (remark, remarks)):
            self.warn(each)
        return Times(np.r_[days, np.nan][rows], True, name)

    def _plain_times(self, column: int, told: bool) -> Times:
        values, name = self.numbers(column), self.names[column]
        others = self.count((values <= _SERIALS[0]) | (values >= _SERIALS[1]))
        if "date" in name.lower() and not (told or others):
            self.warn(
                f"{name} looks like a spreadsheet's count of days, and was taken as plain "
                "numbers. For dates in the results, format that column as dates."
            )
        return Times(values, False, name)

    def as_stored(self, column: int, number: float) -> float:
        """`number` at the column's precision: a float32 of -999.9 differs from the float64."""
        kind = self._source.sample(column).dtype
        with np.errstate(over="ignore"):
            return float(kind.type(number)) if kind in (np.float16, np.float32) else number

    def _heading(self, column: int, row: int) -> str:
        """The name that stands above a cell in the file."""
        return self.names[column]

    def _cells(self, column: int) -> pd.Series:
        return self._source.cells(column).iloc[self._rows].reset_index(drop=True)

    def _read(self, column: int) -> tuple[Floats, Mask]:
        """The numbers, and which cells are neither numbers nor missing."""
        values, bad = self._plain(column)
        if self._in_radians(column):
            self.warn(f"Converted {self.names[column]} from radians to degrees.")
            return np.degrees(values), bad
        if self.count(bad) and (letters := self.hemispheres(column)) is not None:
            values[bad] = degrees.to_degrees(as_text(self._cells(column)[bad]), letters)
            bad &= np.isnan(values)
        if letters := degrees.letters_by_name(self.names[column]):
            values = self._completed(column, values, letters)
        return values, bad

    def _in_radians(self, column: int) -> bool:
        own = self._source.attributes.get(self._source.names[column], {})
        return is_in_radians(self.names[column], own.get("units", ""))

    def _completed(self, column: int, values: Floats, letters: str) -> Floats:
        """With the minutes, seconds and hemisphere that other columns or the header give."""
        name, parts = self.names[column], degrees.smaller_parts(self.names, column)
        if parts and not self.count(values % 1 > 0):
            rest = sum(self.numbers(part) / 60 ** (i + 1) for i, part in enumerate(parts))
            below_zero = (values < 0) | self.text(column).str.startswith("-").to_numpy(bool)
            values = np.where(below_zero, -1, 1) * (np.abs(values) + rest)
            self.warn(f"Added {' and '.join(self.names[part] for part in parts)} to {name}.")
        after, backwards = max([column, *parts]) + 1, letters[1]
        if after < len(self.names) and self._holds_only(after, letters):
            flipped = (self.text(after).str.upper() == backwards).to_numpy(bool) & (values > 0)
            if self.count(flipped):
                self.warn(f"Took {name} as negative where {self.names[after]} is {backwards}.")
            return np.where(flipped, -values, values)
        said = compass_of(suffix_of(name)) if suffix_of(name) != "s" else ""  # which is seconds
        if said == backwards and not self.count(values < 0):
            self.warn(f"Took {name} as negative, since east and north count as positive.")
            return -values
        return values

    def _holds_only(self, column: int, letters: str) -> bool:
        cells = self._source.sample(column)
        if cells.dtype.kind in "biuf":
            return False
        seen = set(as_text(cells).str.upper()) - {""}
        return bool(seen) and seen <= set(letters)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def _plain(self, column: int) -> tuple[Floats, Mask]:
        typed = self._source.sample(column).dtype.kind in "biuf"
        parsed = self._source.parsed(column, "." if typed else self._mark)
        # All ranks take one way, since the two may round the last digit differently.
        if all(self.comm.allgather(parsed is not None)) and parsed is not None:
            values = parsed[self._rows].astype(float)
            bad = np.zeros(len(values), bool)
        else:
            cells = self._cells(column)
            stored = np.zeros(len(cells), bool)
            if pd.api.types.infer_dtype(cells) != "string":  # as in a spreadsheet
                stored[:] = [isinstance(c, Number) and not isinstance(c, complex) for c in cells]
            text = as_text(cells[~stored])
            values, bad = np.empty(len(cells)), np.zeros(len(cells), bool)
            values[stored] = cells[stored].to_numpy(object).astype(float)
            text = as_bits(text) if self.is_logical(column) else text
            values[~stored], bad[~stored] = to_numbers(text, self._mark)
            bad[bad] = ~text[bad[~stored]].str.casefold().isin(self._words).to_numpy()
        # A longitude of -9 is one, whatever the file says of its data.
        declared = () if degrees.letters_by_name(self.names[column]) else self._source.codes
        if codes := [*self._codes, *declared]:
            values[np.isin(values, [self.as_stored(column, c) for c in codes])] = np.nan
        return values, bad

    @cached_property
    def _mark(self) -> str:
        if self._decimal:
            return self._decimal
        samples = (self._source.sample(column) for column in range(len(self.names)))
        cells = [c for s in samples if s.dtype.kind in "OUT" for c in s if isinstance(c, str)]
        return decimal_mark(self.path, pd.Series(cells, dtype=object), self._source.grouping_dots)
