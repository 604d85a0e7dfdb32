"""Ocean Data View's spreadsheets, in which a station's position stands on its first row only."""

import re
from itertools import takewhile

from fem_fit.io.degrees import letters_by_name
from fem_fit.io.units import bare

_HEADER = re.compile(rb"(?:(//)[^\r\n]*+[\r\n]++|[\r\n]++)*+([^\r\n]*)")
_ROLE = re.compile(r":(?:METAVAR|PRIMARYVAR|INDEXED_TEXT|TEXT|DOUBLE|FLOAT|INTEGER|SHORT|BYTE)\b.*")
_STATION = ("cruise", "station", "EW", "NS")


def is_odv(text: bytes) -> bool:
    """By the labels, which follow any lines that start with //."""
    remarks, labels, _ = _header(text)
    names = set(map(_meaning, labels))
    return set(_STATION) <= names or (remarks and set(_STATION[1:]) <= names)


def as_plain_table(text: bytes) -> tuple[bytes, list[int]]:
    """The same lines, with every row whole and # before the remarks; and the column of depths.

    That is the primary variable, or else the first after the station's own, if any station has
    several rows.
    """
    _, labels, delimiter = _header(text)
    lines = [line.decode() for line in text.splitlines()]
    rows = {
        i: line.split(delimiter)
        for i, line in enumerate(lines)
        if line.strip(f' "{delimiter}') and not line.startswith(("//", "#"))
    }
    header = min(rows)
    marked = [i for i, label in enumerate(rows.pop(header)) if "PRIMARYVAR" in label]
    for row in rows.values():  # blank cells at the end of a row may be left off
        row += [""] * (len(labels) - len(row))
    keys = [i for i, label in enumerate(labels) if _meaning(label) in _STATION]
    later, station = [], None  # the rows after a station's first, which may repeat it, with that
    for row in rows.values():
        if station and all(row[k].strip(' "') in ("", station[k].strip(' "')) for k in keys):
            later.append((row, station))
        else:
            station = row
    # The station's own columns come first, and never change in its later rows.
    same = (
        all(a[c].strip(' "') in ("", b[c].strip(' "')) for a, b in later)
        for c in range(len(labels))
    )
    own = min([len(list(takewhile(bool, same))), *marked])
    for row, station in later:
        if not any(row[k].strip(' "') for k in keys):
            row[:own] = station[:own]
    for i, row in rows.items():
        lines[i] = delimiter.join(row)
    lines[header] = delimiter.join(_with_owners(labels))
    plain = "\n".join(f"#{line}" if line.startswith("//") else line for line in lines)
    return plain.encode(), (marked[:1] or [own]) if later and max(keys) < own < len(labels) else []


def _meaning(label: str) -> str:
    """Older files have `Lon (°E)` for `Longitude [degrees_east]`."""
    return letters_by_name(label) or bare(label)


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
