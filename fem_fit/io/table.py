"""Tables of measurements, as people save them."""

import re
from collections.abc import Sequence
from functools import cached_property
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit.arrays import Floats
from fem_fit.errors import InputError
from fem_fit.io.sniff import MISSING, decode, sniff, split

_SUMMARIES = ("total", "grand total", "sum", "mean", "average")


class Table:
    """The columns of a text file. Rows are known by their line numbers.

    `decimal` is "." or ","; left out, it is taken from the file unless that is ambiguous.
    """

    def __init__(
        self, path: Path, decimal: str | None = None, missing: Sequence[float] = ()
    ) -> None:
        self.path, self._decimal, self._missing = path, decimal, missing
        try:
            text = decode(path.read_bytes())
            if "\0" in text:
                raise InputError("it is not a text file. Save the table as CSV.")
            lines = _records(text)
            layout = sniff(lines)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
        except InputError as error:
            raise InputError(f"Cannot read {path}: {error}") from None
        self.has_header = layout.names is not None
        given = layout.names or [""] * layout.width
        self.names = [name or f"column_{i}" for i, name in enumerate(given, 1)]
        self.lines = np.array(layout.rows) + 1
        marks = [i for i, line in enumerate(lines) if line.startswith(">")]
        self.segment_starts = np.searchsorted(layout.rows, marks)  # as GMT marks them
        rows, delimiter = [lines[i] for i in layout.rows], layout.delimiter
        for number, row in zip(self.lines, rows, strict=True):
            quick = delimiter != " " and '"' not in row
            width = row.count(delimiter) + 1 if quick else len(split(row, delimiter))
            if width != layout.width:
                raise InputError(
                    f"{path}, line {number} has {width} fields where the others have "
                    f"{layout.width}: {row[:60]!r}. Correct it, or start it with # to skip it."
                )
        if split(rows[-1], delimiter)[0].lower().rstrip("s:") in _SUMMARIES:
            raise InputError(
                f"{path}, line {self.lines[-1]} looks like a total, not a measurement: "
                f"{rows[-1][:60]!r}. Remove it, or start it with # to skip it."
            )
        self._cells = pd.read_csv(
            StringIO("\n".join(rows)),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
        )

    def find(self, wanted: str) -> int:
        """The column with this name in any letter case, or at this position from 1."""
        for same in (str.__eq__, lambda a, b: a.casefold() == b.casefold()):
            matches = [i for i, name in enumerate(self.names) if same(name, wanted.strip())]
            if len(matches) == 1:
                return matches[0]
            if matches:
                positions = " or ".join(str(i + 1) for i in matches)
                raise InputError(
                    f"{self.path} has several columns {wanted!r}. Name one as {positions}."
                )
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        raise InputError(f"{self.path} has no column {wanted!r}. {self.choices()}")

    def choices(self) -> str:
        """A sentence on the columns that there are."""
        if self.has_header:
            return f"Its columns are: {', '.join(self.names)}."
        return f"It has no header: name its columns by position, 1 to {len(self.names)}."

    def text(self, column: int) -> pd.Series:
        """The cells as written, trimmed."""
        return self._cells[column].str.strip()

    def is_numeric(self, column: int) -> bool:
        """Whether the column begins with numbers, not words."""
        return bool(
            self.text(column).head(500).str.fullmatch(r"[-+\u2212]?[.,]?\d[\d.,eEdD+-]*").any()
        )

    def numbers(self, column: int) -> Floats:
        """The cells as numbers, NaN where they are missing."""
        cells = self._cells[column]
        try:
            if self._mark == ",":
                raise ValueError
            values = cells.to_numpy().astype(float)
        except ValueError:
            values = self._converted(column)
        if np.isinf(values).any():
            raise self._bad_cell(column, int(np.isinf(values).argmax()), "is infinite")
        return np.where(np.isin(values, self._missing), np.nan, values)

    def _converted(self, column: int) -> Floats:
        cells, mark = self.text(column), self._mark
        cells = cells.mask(cells.str.lower().isin(MISSING), "nan").str.replace("\u2212", "-")
        other = "," if mark == "." else "."
        grouped = rf"[-+]?[1-9]\d{{0,2}}(?:[{other} \xa0\u202f']\d{{3}})+(?:[{mark}]\d*)?"
        plain = cells.str.replace(rf"[{other} \xa0\u202f']", "", regex=True)
        cells = cells.mask(cells.str.fullmatch(grouped), plain)
        if (stray := cells.str.contains(other, regex=False)).any():
            raise self._bad_cell(
                column, int(stray.argmax()), f"is not a number with a decimal {mark!r}"
            )
        cells = cells.str.replace(mark, ".").str.replace(r"(?<=\d)[dD](?=[-+\d])", "e", regex=True)
        bad = pd.to_numeric(cells, errors="coerce").isna() & (cells != "nan")
        if bad.any():
            raise self._bad_cell(column, int(bad.argmax()), "is not a number")
        return cells.to_numpy().astype(float)

    @cached_property
    def _mark(self) -> str:
        """The decimal mark. In 1,234 it could be either, so another cell has to settle it."""
        if self._decimal:
            return self._decimal
        cells = pd.Series(self._cells.iloc[:: len(self._cells) // 5000 + 1].to_numpy().ravel())
        cells = cells.str.strip().str.lstrip("+-\u2212")
        cells = cells[cells.str.fullmatch(r"[\d., \xa0\u202f']*\d(?:[eE][-+]?\d+)?")]
        unclear = cells.str.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}")
        marks = (
            cells[~unclear]
            .str.extract(r"^(?:[^.,]*|[^.]*(?=\.)|[^,]*(?=,))([.,])[^.,]*$")[0]
            .dropna()
        )
        if len(marks):
            return str(marks.mode()[0])
        commas = cells[unclear & cells.str.contains(",")]
        if len(commas):
            raise InputError(
                f"In {self.path}, the comma in {commas.iloc[0]} could mark decimals or thousands. "
                "Settle it with --decimal , or --decimal ."
            )
        return "."

    def _bad_cell(self, column: int, row: int, problem: str) -> InputError:
        return InputError(
            f"{self.path}, line {self.lines[row]}: {self.text(column).iloc[row]!r} in column "
            f"{self.names[column]} {problem}. Correct it, or leave the cell empty to skip the row."
        )


def _records(text: str) -> list[str]:
    """The lines, with those of a quoted cell joined to its first and left blank themselves."""
    if '"' in text:
        cell = r'(?<![^,;\t\n])"(?:[^"]|""){0,2000}"(?![^,;\t\r\n])'
        marked = re.sub(cell, lambda match: re.sub(r"\r\n|[\r\n]", "\0", match[0]), text)
        lines = re.split(r"\r\n|[\r\n]", marked)
        return [
            part for line in lines for part in (line.replace("\0", " "), *[""] * line.count("\0"))
        ]
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
