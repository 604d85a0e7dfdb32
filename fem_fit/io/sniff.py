"""Working out how a text table is laid out."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass

from fem_fit.errors import InputError

COMMENT_MARKS = ("#", "%", ">")
MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "-", "--"})
_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any white space
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*\d|\d|[.,]\d+)\.?([eEdD][-+]?\d+)?")
_SNIFFED = 500


@dataclass(frozen=True)
class TextLayout:
    """The columns of a table, and where its data are among the lines."""

    delimiter: str
    names: list[str] | None
    width: int
    rows: list[int]


def decode(raw: bytes) -> str:
    """By the byte-order mark; else UTF-8; else Windows-1252, which can only garble names."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if raw[start:400:2].count(0) > 0.8 * len(raw[start:400:2]) > 0:
            return raw.decode(encoding, errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def split(line: str, delimiter: str) -> list[str]:
    """The fields of one line, unquoted and trimmed."""
    if '"' not in line:
        return line.split() if delimiter == " " else [f.strip() for f in line.split(delimiter)]
    line = line.replace("\t", " ").strip() if delimiter == " " else line
    return [f.strip() for f in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def sniff(lines: list[str]) -> TextLayout:
    """Find the delimiter, the header and the data, past titles, comments and blank rows."""
    filled = [i for i, line in enumerate(lines) if line.strip(' \t,;|"\x1a\xa0')]
    rows = [i for i in filled if not _is_comment(lines[i])]
    sample = [lines[i][:10_000] for i in rows[:_SNIFFED]]
    counts = {delimiter: _numbers_and_width(sample, delimiter)[0] for delimiter in _DELIMITERS}
    # Commas and spaces occur within cells too, so the other delimiters need less evidence.
    delimiter = max(_DELIMITERS, key=lambda d: counts[d] * (1 if d in ", " else 3))
    found, width = _numbers_and_width(sample, delimiter)
    if not found:
        raise InputError(
            "it holds no rows of numbers. Give a text table with a column for each coordinate "
            "and value, separated by commas, semicolons, tabs or spaces."
        )
    table = [fields for line in sample if len(fields := split(line, delimiter)) == width]
    numeric = [
        column
        for column, cells in enumerate(zip(*table, strict=True))
        if sum(map(_is_number, cells)) >= max(1, sum(map(_is_text, cells)))
    ]

    def is_data(row: int) -> bool:
        fields = split(lines[row], delimiter)
        if len(fields) != width:  # a damaged row of data, unless it is mostly words
            return sum(map(_is_number, fields)) > max(1, sum(map(_is_text, fields)))
        cells = [fields[column] for column in numeric]
        return sum(map(_is_text, cells)) < 2 and any(map(_is_number, cells))

    first = next((row for row in rows if is_data(row)), rows[0])
    above = [row for row in rows if row < first] or [row for row in filled if row < first][::-1][:3]
    candidates = [split(lines[row].lstrip("#%> "), delimiter) for row in above]
    candidates = [c for c in candidates if len(c) == width and sum(map(_is_text, c)) >= 2]
    # Of a title, the names and a row of units, the names come first among the fullest.
    names = max(candidates, key=lambda fields: sum(map(bool, fields)), default=None)
    return TextLayout(delimiter, names, width, [row for row in rows if row >= first])


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(COMMENT_MARKS) and not line.startswith("#N/A")


def _is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None and field.count(",") * field.count(".") < 3


def _is_text(field: str) -> bool:
    return not _is_number(field) and field.lower() not in MISSING


def _numbers_and_width(lines: list[str], delimiter: str) -> tuple[int, int]:
    """The most numbers that rows of one width give, and that width."""
    numbers: Counter[int] = Counter()
    for line in lines:
        fields = split(line, delimiter)
        if (count := sum(map(_is_number, fields))) >= 2:
            numbers[len(fields)] += count
    width, count = numbers.most_common(1)[0] if numbers else (0, 0)
    return count, width
