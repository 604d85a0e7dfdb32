"""Conditions on the rows of a table, such as `flag > 0 and site != 'B'`. Nothing is executed.

    condition = all {"or" all}
    all       = single {"and" single}
    single    = "not" single | "(" condition ")" | term test
    test      = sign term {sign term} | ["not"] "in" "(" term {"," term} ")"
              | "is" ["not"] "missing"

A comparison with a missing number is neither true nor false, as in SQL, and its row is dropped.
"""

import operator
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import pandas as pd
from pandas.arrays import BooleanArray

from fem_fit.errors import InputError
from fem_fit.support.arrays import Floats, Mask

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'[^']*'|"[^"]*")|(?P<column>`[^`]*`)|(?P<sign>[<>=!]=|<>|&&|\|\||[<>=(),&|])"""
    r"""|(?P<word>[^\s<>=!(),&|'"`]+)|(?P<stray>\S))"""
)
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYNONYMS = {"=": "==", "<>": "!=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_KEYWORDS = ("and", "or", "not", "in", "is")
_SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class _Term:
    kind: str  # "column", "number", "text", or "word" for text without quotation marks
    text: str
    column: int = -1


class Columns(Protocol):
    """What a condition asks of a table."""

    def find(self, wanted: str) -> int: ...
    def named(self, wanted: str) -> int | None: ...
    def choices(self) -> str: ...
    def is_numeric(self, column: int) -> bool: ...
    def is_missing(self, column: int) -> Mask: ...
    def text(self, column: int) -> pd.Series: ...
    def spelt(self, column: int, text: str) -> Any: ...
    def numbers(self, column: int) -> Floats: ...
    def as_stored(self, column: int, number: float) -> float: ...
    def count(self, rows: Mask) -> int: ...
    def distinct(self, cells: np.ndarray, most: int) -> np.ndarray: ...


def matching(table: Columns, condition: str) -> Mask:
    """Which rows meet the condition."""
    parser = _Parser(table, condition)
    try:
        result = parser.condition()
    except RecursionError:
        raise InputError("--where is nested too deeply. Write it with fewer brackets.") from None
    parser.expect("", "'and', 'or' or the end")
    return result.to_numpy(bool, na_value=False)


class _Parser:
    def __init__(self, table: Columns, condition: str) -> None:
        self._table, self._condition = table, condition
        self._tokens = [("sign", "")]  # the next one is last
        for match in list(_TOKEN.finditer(condition))[::-1]:
            kind, text = str(match.lastgroup), match[0].strip()
            if kind == "sign" or text.lower() in _KEYWORDS:
                kind, text = "sign", _SYNONYMS.get(text, text.lower())
            self._tokens.append((kind, text))

    def condition(self) -> BooleanArray:
        result = self._all()
        while self._accept("or"):
            result = result | self._all()
        return result

    def expect(self, sign: str, wanted: str) -> None:
        if not self._accept(sign):
            raise self._unexpected(wanted)

    def _all(self) -> BooleanArray:
        result = self._single()
        while self._accept("and"):
            result = result & self._single()
        return result

    def _single(self) -> BooleanArray:
        if self._accept("not"):
            return ~self._single()
        if self._accept("("):
            result = self.condition()
            self.expect(")", "')'")
            return result
        left = self._term()
        asks_missing, negated = self._accept("is"), self._accept("not")
        if asks_missing:
            if self._tokens[-1][1].lower() != "missing":
                raise self._unexpected("'missing'")
            self._tokens.pop()
            result = pd.array(self._table.is_missing(self._column_among(left)), "boolean")
        elif self._accept("in"):
            self.expect("(", "'('")
            result = self._compare(left, "==", self._term())
            while self._accept(","):
                result = result | self._compare(left, "==", self._term())
            self.expect(")", "')'")
        else:
            links = []
            while not negated and (sign := next(filter(self._accept, _SIGNS), None)):
                right = self._term()
                links.append(self._compare(left, sign, right))
                left = right
            if not links:
                raise self._unexpected("a comparison such as > or ==")
            result = reduce(operator.and_, links)
        return ~result if negated else result

    def _term(self) -> _Term:
        kind, text = self._tokens[-1]
        if kind in ("sign", "stray"):
            raise self._unexpected("a column, a number or 'text'")
        self._tokens.pop()
        if kind == "text":
            return _Term(kind, text[1:-1])
        if kind == "column":
            return _Term(kind, text[1:-1], self._table.find(text[1:-1]))
        if _NUMBER.fullmatch(text):
            return _Term("number", text)
        column = self._table.named(text)
        return _Term("word", text) if column is None else _Term("column", text, column)

    def _compare(self, left: _Term, sign: str, right: _Term) -> BooleanArray:
        table, terms = self._table, (left, right)
        column = self._column_among(left, right)
        sides: list[Any]
        if any(term.kind in ("text", "word") for term in terms) or not any(
            term.kind == "number" or table.is_numeric(term.column) for term in terms
        ):
            sides = [
                table.text(t.column).to_numpy() if t.column >= 0 else table.spelt(column, t.text)
                for t in terms
            ]
            self._check_text(terms, sides, sign)
            return pd.array(_SIGNS[sign](*sides), "boolean")
        sides = [
            table.numbers(t.column) if t.column >= 0 else table.as_stored(column, float(t.text))
            for t in terms
        ]
        return BooleanArray(_SIGNS[sign](*sides), np.isnan(sides[0]) | np.isnan(sides[1]))

    def _check_text(self, terms: tuple[_Term, _Term], sides: list[Any], sign: str) -> None:
        for term, own, cells in zip(terms, sides, sides[::-1], strict=True):
            # The shell eats quotation marks, but a word that no cell holds is a misspelt column.
            if term.kind == "word" and not self._table.count(cells == own):
                some = ", ".join(map(repr, self._table.distinct(cells, 5)))
                raise self._error(
                    f"{term.text!r} is neither a column nor among the cells ({some}). "
                    f"{self._table.choices()}"
                )
            if term.kind == "text" and _NUMBER.fullmatch(term.text) and sign not in ("==", "!="):
                raise self._error(
                    f"as text, '9' is above '10'. Write {term.text} without quotation marks."
                )

    def _column_among(self, *terms: _Term) -> int:
        if (column := max(term.column for term in terms)) < 0:
            raise self._error(
                f"{terms[0].text!r} is not a column. Write a position as column_3, and a name with "
                f"spaces in `backticks`. {self._table.choices()}"
            )
        return column

    def _accept(self, sign: str) -> bool:
        found = self._tokens[-1] == ("sign", sign)
        if found:
            self._tokens.pop()
        return found

    def _unexpected(self, wanted: str) -> InputError:
        found = repr(self._tokens[-1][1]) if self._tokens[-1][1] else "the end"
        return self._error(
            f"expected {wanted}, but found {found}. Write it as \"flag > 0 and `site id` != 'B'\"."
        )

    def _error(self, problem: str) -> InputError:
        return InputError(f"In --where {self._condition!r}, {problem}")
