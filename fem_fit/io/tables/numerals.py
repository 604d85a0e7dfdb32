"""Numbers as people write them: with either decimal mark, and with thousands set apart."""

from pathlib import Path

import numpy as np
import pandas as pd

from fem_fit.errors import InputError
from fem_fit.io.sniff import MISSING
from fem_fit.support.arrays import Floats, Mask

_SPACERS = " \xa0\u202f'\u2019"
_LOGICAL = (("true", "false"), ("t", "f"), ("yes", "no"), ("y", "n"), ("wahr", "falsch"),
    ("vrai", "faux"), ("verdadero", "falso"), ("present", "absent"))  # fmt: skip


def are_logical(words: set[str]) -> bool:
    """Of a whole column in lower case, since a T among numbers is a trace of rain."""
    return bool(words := words - MISSING) and any(words <= {*pair} for pair in _LOGICAL)


def as_bits(cells: pd.Series) -> pd.Series:
    bits = {word: bit for pair in _LOGICAL for word, bit in zip(pair, "10", strict=True)}
    return cells.str.lower().map(bits).fillna(cells).astype(object)


def decimal_mark(path: Path, cells: pd.Series, grouping_dots: bool) -> str:
    """In 1,234 the comma could be either, so another of the `cells` has to settle it."""
    cells = cells.drop_duplicates().str.strip().str.lstrip("+-\u2212")
    cells = cells[cells.str.fullmatch(rf"[\d.,{_SPACERS}]*\d(?:[eEdD][-+]?\d+)?")]
    unclear = cells.str.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}")
    last = cells[~unclear].str.extract(r"^(?:[^.,]*|[^.]*(?=\.)|[^,]*(?=,))([.,])[^.,]*$")[0]
    marks = last.dropna()
    mark = str(marks.mode().iloc[-1]) if len(marks) else "."
    if marks.nunique() == 1:
        return mark
    for likely, other in (".,", ",.") * (not len(marks)):  # a decimal mark never occurs twice
        if cells.str.fullmatch(rf"[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}").any():
            return likely
    doubted = ~cells.str.contains(mark, regex=False) | (grouping_dots and not len(marks))
    doubtful = cells[unclear & doubted]
    if len(doubtful):
        cell = doubtful.iloc[0]
        raise InputError(
            f"In {path}, the {'comma' if ',' in cell else 'dot'} in {cell} could mark decimals or "
            "thousands. Settle it with --decimal , or --decimal ."
        )
    return mark


def to_numbers(cells: pd.Series, mark: str) -> tuple[Floats, Mask]:
    """Trimmed text as numbers, NaN where it is missing or bad, and where it is bad."""
    swapped = cells if mark == "." else cells.str.translate(str.maketrans(",.", ".,"))
    plain = swapped.to_numpy(object, copy=True)
    odd = np.flatnonzero(pd.isna(pd.to_numeric(plain, errors="coerce")))
    rest = pd.Series(plain[odd], dtype=object).str.replace("\u2212", "-")
    grouped = rest.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:[,{_SPACERS}]\d{{3}})+(?:\.\d*)?")
    rest = rest.mask(grouped, rest.str.replace(rf"[,{_SPACERS}]", "", regex=True))
    rest = rest.str.replace(r"(?<=[\d.])[dD](?=[-+\d])", "e", regex=True)  # Fortran's exponent
    failed = pd.to_numeric(rest, errors="coerce").isna()
    plain[odd] = rest.mask(failed, "nan").to_numpy()
    bad = np.zeros(len(cells), bool)
    bad[odd] = failed.to_numpy() & ~cells.iloc[odd].str.lower().isin(MISSING).to_numpy()
    return plain.astype(float), bad
