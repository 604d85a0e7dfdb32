"""Times in columns whose names say what part of a date each holds, as in year, week."""

import re
from collections.abc import Sequence

from fem_fit.io.units import bare

_PARTS = {
    "year": r"y|yy|yyyy|yr|year|jahr|ann[eé]e|a[nñ]o|anno",
    "quarter": r"q|qtr|(year)?quarter|quartal",
    "month": r"m|mm|mo|mon|mth|month|monat|mois|m[eê]s|mese",
    "week": r"w|wk|ww|woy|kw|(iso|epi|year)?week(no|num|number|ofyear)?|woche|semaine|semana",
    "yearday": r"doy|[yj]day|jd|(year|julian|ordinal)day|julian|dayofyear",
    "day": r"d|dd|dy|da|day|dom|dayofmonth|tag|jour|d[ií]a|giorno",
    "hour": r"h|hh|hr|hour|hhmm|time|clock|stunde|heure|hora",
    "minute": r"mi|mn|min|minute",
    "second": r"s|ss|sec|second",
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
    word = re.sub(r"[\W_]|utc|gmt", "", bare(name))
    return next((part for part, words in _PARTS.items() if re.fullmatch(words, word)), "")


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
    parts = [part or "date" for part in parts]
    clock = [part for part in _CLOCK if part in parts]
    date = _DATES.get(frozenset(parts) - set(clock))
    if not date or len(set(parts)) < len(parts) or tuple(clock) != _CLOCK[: len(clock)]:
        is_guess = parts[1] != "month" and re.match(r"\d{4} \d\d?\b", "".join(in_turn[:1]))
        remark = (
            f"{names[1]} was taken as the month. If it is not, name the columns as year, quarter, "
            "week, month, day, doy or hour, or give their pattern with --time-format."
        )
        return in_turn, form, remark if is_guess else ""
    cells = [dict(zip(parts, row, strict=True)) for row in rows]
    # Loggers write 00:30 as 30, beside 1230.
    is_packed = clock == ["hour"] and any(re.fullmatch(r"\d{3,4}", c["hour"]) for c in cells)
    for cell in cells:
        cell |= {p: cell[p].lstrip("QqWw0") or "0" for p in ("quarter", "week") if p in cell}
        cell |= {"hour": cell["hour"].zfill(4)} if is_packed else {}
    remark = "Weeks were counted as ISO 8601 does, and put at their Mondays." * ("week" in parts)
    spelt = [" ".join([date.format(**cell), *(cell[part] for part in clock)]) for cell in cells]
    return spelt, form if "date" in parts else "ymd", remark
