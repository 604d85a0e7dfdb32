"""Working out how a text table is laid out, from its first lines."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from fem_fit.errors import InputError
from fem_fit.io.degrees import is_surely_angle
from fem_fit.io.tables.headers import declared_codes, declared_names, gslib_names
from fem_fit.io.tables.wkt import WKT

MISSING = frozenset(
    {"", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "\\n", "-", "--", "."}
)
SNIFFED, FOOTER = 500, 20  # lines that are looked at, from the top and from the end
_DELIMITERS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any white space
_NUMBER = re.compile(
    r"[-+\u2212]?(\d{1,3}([\xa0\u202f'\u2019]\d{3})+([.,]\d+)?|\d[\d.,]*\d|\d|[.,]\d+)"
    r"\.?([eEdD][-+]?\d+)?"
)
_TORN = re.compile(r"\d+([eE][-+]?\d+)? +[-+]?\d+")
_LABEL = re.compile(r"date(time)?|time|day|month|year|station|site|id", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand |sub-?)?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)

type Rows = dict[int, list[str]]


@dataclass(frozen=True)
class TextLayout:
    """The columns of a table, and where it starts among the lines."""

    delimiter: str
    width: int
    first: int  # the first line of data
    names: list[str] | None = None
    header: int | None = None  # the line of the names
    remark: str = ""  # why a line was not taken for the header
    codes: tuple[float, ...] = ()  # that the file declares for missing numbers


def split(line: str, delimiter: str) -> list[str]:
    """The fields of one line, unquoted and trimmed."""
    if delimiter == " ":
        line = re.sub(r"[ \t]+", " ", line).strip(" ")
    if '"' not in line:
        return [field.strip() for field in line.split(delimiter)]
    return [f.strip() for f in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def sniff(
    path: Path, lines: dict[int, str], comments: dict[int, str], delimiter: str | None = None
) -> TextLayout:
    """Find the delimiter, the header and the data, past titles and a row of units.

    `lines` and `comments` go by their numbers, and hold no blank ones.
    """
    if listed := gslib_names(lines | comments):
        first = 2 + len(listed)
        delimiter = delimiter or ("," if "," in lines[first] else " ")
        return TextLayout(delimiter, len(listed), first, listed)
    # SeaBASS's header may have rows of numbers.
    end = max((i for i, line in lines.items() if line.startswith("/end_header")), default=-1)
    comments = comments | {i: line for i, line in lines.items() if i <= end}
    layout = _layout(path, {i: line for i, line in lines.items() if i > end}, comments, delimiter)
    return replace(layout, codes=(*declared_codes([*comments.values()]),))


def _layout(
    path: Path, lines: dict[int, str], comments: dict[int, str], delimiter: str | None
) -> TextLayout:
    splits = {
        each: {i: split(line, each) for i, line in lines.items()}
        for each in ([delimiter] if delimiter else _DELIMITERS)
    }
    delimiter = max(splits, key=lambda each: _evidence(splits[each], each))
    rows = splits[delimiter]
    found, width = _numbers_and_width(rows)
    if not found:
        raise InputError(
            f"Cannot read {path}: it holds no rows of numbers. Give a table with a column for "
            "each coordinate and value, separated by commas, semicolons, tabs or spaces."
        )
    header, first = _header_and_data(rows, width)
    above = {i: line for i, line in sorted((lines | comments).items()) if i < first}
    if names := declared_names(list(above.values()), width):
        return TextLayout(delimiter, width, first, names)
    if header is not None:
        return TextLayout(delimiter, width, first, rows[header], header)
    data = [fields for i, fields in rows.items() if i >= first and len(fields) == width]
    remark = ""
    for i in list(above)[::-1][:3]:
        line = above[i].lstrip("#%> ")
        names = _aligned(split(line, delimiter), data, i in lines)
        if len(names) != width and i in comments and delimiter == "\t":
            names = split(line, " ")
        if sum(map(_is_text, names)) >= 2:
            if len(names) == width:
                # Names come before their units, which are in brackets if they are comments too.
                if all(name.startswith(("(", "[")) for name in names):
                    continue
                return TextLayout(delimiter, width, first, names, i)
            if i in lines and not remark:
                remark = f"Line {i + 1} has {len(names)} names for {width} columns."
    return TextLayout(delimiter, width, first, remark=remark)


def footer(place: str, rows: Rows, first: list[str]) -> tuple[list[int], tuple[str, ...]]:
    """Which of the last `rows` are notes below the data, and a warning of those.

    `first` is the first row of data. A last row that adds up the others is refused.
    """
    notes: list[int] = []
    for i in sorted(rows, reverse=True):
        fields = [*filter(None, rows[i])] or [""]
        if _SUMMARY.fullmatch(label := fields[0].rstrip(": ")):
            raise InputError(
                f"{place} {i + 1} looks like a total, not a measurement: it starts with {label!r}. "
                "Remove it, or start it with # to skip it."
            )
        words, numbers = (sum(map(test, fields)) for test in (_is_text, _is_value))
        is_note = words > numbers and not fields[0][0].isdigit()
        if len(rows[i]) == len(first):  # it must have no numbers, and words where those belong
            usual = first[rows[i].index(fields[0])]
            is_note &= not numbers and not usual[:1].isalpha()
        if not is_note or i == min(rows):
            break
        notes.insert(0, i)
    said = (
        f"{place} {i + 1} starts notes, which were skipped: {' '.join(rows[i]).strip()[:60]!r}"
        for i in notes[:1]
    )
    return notes, tuple(said)


def is_number(field: str) -> bool:
    """With either decimal mark."""
    return _NUMBER.fullmatch(field) is not None and field.count(",") * field.count(".") < 4


def _is_value(field: str) -> bool:
    return is_number(field) or is_surely_angle(field) or bool(WKT.match(field))


def _is_text(field: str) -> bool:
    return not _is_value(field) and field.lower() not in MISSING


def _evidence(rows: Rows, delimiter: str) -> int:
    found, width = _numbers_and_width(rows)
    named = any(len(row) == width and all(map(_is_text, row)) for row in rows.values())
    if delimiter == "," and not named:  # 1,5 2,5 is two numbers, not 1 and 5 with a word between
        found -= sum(bool(_TORN.fullmatch(field)) for row in rows.values() for field in row[1:-1])
    found *= sum(len(row) == width for row in rows.values())  # a true delimiter is in every row
    # Commas and spaces occur within cells too, so the other delimiters need less evidence.
    return (
        max(found, 0) * (2 if delimiter in ", " else 8) * (3 if named and delimiter != " " else 1)
    )


def _numbers_and_width(rows: Rows) -> tuple[int, int]:
    """The most numbers that rows of one width give, and that width."""
    numbers: Counter[int] = Counter()
    for fields in rows.values():
        if len(fields) > 1:
            # An angle counts for its parts, which a wrong delimiter would set apart.
            parts = (len(re.findall(r"\d+(?:\.\d+)?", f)) for f in fields if is_surely_angle(f))
            numbers[len(fields)] += sum(map(is_number, fields)) + sum(parts)
            numbers[len(fields)] += sum(
                f.count(" ") for f in fields if WKT.match(f) and f[-1] == ")"
            )
    width, count = numbers.most_common(1)[0] if numbers else (0, 0)
    return count, width


def _header_and_data(rows: Rows, width: int) -> tuple[int | None, int]:
    """The line of names, if there is one as wide as the data, and the first line of data."""
    full = {i: fields for i, fields in rows.items() if len(fields) == width}
    body = [fields for fields in full.values() if any(map(_is_value, fields))]
    numeric = [
        column
        for column, cells in enumerate(zip(*body, strict=True))
        if sum(map(_is_value, cells)) >= max(1, sum(map(_is_text, cells)))
    ] or list(range(width))
    numbers = {i: sum(_is_value(fields[c]) for c in numeric) for i, fields in full.items()}
    words = {i: sum(_is_text(fields[c]) for c in numeric) for i, fields in full.items()}
    enough = min(2, len(numeric))
    some = next(i for i in full if numbers[i])
    sound = next((i for i in full if numbers[i] >= enough and not words[i]), some)
    candidates = [i for i in full if i < sound and (words[i] >= enough or _has_years(full[i]))]
    # In a wide table, the other names may all be numbers: those of stations, or dates.
    candidates = candidates or [i for i in full if i <= sound and _LABEL.fullmatch(full[i][0])][-1:]
    # Of a title, the names and a row of units, the names come first among the fullest.
    header = max(candidates, key=lambda i: sum(bool(full[i][c]) for c in numeric), default=None)

    def is_data(i: int) -> bool:
        if i in full:
            dashes = not "".join(full[i]).strip("-")  # a rule, or the units of plain numbers
            return bool(numbers[i]) or (header is not None and not words[i] and not dashes)
        # A damaged row of data, unless it is mostly words, or a count of the rows on its own.
        return sum(map(_is_value, rows[i])) > max(header is None, sum(map(_is_text, rows[i])))

    data = (i for i in rows if (header is None or i > header) and is_data(i))
    return (header, first) if (first := next(data, None)) is not None else (None, some)


def _has_years(fields: list[str]) -> bool:
    """Whether it reads as `region, 2019, 2020`."""
    years = [re.fullmatch(r"(19|20)\d\d", field) for field in fields[1:]]
    return _is_text(fields[0]) and all(years)


def _aligned(names: list[str], data: list[list[str]], row_names: bool) -> list[str]:
    """Allow for a delimiter that ends only the header or only the rows, and for R's row names."""
    width = len(data[0])
    if len(names) > width and not any(names[width:]):
        return names[:width]
    if len(names) < width and not any(any(row[len(names) :]) for row in data):
        return names + [""] * (width - len(names))
    counted = [row[0] for row in data] == [str(i + 1) for i in range(len(data))]
    return ["", *names] if row_names and counted and len(names) == width - 1 else names
