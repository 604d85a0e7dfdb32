"""Converters from the text of a flag."""

import re
from argparse import ArgumentTypeError
from collections.abc import Callable
from os.path import isfile
from pathlib import Path
from typing import NamedTuple


class Length(NamedTuple):
    """One that is given with a unit, which `lengths.settle` converts."""

    number: float
    unit: str


def length(text: str) -> float | Length:
    """`30000` or `30km`."""
    found = re.fullmatch(r"([\d.]+(?:[eE][-+]?\d+)?+) ?([a-zA-Z°][a-zA-Z_-]*)", text.strip())
    return Length(float(found[1]), found[2]) if found else float(text)


NEVER_NEGATIVE = (0.0, None)  # the bounds of totals, unless --bounds gives others


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def codes(text: str) -> list[float | str]:
    """Numbers, and words such as ND."""

    def code(part: str) -> float | str:
        try:
            return float(part)
        except ValueError:
            return part

    return [code(part) for part in names(text)]


def list_of[T](convert: Callable[[str], T]) -> Callable[[str], list[T]]:
    def parse(text: str) -> list[T]:
        return [convert(part) for part in text.split(",")]

    parse.__name__ = f"list of {convert.__name__}"
    return parse


def word_or[T](convert: Callable[[str], T], *words: str) -> Callable[[str], T | str]:
    def parse(text: str) -> T | str:
        return text.lower() if text.lower() in words else convert(text)

    parse.__name__ = " or ".join([convert.__name__, *words])
    return parse


def time_format(text: str) -> str:
    if "%" in text:
        return text
    if text.lower() not in ("dmy", "mdy", "ymd", "number"):
        raise ArgumentTypeError("give dmy, mdy, ymd, number, or a pattern such as %d/%m/%Y")
    return text.lower()


def options(text: str) -> dict[str, str | None]:
    pairs = (part.partition("=") for part in names(text))
    return {key: value or None for key, _, value in pairs}


def bounds(text: str) -> tuple[float | None, float | None]:
    """`0,none`, `0,` or `0`; and `none` for no bounds."""
    lower, upper = names(text if "," in text else f"{text},")
    return tuple(None if b.lower() in ("", "none") else float(b) for b in (lower, upper))  # type: ignore[return-value]


def covariates(text: str) -> list[tuple[str, str | None]]:
    """`rock,elev=dem.tif` as names, each with its file or None. A file alone gives its name."""
    result: list[tuple[str, str | None]] = []
    name, equals, source = text.partition("=")
    is_one = (
        isfile(source) and "," not in name if equals else isfile(text)
    )  # a path may have commas
    for part in [text] if is_one else names(text):
        name, equals, source = map(str.strip, part.partition("="))
        if not name or (equals and not source):
            raise ValueError(part)
        if not equals and (file := Path(name.partition(":")[0])).suffix and isfile(file):
            name, source = file.stem, name
        result.append((name, source or None))
    return result
