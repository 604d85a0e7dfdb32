"""What instruments and programs declare above their data, each in a way of its own."""

import re


def declared_names(lines: list[str], width: int) -> list[str] | None:
    """From the lines above the data, if they name `width` columns."""
    text = "\n".join(lines)
    found = (dialect(text) for dialect in (_codar, _tecplot, _davis, _seabass))
    return next((names for names in found if len(names) == width), None)


def declared_codes(lines: list[str]) -> list[float]:
    """The numbers that stand for no measurement, in Ocean Data View's and SeaBASS's files."""
    marks = r"^(?:#//<MissingValueIndicators>|/(?:missing|\w+_detection_limit)=)([^<\n]*)"
    lists = " ".join(re.findall(marks, "\n".join(lines), re.MULTILINE))
    return [*map(float, re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", lists))]


def gslib_names(lines: dict[int, str]) -> list[str]:
    """GSLIB's and Geo-EAS's files have a title, the number of columns, and a line for each name."""
    count = re.match(r"\s*(\d{1,3})(?:[\s,]|$)", lines.get(1, ""))
    names = [lines.get(2 + i, "").strip(" \t,") for i in range(int(count[1]) if count else 0)]
    row = lines.get(2 + len(names), "").replace(",", " ").split()
    are_names = all(re.match(r"[^\W\d]|[\"'%]", name) for name in names)
    is_data = len(row) == len(names) > 1 and all(re.match(r"[-+.]*\d", cell) for cell in row)
    # A name may be followed by a description or a unit.
    return [re.split(r"\s\s|\t", name)[0].strip("\"'") for name in names] * (are_names and is_data)


def _codar(text: str) -> list[str]:
    tables = re.findall(r"^%TableColumnTypes:(.*)", text, re.MULTILINE)
    return tables[-1].split() if tables else []


def _tecplot(text: str) -> list[str]:
    """As TSI Insight writes too."""
    if quoted := re.search(r'\bVARIABLES\s*=\s*((?:"[^"]*"[\s,]*)+)', text, re.IGNORECASE):
        return re.findall(r'"([^"]*)"', quoted[1])
    plain = re.search(r"^[ \t]*VARIABLES\s*=(.*)", text, re.IGNORECASE | re.MULTILINE)
    return plain[1].replace(",", " ").split() if plain else []


def _davis(text: str) -> list[str]:
    return ["x", "y", "u", "v"] if re.match(r"#DaVis \S+ 2D-vector ", text) else []


def _seabass(text: str) -> list[str]:
    fields = re.search(r"^/fields=(.*)", text, re.MULTILINE)
    return fields[1].strip().split(",") if fields else []
