"""What a table's columns suggest that the user has overlooked. All of it is collective."""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from fem_fit.cli.coords import is_time, quoted
from fem_fit.errors import InputError
from fem_fit.io.table import Table
from fem_fit.io.units import bare
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import joined, offsets

_DIRECTION = re.compile(
    r"(?<![a-z])(?:(?:w|wind|wave|curr?)?dir(?:ection)?|bearing|azimuth|heading|aspect|m?wd|drct)"
    r"(?![a-z])"
)
_GROUND = 2  # in the ASPRS's classes of laser returns
# By the scheme of Ocean Data View's flags. Most of the others, such as ARGO's, have 3 and 4.
_BAD_FLAGS = {"ODV": "8", "WOD": "123456789", "PANGAEA": "/", "BODC": "KM", "SMHI": "B"}
_STATIONS = 5
_JUDGED = 5000  # rows


def unheeded_flags(table: Table, values: list[int]) -> Iterator[str]:
    """Some instruments and archives write numbers for what they reject, too."""
    with suppress(InputError):  # a column that is not in use may hold anything
        for name, test, passes in _instruments_flags(table, values):
            numbers = table.numbers(table.find(name))
            if rejected := table.count(~passes(numbers) & ~np.isnan(numbers)):
                yield (
                    f"{name} marks {rejected:,} {'vectors' if values[1:] else 'values'} as "
                    f"invalid. To drop them, add --where '{test.format(quoted(name))}'"
                )
        for column in (c for c in table.incidental if table.names[c] == "classification"):
            if 0 < (others := table.count(table.numbers(column) != _GROUND)) < table.count():
                yield (
                    f"{others:,} points are not classed as ground. For the bare terrain, add "
                    f"--where 'classification == {_GROUND}'"
                )
        for column, name in enumerate(table.names):
            flags = re.fullmatch(r"(?:QF|QV:(\w+))(?::(.*))?", name)
            if flags and (table.named(flags[2]) if flags[2] else column - 1) in values:
                codes = [*_BAD_FLAGS.get((flags[1] or "ODV").upper(), "34")]
                if bad := table.count(table.text(column).isin(codes).to_numpy()):
                    yield (
                        f"{name} marks {bad:,} values as bad. To drop them, add --where "
                        f"""'`{name}` not in ("{'", "'.join(codes)}")'"""
                    )


def _instruments_flags(
    table: Table, values: list[int]
) -> Iterator[tuple[str, str, Callable[[Floats], Mask]]]:
    """Each column that is known by its name as a flag, and what it is for good rows."""
    checks = {f"{bare(table.names[column])}_qc" for column in values}
    for column, name in enumerate(table.names):
        if name == "CHC" and table.is_numeric(column):  # TSI Insight's
            yield name, "{0} > 0", lambda flag: flag > 0
        elif name in ("flags", "mask") and table.names[:4] == ["x", "y", "u", "v"]:  # OpenPIV's
            yield name, "{0} == 0", lambda flag: flag == 0
        elif name.casefold() in checks:  # Argo, OceanSITES and QARTOD agree on these two
            yield name, "{0} not in (3, 4) or {0} is missing", lambda flag: ~np.isin(flag, (3, 4))


def pooled(table: Table, coords: list[int]) -> Iterator[str]:
    """Of times or levels that were not told apart."""
    for column in (c for c in table.stacked if c not in coords):
        if (count := table.text(column).nunique()) > 1:
            name = table.names[column]
            yield (
                f"All {count} values of {name} were fitted as one field. To keep one, use --where "
                f"on {quoted(name)}."
                + f" For a series of maps, add --time {name}"
                * is_time(table, column)
            )


def like_series(table: Table, taken: list[int], points: Floats) -> Iterator[str]:
    """Of stations that report at several times, going by the first few positions."""
    firsts = joined(table.comm, points[:_STATIONS])[:_STATIONS]
    visits = [np.all(points == first, axis=1) for first in firsts]
    visits = [rows for rows in visits if table.count(rows) > 1]
    if 2 * len(visits) <= len(firsts):
        return
    others = (c for c in range(len(table.names)) if c not in (*taken, *table.stacked))
    for column in (c for c in others if is_time(table, c)):
        with suppress(InputError):  # one of several files may lack it
            if len(table.distinct(table.text(column).to_numpy()[visits[0]], 2)) > 1:
                name = table.names[column]
                yield (
                    f"The positions repeat at different values of {name}, and all were fitted as "
                    f"one field. For a series of maps, add --time {shlex.quote(name)}"
                )
                return


def like_angle(table: Table, column: int, points: Floats, numbers: Floats) -> Iterator[str]:
    """Between 350 and 10 a plain fit passes through 180, the opposite way."""
    if table.count((numbers < -180) | (numbers > 360)) or points.shape[1] != 2:
        return
    name, about = table.names[column], table.attributes(column)
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{name} {about.get('standard_name', '')}")
    named = _DIRECTION.search(words.lower()) and table.count(np.abs(numbers) > 2 * np.pi)
    if named or _wraps(table, points, numbers):
        yield (
            f"{bare(name)} looks like a direction in degrees, but was fitted as a plain number, "
            f"which is wrong where it passes north. To fit it as an angle, give --bearing '{name}' "
            "in place of --values."
        )


def _wraps(table: Table, points: Floats, numbers: Floats) -> bool:
    """Whether neighbours differ by nearly a full turn far more often than by half of one."""
    starts = offsets(table.comm, len(numbers))
    every = starts[-1] // _JUDGED + 1
    rows = slice(-starts[table.comm.rank] % every, None, every)  # however the rows are shared
    some = joined(table.comm, np.column_stack([points[rows], numbers[rows]]))
    some = some[np.isfinite(some).all(axis=1)]
    if len(some) < 10 or np.ptp(some[:, 2]) > 360:
        return False
    near = KDTree(some[:, :2]).query(some[:, :2], k=[2, 3, 4])[1]
    steps = np.abs(some[near, 2] - some[:, 2:])
    return bool(np.sum(steps > 300) >= 3 + 3 * np.sum((steps > 90) & (steps < 270)))
