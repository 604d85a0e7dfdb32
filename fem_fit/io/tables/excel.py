"""Excel workbooks."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from fem_fit.dependencies import require
from fem_fit.errors import InputError
from fem_fit.io.sniff import FOOTER, SNIFFED, footer, is_number, sniff
from fem_fit.io.tables.source import Arrays, Source, choose, written


def read(file: Path, layer: str | None) -> Source:
    """A sheet may have titles, comments and blank rows, as a text file may."""
    if file.suffix.lower() not in (".xlsx", ".xlsm"):
        raise InputError(f"Cannot read {file}: of workbooks, only .xlsx is read. Save it as that.")
    rows = _sheet(file, layer)
    used = sorted({i for row in rows.values() for i, cell in enumerate(row) if written(cell)})
    rows = {n: [row[i] if i < len(row) else None for i in used] for n, row in rows.items()}
    comments = {n for n, row in rows.items() if _is_comment(row[0])}
    filled = [n for n in rows if n not in comments]

    def as_lines(numbers: list[int]) -> dict[int, str]:
        cells = ([" ".join(written(c).replace('"', "'").split()) for c in rows[n]] for n in numbers)
        return dict(zip(numbers, map("\t".join, cells), strict=True))

    layout = sniff(file, as_lines(filled[:SNIFFED]), as_lines(sorted(comments)), "\t")
    header = rows.get(-1 if layout.header is None else layout.header)
    kept = [n for n in filled if n >= layout.first and rows[n] != header]
    ends = {n: [*map(written, rows[n])] for n in kept[-FOOTER:]}
    notes, remarks = footer(f"{file}, row", ends, [*map(written, rows[kept[0]])])
    kept = kept[: len(kept) - len(notes)]
    columns = np.array([rows[n] for n in kept], object).T
    source = Arrays(zip(layout.names or [""] * len(used), columns, strict=True), len(kept))
    source.lines, source.has_header = np.array(kept) + 1, layout.names is not None
    source.comments = sum(kept[0] < n < kept[-1] for n in comments)
    source.warnings = remarks
    return source


def _sheet(file: Path, layer: str | None) -> dict[int, Any]:
    """The rows that are not blank, by their numbers from 0. Formulas give their saved results."""
    openpyxl = require("openpyxl", "Reading Excel files", "excel")
    with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:  # remarks on styles
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        names = []
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            if any(map(_has_data, sheet.values)):  # a sheet of notes is no candidate
                names.append(sheet.title)
        sheet = book[choose(file, layer, names, "sheets")]
        return {n: row for n, row in enumerate(sheet.values) if any(map(written, row))}


def _has_data(row: tuple[object, ...]) -> bool:
    cells = list(filter(None, map(written, row)))
    return len(cells) > 1 and any(map(is_number, cells))


def _is_comment(cell: object) -> bool:
    from openpyxl.cell.cell import ERROR_CODES

    return isinstance(cell, str) and cell.lstrip()[:1] in tuple("#%>") and cell not in ERROR_CODES
