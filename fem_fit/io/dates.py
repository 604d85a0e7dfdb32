"""Times in columns whose names say what part of a date each holds, as in year, week."""

import re
from collections.abc import Sequence

from fem_fit.errors import InputError
from fem_fit.io.units import bare

_PARTS = {
    "year": r"yy|yyyy|yr|year|jahr|ann[eé]e|a[nñ]o|anno",
    "quarter": r"qtr|(year)?quarter|quartal",
    "month": r"mm|mo|mon|mth|month|monat|mois|m[eê]s|mese",
    "week": r"wk|ww|woy|kw|(iso|epi|year)?week(no|num|number|ofyear)?|woche|semaine|semana",
    "yearday": r"doy|[yj]day|jd|(year|julian|ordinal)day|julian|dayofyear",
    "day": r"dd|dy|da|day|dom|dayofmonth|tag|jour|d[ií]a|giorno",
    "hour": r"hh|hr|hour|hhmm|time|clock|stunde|heure|hora",
    "minute": r"mi|mn|min|minute",
    "second": r"ss|sec|second",
}
# How each set of parts makes a date. Its clock follows.
_DATES = {
    frozenset(re.findall(r"{(\w+)", form)): form
    for form in (
        *("{year}-{month}-{day}", "{year}-{month}", "{year}-Q{quarter}", "{year}-W{week}"),
        *("{year}-{yearday:0>3}", "{year}-{day:0>3}", "{date}"),
    )
}
_CLOCK = ("hour", "minute", "second")


def part_named(name: str) -> str:
    """Empty if the name is of no part of a date."""
    words = re.findall(r"[^\W_]+", bare(name))
    for some in (["".join(words)], words):  # as in day_of_year, or else in obs_week
        found = {part for part, own in _PARTS.items() for word in some if re.fullmatch(own, word)}
        if found:
            return found.pop() if len(found) == 1 else ""
    return ""


def assembled(
    names: Sequence[str], rows: list[list[str]], form: str | None
) -> tuple[list[str], str | None, str]:
    """One cell for each of the distinct `rows`, their form, and a remark for the user.

    Columns count in the order given if their names say nothing, or if `form` is a pattern.
    """
    parts = [part_named(name) for name in names]
    if parts.count("month") == 2:  # as in YY MM DD hh mm
        parts[len(parts) - 1 - parts[::-1].index("month")] = "minute"
    if len(parts) == 1 and parts[0] in ("week", "quarter") and not form:  # as in 202307
        counted = [re.fullmatch(r"(\d{4})[-/._ ]?(\d\d?)", cell) for (cell,) in rows]
        if all(counted):
            parts, rows = ["year", *parts], [[*found.groups()] for found in counted if found]
    in_turn = [*map(" ".join, rows)]
    if len(parts) == 1 or "%" in (form or ""):
        return in_turn, form, ""
    named, parts = parts, [part or "date" for part in parts]
    clock = [part for part in _CLOCK if part in parts]
    date = _DATES.get(frozenset(parts) - set(clock))
    is_whole = not clock or (
        {*parts} & {"day", "yearday", "date"} and (*clock,) == _CLOCK[: len(clock)]
    )
    if not date or not is_whole or len(set(parts)) < len(parts):
        return in_turn, form, _guessed(names, named, rows[0]) if rows else ""
    cells = [dict(zip(parts, row, strict=True)) for row in rows]
    # Loggers write 00:30 as 30, beside 1230.
    is_packed = clock == ["hour"] and any(re.fullmatch(r"\d{3,4}", c["hour"]) for c in cells)
    for cell in cells:
        cell |= {p: cell[p].lstrip("QqWw0") or "0" for p in ("quarter", "week") if p in cell}
        cell |= {"hour": cell["hour"].zfill(4)} if is_packed else {}
    remark = "Weeks were counted as ISO 8601 does, and put at their Mondays." * ("week" in parts)
    spelt = [" ".join([date.format(**cell), *(cell[part] for part in clock)]) for cell in cells]
    return spelt, form if "date" in parts else "ymd", remark


def _guessed(names: Sequence[str], parts: list[str], row: list[str]) -> str:
    """A remark on columns that count in the order given. Names that say otherwise are refused."""
    places = ("month", "day", *_CLOCK) if re.fullmatch(r"\d{4}", row[0]) else _CLOCK
    if places == _CLOCK and len(re.findall(r"[^\W_]+", row[0])) < 3 and len(row[0]) < 8:
        return ""  # it starts with neither a year nor a whole date
    remedy = (
        "name the columns as year, quarter, week, month, day, doy, hour or minute, or give their "
        "pattern with --time-format."
    )
    turns = [
        each
        for each in zip(names[1:], parts[1:], places, row[1:], strict=False)
        if each[3].isdecimal()
    ]
    for name, part, place, _ in turns:
        if part and part != place:
            raise InputError(
                f"{name} stands where the {place} belongs in --time. Make one column of dates, or "
                + remedy
            )
    guesses = [f"{name} was taken as the {place}" for name, part, place, _ in turns if not part]
    return f"{guesses[0]}. If it is not, {remedy}" if guesses and places != _CLOCK else ""
