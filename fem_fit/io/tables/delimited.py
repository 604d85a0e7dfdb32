"""CSV, TSV and columns set apart by white space."""

import io
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fem_fit.arrays import Ints
from fem_fit.errors import InputError
from fem_fit.io.sniff import MISSING, SNIFFED, refuse_total, sniff, split
from fem_fit.io.tables.lines import Lines, as_utf8
from fem_fit.io.tables.source import Source, sampled

_SPELLINGS = ["NaN", "-NaN", *(s for word in MISSING for s in (word, word.upper(), word.title()))]


def read(file: Path, layer: None) -> Source:
    text = as_utf8(file.read_bytes())
    if (zero := text.find(b"\0")) >= 0:
        raise InputError(
            f"Cannot read {file}: line {text.count(b'\n', 0, zero) + 1} has a zero byte, so it is "
            "damaged or not a text file. Save the table as CSV, or give it the extension of its "
            "format, such as .xlsx, .parquet or .nc."
        )
    return Delimited(file, Lines(text))


class Delimited(Source):
    """Only the top of the file is read in Python. pandas parses the rest, when it is asked for."""

    row_word = "line"

    def __init__(self, file: Path, lines: Lines) -> None:
        self._file, self._text = file, lines
        top = lines.filled[:SNIFFED].tolist()
        above = lines.comments[lines.comments < max(top, default=0)][:5000].tolist()
        layout = sniff(file, {i: lines[i][:100_000] for i in top}, {i: lines[i] for i in above})
        self._delimiter, self._width = layout.delimiter, layout.width
        self.names, self.has_header = layout.names or [""] * layout.width, bool(layout.names)
        self.remark, self.grouping_dots = layout.remark, layout.delimiter == ";"
        rows = self._checked(
            lines.filled[np.searchsorted(lines.filled, layout.first) :], layout.header
        )
        refuse_total(f"{file}, line {rows[-1] + 1}", split(lines[rows[-1]], layout.delimiter))
        marks = [i for i in lines.comments if lines[i].startswith(">")]  # as GMT ends a segment
        self.segment_starts = np.searchsorted(rows, marks)
        between = (lines.comments > rows[0]) & (lines.comments < rows[-1])
        self.comments = int(np.sum(between & ~np.isin(lines.comments, marks)))
        self.lines = rows + 1
        self._numbers: dict[str, pd.DataFrame] = {}

    def cells(self, column: int) -> pd.Series:
        return self._parse(self.lines, usecols=[column], dtype=object, na_filter=False)[column]

    def sample(self, column: int) -> pd.Series:
        return self._sample[column]

    def parsed(self, column: int, mark: str) -> np.ndarray | None:
        if mark == self._delimiter:  # the numbers are in quotation marks
            return None
        if mark not in self._numbers:
            options = {"decimal": mark, "na_values": _SPELLINGS, "keep_default_na": False}
            some = self._parse(self.lines[sampled(len(self.lines))], **options)
            plain = [i for i, kind in enumerate(some.dtypes) if kind.kind in "iuf"]
            self._numbers[mark] = (
                self._parse(self.lines, usecols=plain, **options) if plain else pd.DataFrame()
            )
        found = self._numbers[mark].get(column)
        return found.to_numpy() if found is not None and found.dtype.kind in "iuf" else None

    @cached_property
    def _sample(self) -> pd.DataFrame:
        return self._parse(self.lines[sampled(len(self.lines))], dtype=object, na_filter=False)

    def _checked(self, rows: Ints, header: int | None) -> Ints:
        """pandas would fill a short row with blanks, and so shift its cells unnoticed."""
        for row in rows[self._text.widths(self._delimiter)[rows] != self._width]:
            if (width := len(split(self._text[row], self._delimiter))) != self._width:
                raise InputError(
                    f"{self._file}, line {row + 1} has {width} field{'s' * (width != 1)} where "
                    f"the others have {self._width}: {self._text[row][:60]!r}. Correct it, or "
                    "start it with # to skip it."
                )
        if header is None or header in self._text.comments:
            return rows
        return np.delete(rows, np.flatnonzero(np.isin(rows, self._text.repeats(header))))

    def _parse(self, lines: Ints, **options: Any) -> pd.DataFrame:
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                frame = pd.read_csv(
                    _Stream(self._text.pieces(lines - 1)),
                    sep=r"\s+" if self._delimiter == " " else self._delimiter,
                    header=None,
                    names=range(self._width),
                    index_col=False,
                    skipinitialspace=True,
                    **options,
                )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
        if len(frame) != len(lines):
            line = next((n for n in self.lines if self._text[n - 1].count('"') % 2), lines[0])
            raise InputError(
                f"{self._file}, line {line} has a quotation mark that is not closed: "
                f"{self._text[line - 1][:60]!r}. Close it or remove it."
            )
        return frame


class _Stream(io.RawIOBase):
    """Pieces of memory as one file, without the copy that joining them would make."""

    def __init__(self, pieces: list[memoryview]) -> None:
        self._pieces = pieces[::-1]

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        done = 0
        while self._pieces and done < len(buffer):
            piece = self._pieces.pop()
            count = min(len(piece), len(buffer) - done)
            buffer[done : done + count] = piece[:count]
            done += count
            if count < len(piece):
                self._pieces.append(piece[count:])
        return done
