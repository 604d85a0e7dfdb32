"""Tables with a column for each time."""

import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from functools import partial

from fem_fit.errors import InputError
from fem_fit.io.dates import part_named
from fem_fit.io.rearranged import lengthened
from fem_fit.io.table import Table
from fem_fit.io.units import suffix_of, unit_of
from fem_fit.times import MONTHS, is_date

type Groups = dict[str, dict[str, int]]  # the columns of each quantity, by their times


def by_times(table: Table, arguments: Namespace) -> tuple[Table, list[str]] | None:
    """The table made long, and its columns of time; or None if it is not wide. Collective."""
    named = data_names(arguments)
    absent = [name for name in arguments.time or () if not has_column(table, name)]
    is_long = any(has_column(table, n) for n in named) or (arguments.time and len(absent) != 1)
    if is_long or not table.has_header or arguments.command == "gradients":
        return None
    flags = [arguments.exposure, arguments.trials, arguments.groups, *(arguments.sigma or ())]
    flags += [*(arguments.coords or ()), *(name for name, _ in arguments.covariates or ())]
    taken = {table.named(name.partition(":")[0]) for name in flags if name}
    # Plain numbers, as in day_1, are times only if --time names what they count.
    kinds: list[tuple[str, Callable[[str], str]]] = [
        ("time", partial(_as_date, form=arguments.time_format)),
        ("month", _as_month),
        *((name, _as_number) for name in absent),
    ]
    found = ((kind, groups) for kind, read in kinds if (groups := _groups(table, read, taken)))
    kind, groups = next(found, ("", {}))
    if "" in groups:
        groups = {(*named, "value")[0]: groups[""]}
    # Columns such as pop_2010 and pop_2020 may well stand beside the data.
    elif not (groups and (named or absent)):
        return None
    if has_column(table, label := (*absent, kind)[0]):
        return None
    years = [name for name in table.names if part_named(name) == "year" and kind == "month"]
    clock = arguments.time or [*years[:1], label]
    if kind == "month" and clock[1:] and any([*g] != sorted(g, key=int) for g in groups.values()):
        raise InputError(
            f"The months of {table.path} run on into the next year, so the year of each is in "
            "doubt. Give the table a row for each month, with its own year."
        )
    return lengthened(table, label, groups), clock


def advice(table: Table) -> str:
    """For a user who has not named the data, if a quantity has a column for each time."""
    stems = [stem for read in (_as_date, _as_month) for stem in _groups(table, read, set()) if stem]
    if stems:
        return f" For a series from a column for each time, give --values {stems[0]}"
    numbered = table.has_header and sum(name[-1].isdigit() for name in table.names) > 3
    return (
        " If those are times, add --time NAME for numbers, or --time-format for dates." * numbered
    )


def data_names(arguments: Namespace) -> list[str]:
    return [*(arguments.values or ()), *filter(None, [arguments.speed, arguments.bearing])]


def has_column(table: Table, name: str) -> bool:
    return table.named(name) is not None or (name.isdecimal() and len(name) < 4)


def _groups(table: Table, read: Callable[[str], str], taken: set[int | None]) -> Groups:
    """From names that end in a time, which `read` spells out, as in 2024-06-01 or rain_2020."""
    groups: Groups = defaultdict(dict)
    for column, name in enumerate(table.names):
        name = name[: name.rindex(suffix_of(name))].rstrip(" _([") if unit_of(name) else name
        name = re.sub(r"^[XD]_?(?=\d{4}|\d\d\.)", "", name[:100])  # as R and InSAR's programs write
        cuts = [
            0,
            *(m.end() for pattern in (r"[ _.]", r"\D(?=\d)") for m in re.finditer(pattern, name)),
        ]
        cut = next((cut for cut in cuts if read(name[cut:])), None)
        if cut is not None and column not in taken:
            group, time = groups[name[:cut].rstrip(" _.")], read(name[cut:])
            while time in group:  # a time that stands twice keeps both its columns
                time += " "
            group[time] = column
    return {stem: group for stem, group in groups.items() if len(group) > 1}


def _as_date(text: str, form: str | None = None) -> str:
    if form and "%" in form:
        with suppress(ValueError, re.error):
            datetime.strptime(text, form)
            return text
        return ""
    text = text.replace("_", "-")
    return text if is_date(text) or re.fullmatch(r"(1[89]|2[01])\d\d([-/]\d{2,4})?", text) else ""


def _as_month(text: str) -> str:
    months = (n for n, name in enumerate(MONTHS, 1) if text[2:] and name.startswith(text.lower()))
    return str(next(months, ""))


def _as_number(text: str) -> str:
    return text if re.fullmatch(r"\d+(\.\d+)?", text) else ""
