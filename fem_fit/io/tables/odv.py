"""Ocean Data View's spreadsheets, in which a station's position stands on its first row only."""

import re
from itertools import takewhile

from fem_fit.io.units import bare

_HEADER = re.compile(rb"(?:(//)[^\r\n]*+[\r\n]++|[\r\n]++)*+([^\r\n]*)")
_ROLE = re.compile(r":(?:METAVAR|PRIMARYVAR|INDEXED_TEXT|TEXT|DOUBLE|FLOAT|INTEGER|SHORT|BYTE)\b.*")
_STATION = ("cruise", "station", "longitude", "latitude")


def is_odv(text: bytes) -> bool:
    """By the labels, which follow any lines that start with //."""
    remarks, labels, _ = _header(text)
    names = set(map(bare, labels))
    return set(_STATION) <= names or (remarks and set(_STATION[1:]) <= names)


def as_plain_table(text: bytes) -> tuple[bytes, list[int]]:
    """The same lines, with every row whole and # before the remarks; and the column of depths.

    That is the first one after the station's own, if any station has several rows.
    """
    _, labels, delimiter = _header(text)
    lines = [line.decode() for line in text.splitlines()]
    rows = {
        i: line.split(delimiter)
        for i, line in enumerate(lines)
        if line.strip(f' "{delimiter}') and not line.startswith(("//", "#"))
    }
    rows.pop(header := min(rows))
    for row in rows.values():  # blank cells at the end of a row may be left off
        row += [""] * (len(labels) - len(row))
    keys = [i for i, label in enumerate(labels) if bare(label) in _STATION]
    later = {i: row for i, row in rows.items() if not any(row[k].strip(' "') for k in keys)}
    # The station's own columns come first, and are blank in all of its later rows.
    blank = (not any(row[c].strip(' "') for row in later.values()) for c in range(len(labels)))
    own, station = len(list(takewhile(bool, blank))), None
    for i, row in rows.items():
        if i not in later:
            station = row[:own]
        elif station:
            row[:own] = station
        lines[i] = delimiter.join(row)
    lines[header] = delimiter.join(_with_owners(labels))
    plain = "\n".join(f"#{line}" if line.startswith("//") else line for line in lines)
    return plain.encode(), [own] if later and own < len(labels) else []


def _header(text: bytes) -> tuple[bool, list[str], str]:
    found = _HEADER.match(text)
    assert found
    line = found[2][:100_000].decode(errors="replace")
    delimiter = "\t" if "\t" in line else ";"
    labels = [_ROLE.sub("", label.strip(' "')) for label in line.split(delimiter)]
    return bool(found[1]), labels, delimiter


def _with_owners(labels: list[str]) -> list[str]:
    """Each column of flags is named `QV:ODV` or the like, and belongs to the one before it."""
    return [
        f"{label}:{bare(labels[i - 1])}"
        if re.fullmatch(r"QF|QV:\w+", label) and labels.count(label) > 1
        else label
        for i, label in enumerate(labels)
    ]
