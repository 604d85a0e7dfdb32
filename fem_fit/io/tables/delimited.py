"""CSV, TSV and columns set apart by white space."""

import io
import re
import warnings
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import pandas as pd

from fem_fit.errors import InputError
from fem_fit.io.sniff import FOOTER, MISSING, SNIFFED, footer, sniff, split
from fem_fit.io.tables import geosoft, odv
from fem_fit.io.tables.formats import is_text_grid
from fem_fit.io.tables.lines import Lines, as_utf8
from fem_fit.io.tables.ranges import read_range, refuse_binary
from fem_fit.io.tables.source import Source
from fem_fit.support.arrays import Ints
from fem_fit.support.parallel import Comm, offsets, together

_SNIFFED_BYTES = 2**19
_WIDE = 200  # columns
_SPELLINGS = ["NaN", "-NaN", *(s for word in MISSING for s in (word, word.upper(), word.title()))]


def read(file: Path, layer: None) -> Source:
    text = as_utf8(file.read_bytes())
    refuse_binary(file, text, MPI.COMM_SELF)
    if is_text_grid(text):
        from fem_fit.io.tables.raster import read_text

        return read_text(file, text)
    text = geosoft.as_plain_table(text) if geosoft.is_geosoft(text) else text
    text, stacked = odv.as_plain_table(text) if odv.is_odv(text) else (text, [])
    source = Delimited(file, Lines(text), MPI.COMM_SELF)
    source.stacked = stacked
    return source


def read_share(file: Path, comm: Comm) -> Source | None:
    """The rows in this rank's range of bytes, or None on every rank. Collective."""
    if (text := read_range(file, comm)) is None:
        return None
    refuse_binary(file, text, comm)
    # In these, a row may depend on those before it.
    if comm.bcast(odv.is_odv(text) or geosoft.is_geosoft(text) or is_text_grid(text)):
        return None
    lines = Lines(text)
    # A range that starts within a quoted cell would take the rest of that cell for rows.
    return None if any(comm.allgather(lines.wraps)) else Delimited(file, lines, comm)


class Delimited(Source):
    """Only the top of the file is read in Python. pandas parses the rest, when it is asked for."""

    row_word = "line"

    def __init__(self, file: Path, lines: Lines, comm: Comm) -> None:
        self._file, self._text, self.comm = file, lines, comm
        self._before = before = int(offsets(comm, lines.count)[comm.rank])
        top = self._leading(lines.filled, SNIFFED)
        above = self._leading(lines.comments[lines.comments + before < max(top, default=0)], 5000)
        enough = max(int(np.sum(np.cumsum([*map(len, top.values())]) < _SNIFFED_BYTES)), 8)
        layout = sniff(file, {i: _shortened(top[i]) for i in islice(top, enough)}, above)
        self._delimiter, self._width = layout.delimiter, layout.width
        self.names, self.has_header = layout.names or [""] * layout.width, bool(layout.names)
        self.remark, self.grouping_dots = layout.remark, layout.delimiter == ";"
        rows = lines.filled[np.searchsorted(lines.filled, layout.first - before) :]
        if layout.header in top:
            rows = np.delete(rows, np.flatnonzero(np.isin(rows, lines.repeats(top[layout.header]))))
        ends = self._everyones(np.union1d(rows[:1], rows[-FOOTER:]))
        first, self.codes = min(ends), layout.codes
        fields = {i: split(_shortened(ends[i]), layout.delimiter) for i in sorted(ends)[-FOOTER:]}
        notes, self.warnings = footer(
            f"{file}, line", fields, split(_shortened(ends[first]), layout.delimiter)
        )
        last = max(set(ends) - set(notes))
        rows = rows[: np.searchsorted(rows, last - before, "right")]
        with together(comm):
            self._check_widths(rows)
        marks = [i for i in lines.comments if lines[i].startswith(">")]  # as GMT ends a segment
        self.segment_starts = np.searchsorted(rows, marks)
        between = (lines.comments + before > first) & (lines.comments + before < last)
        self.comments = comm.allreduce(int(np.sum(between & ~np.isin(lines.comments, marks))))
        self.lines, self._first = rows + (before + 1), (first, ends[first])
        self._numbers: dict[str, pd.DataFrame] = {}

    def cells(self, column: int) -> pd.Series:
        if self._width > _WIDE:  # each pass takes as long as one for all the columns
            return self._all_cells[column]
        return self._parse_own(usecols=[column], dtype=object, na_filter=False)[column]

    def sample(self, column: int) -> pd.Series:
        return self._sample[column]

    def parsed(self, column: int, mark: str) -> np.ndarray | None:
        if mark == self._delimiter:  # the numbers are in quotation marks
            return None
        if mark not in self._numbers:
            options = {"decimal": mark, "na_values": _SPELLINGS, "keep_default_na": False}
            some = self._parse_sample(**options)
            plain = [i for i, kind in enumerate(some.dtypes) if kind.kind in "iuf"]
            self._numbers[mark] = (
                self._parse_own(usecols=plain, **options) if plain else pd.DataFrame()
            )
        found = self._numbers[mark].get(column)
        return found.to_numpy() if found is not None and found.dtype.kind in "iuf" else None

    @cached_property
    def _sample(self) -> pd.DataFrame:
        return self._parse_sample(dtype=object, na_filter=False)

    @cached_property
    def _all_cells(self) -> pd.DataFrame:
        return self._parse_own(dtype=object, na_filter=False)

    def _everyones(self, lines: Ints) -> dict[int, str]:
        """These lines of each rank, by their numbers in the file."""
        own = [(self._before + i, self._text[i]) for i in lines.tolist()]
        return {i: line for pairs in self.comm.allgather(own) for i, line in pairs}

    def _leading(self, lines: Ints, count: int) -> dict[int, str]:
        """The first `count` of all the ranks' `lines`."""
        earlier = offsets(self.comm, len(lines))[self.comm.rank]
        return self._everyones(lines[: max(count - earlier, 0)])

    def _check_widths(self, rows: Ints) -> None:
        """pandas would fill a short row with blanks, and so shift its cells unnoticed."""
        for row in rows[self._text.widths(self._delimiter)[rows] != self._width]:
            if (width := len(split(self._text[row], self._delimiter))) != self._width:
                raise InputError(
                    f"{self._file}, line {self._before + row + 1} has {width} "
                    f"field{'s' * (width != 1)} where the others have {self._width}: "
                    f"{self._text[row][:60]!r}. Correct it, or start it with # to skip it."
                )

    def _parse_sample(self, **options: Any) -> pd.DataFrame:
        own = b"".join(self._text.pieces(self.lines[self._sampled] - (self._before + 1)))
        text = b"".join(self.comm.allgather(own))
        return self._parse([memoryview(text)], text.count(b"\n"), **options)

    def _parse_own(self, **options: Any) -> pd.DataFrame:
        pieces = self._text.pieces(self.lines - (self._before + 1))
        return self._parse(pieces, len(self.lines), **options)

    def _parse(self, pieces: list[memoryview], count: int, **options: Any) -> pd.DataFrame:
        frame = pd.DataFrame(columns=options.get("usecols"), dtype=options.get("dtype", float))
        if count:
            with (
                suppress(pd.errors.ParserError, pd.errors.ParserWarning),
                warnings.catch_warnings(action="error", category=pd.errors.ParserWarning),
                warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning),
            ):
                frame = pd.read_csv(
                    _Stream(pieces),
                    sep=r"\s+" if self._delimiter == " " else self._delimiter,
                    header=None,
                    names=range(self._width),
                    index_col=False,
                    skipinitialspace=True,
                    **options,
                )
        if any(self.comm.allgather(len(frame) != count)):
            rows = self.lines - (self._before + 1)
            odd = islice((row for row in rows if self._text[row].count('"') % 2), 1)
            line, text = min(self._everyones(np.fromiter(odd, int)).items(), default=self._first)
            raise InputError(
                f"{self._file}, line {line + 1} has a quotation mark that is not closed: "
                f"{text[:60]!r}. Close it or remove it."
            )
        return frame


def _shortened(line: str) -> str:
    """Without the middle of any huge cell. All the columns stay, as there may be thousands."""
    if len(line) < 10_000:
        return line
    return re.sub(r'"[^"]*+"|[^,;|\s"]++', lambda cell: cell[0][:-1][:1000] + cell[0][-1], line)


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
