"""Geosoft's XYZ files of surveys: remarks behind /, a heading over each line, and * for a gap."""

import re

_HEADING = re.compile(
    rb"^[ \t]*+((?:line|tie|trend|test|base|special|random)[ \t]++[\w.:]++)[ \t,]*+$",
    re.IGNORECASE | re.MULTILINE,
)
_ROW = re.compile(rb"^[ \t]*+[^/\s][^\n]*+", re.MULTILINE)
_REMARK = re.compile(rb"^[ \t]*+/[^\n]*+", re.MULTILINE)


def is_geosoft(text: bytes) -> bool:
    """By the first line that is no remark."""
    first = _ROW.search(start := text[: 2**16].replace(b"\r", b""))
    remarks = start.lstrip().startswith(b"/") and not start.lstrip().startswith(b"/begin_header")
    return bool(first and (_HEADING.fullmatch(first[0]) or (remarks and start.count(b"\n/="))))


def as_plain_table(text: bytes) -> bytes:
    """The same lines. If a remark names the columns, a last one named `line` has the headings."""
    top, *rest = _HEADING.split(text.replace(b"\r\n", b"\n"))
    row = next(filter(None, map(_ROW.search, rest[1::2] or [top])), None)
    delimiter = b"," if row and b"," in row[0] else None
    width, lines = len(row[0].split(delimiter)) if row else 0, top.split(b"\n")
    named = [
        i
        for i, line in enumerate(lines)
        if re.match(rb"/[ \t]*+[A-Za-z_]", line) and len(line[1:].split(delimiter)) == width
    ]
    ending = b""
    for i in named[-1:]:
        taken = b"line" in lines[i][1:].lower().replace(b",", b" ").split()
        ending = (delimiter or b" ") * bool(rest and not taken)
        lines[i] = lines[i][1:] + (ending and ending + b"line")
    parts = [b"\n".join(lines)]
    for heading, rows in zip(rest[::2], rest[1::2], strict=True):
        label = ending + heading[:1].upper() + heading.split()[1]
        parts.append(_ROW.sub(rb"\g<0>" + label, rows) if ending else rows)
    return re.sub(rb"(?<![^\s,])\*(?![^\s,])", b"NA", _REMARK.sub(b"", b"".join(parts)))
