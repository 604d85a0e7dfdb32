"""Column names that instruments declare in a way of their own."""

import re


def declared_names(lines: list[str], width: int) -> list[str] | None:
    """From the lines above the data, if they name `width` columns."""
    text = "\n".join(lines)
    found = (dialect(text) for dialect in (_codar, _tecplot, _davis))
    return next((names for names in found if len(names) == width), None)


def _codar(text: str) -> list[str]:
    tables = re.findall(r"^%TableColumnTypes:(.*)", text, re.MULTILINE)
    return tables[-1].split() if tables else []


def _tecplot(text: str) -> list[str]:
    """As TSI Insight writes too."""
    if quoted := re.search(r'\bVARIABLES\s*=\s*((?:"[^"]*"[\s,]*)+)', text, re.IGNORECASE):
        return re.findall(r'"([^"]*)"', quoted[1])
    plain = re.search(r"^\s*VARIABLES\s*=(.*)", text, re.IGNORECASE | re.MULTILINE)
    return plain[1].replace(",", " ").split() if plain else []


def _davis(text: str) -> list[str]:
    return ["x", "y", "u", "v"] if re.match(r"#DaVis \S+ 2D-vector ", text) else []
