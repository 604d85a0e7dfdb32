"""The lines of a text file, found and counted by NumPy, since there may be millions."""

import bz2
import codecs
import gzip
import lzma
import re
from collections.abc import Iterator

import numpy as np

from fem_fit.support.arrays import Ints

_BLOCK = 2**15  # lines at a time, so that masks over their bytes stay in the cache
_PACKED = {b"\x1f\x8b": gzip, b"BZh91AY": bz2, b"\xfd7zXZ": lzma}
_BLANK = rb'(?:[ \t,;|"\x0c\x1a]|\xc2\xa0)*+\n'
# A spreadsheet's errors start with # too, but they are cells.
_COMMENT = rb'[ \t]*+(?:"(?=# )|(?!#(?:N/A|NUM!|REF!|VALUE!|DIV/0!|NAME\?|NULL!))[#%>])'
_SKIPPED = re.compile(rb"\n(?=[^-0-9])(?=" + _BLANK + b"|(" + _COMMENT + b"))")
_QUOTED = re.compile(rb'"(?<![^,;|\t\n]")(?:[^"]|""){0,2000}+"(?![^,;|\t\n])')


def as_utf8(raw: bytes) -> bytes:
    """By the byte-order mark; else UTF-8; else Windows-1252, which can only garble names."""
    for magic, module in _PACKED.items():
        if raw.startswith(magic):
            raw = module.decompress(raw)
    if encoding := _wide_encoding(raw):
        return raw.decode(encoding, errors="replace").encode()
    return recoded(raw, is_utf8(raw))


def is_plain(start: bytes) -> bool:
    """Whether a file that starts so can be cut at any line feed, and its parts read apart."""
    return not start.startswith(tuple(_PACKED)) and not _wide_encoding(start)


def is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False


def recoded(raw: bytes, utf8: bool) -> bytes:
    """From UTF-8 or else Windows-1252, to UTF-8 without byte-order marks."""
    if raw.isascii():
        return raw
    raw = raw.replace(codecs.BOM_UTF8, b"")  # joined files have one in the middle too
    return raw if utf8 else raw.decode("cp1252", errors="replace").encode()


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return encoding
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if raw[start:400:2].count(0) > 0.8 * len(raw[start:400:2]) > 0:
            return encoding
    return None


class Lines:
    """Numbered from 0. The lines of a quoted cell join its first, and are left blank themselves.

    `filled` lists those that are neither blank nor among the `comments`. `wraps` says whether
    any line leaves a quotation mark open.
    """

    def __init__(self, text: bytes) -> None:
        if b"\r" in text:
            text = re.sub(rb"\r+\n", b"\n", text) if b"\r\r\n" in text else text
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        self._index(text if text.endswith(b"\n") else text + b"\n")
        self.count = len(self._starts) - 1 if text else 0
        self.wraps = b'"' in text and any(
            (np.diff(np.searchsorted(np.flatnonzero(block == 34), starts)) % 2).any()
            for block, starts in self._blocks()
        )
        if self.wraps:
            self._index(_unwrapped(self._text))
        first = _SKIPPED.match(b"\n" + self._text[: self._starts[1]])
        found = [(0, bool(first[1]))] if first else []
        found += [(match.end(), bool(match[1])) for match in _SKIPPED.finditer(self._text)]
        offsets, is_comment = np.array(found, int).reshape(-1, 2).T
        skipped = np.searchsorted(self._starts, offsets)
        self.comments: Ints = skipped[is_comment == 1]
        self.filled: Ints = np.delete(np.arange(len(self._starts) - 1), skipped)

    def __getitem__(self, line: int) -> str:
        return self._text[self._starts[line] : self._starts[line + 1] - 1].decode()

    def widths(self, delimiter: str) -> Ints:
        """The number of fields in each line. Stray quotation marks can mislead it."""
        counts = []
        for block, starts in self._blocks():
            if delimiter == " ":  # count where fields end
                blank = (block == 32) | (block == 9) | (block == 10)
                marks = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1
            else:
                marks = np.flatnonzero(block == ord(delimiter))
            if len(quotes := np.flatnonzero(block == 34)):
                own = starts[np.searchsorted(starts, marks, side="right") - 1]
                before = np.searchsorted(quotes, marks) - np.searchsorted(quotes, own)
                marks = marks[before % 2 == 0]
            counts.append(np.diff(np.searchsorted(marks, starts)).astype(np.int32))
        return np.concatenate(counts) + (delimiter != " ")

    def repeats(self, line: str) -> Ints:
        """The lines that read the same, as the header does in files joined end to end."""
        pattern = re.compile(b"\n" + re.escape(line.encode()) + b"(?=\n)")
        offsets = [match.start() + 1 for match in pattern.finditer(self._text)]
        return np.searchsorted(self._starts, [0] * (self[0] == line) + offsets)

    def pieces(self, lines: Ints) -> list[memoryview]:
        """These lines, in runs that share the file's memory."""
        if not len(lines):
            return []
        breaks = np.flatnonzero(np.diff(lines) != 1)
        starts = self._starts[lines[np.append(0, breaks + 1)]]
        ends = self._starts[lines[np.append(breaks, -1)] + 1]
        view = memoryview(self._text)
        return [view[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]

    def _index(self, text: bytes) -> None:
        self._text, self._bytes, step = text, np.frombuffer(text, np.uint8), 2**20
        ends = (
            np.flatnonzero(self._bytes[at : at + step] == 10) + (at + 1)
            for at in range(0, len(text), step)
        )
        self._starts = np.concatenate([[0], *ends])

    def _blocks(self) -> Iterator[tuple[np.ndarray, Ints]]:
        """Bytes of whole lines, with where each line starts in them and where the last ends."""
        for first in range(0, len(self._starts) - 1, _BLOCK):
            starts = self._starts[first : first + _BLOCK + 1]
            yield self._bytes[starts[0] : starts[-1]], starts - starts[0]


def _unwrapped(text: bytes) -> bytes:
    marked = _QUOTED.sub(lambda cell: cell[0].replace(b"\n", b"\0"), text)
    return re.sub(rb"\0[^\n]*", lambda m: m[0].replace(b"\0", b" ") + b"\n" * m[0].count(0), marked)
