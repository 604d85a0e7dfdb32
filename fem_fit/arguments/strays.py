"""Positions so far from all the others that they must be mistakes, such as (0, 0) for unknown."""

from collections.abc import Sequence

import numpy as np

from fem_fit.errors import RowWarning, warn
from fem_fit.observations import Observation, PointObservation
from fem_fit.observations.regions import listed
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm, joined, offsets

FAR = 20  # times the extent of the rest; remote stations of a real network are far nearer
FEWEST = 20  # points, below which there is no telling what the rest is


def core_of(observations: Sequence[Observation], holders: Comm, drop: bool) -> Floats | None:
    """Warn of strays. If there are any to `drop`, give the corners of a box that holds the rest.

    `holders` are the ranks among which the rows are divided. Collective.
    """
    found = [o for o in observations if isinstance(o, PointObservation)]
    if len(found) < len(observations) or len({o.positions.shape[1] for o in found}) != 1:
        return None
    some = joined(holders, np.concatenate([o.positions[:: len(o) // 10_000 + 1] for o in found]))
    some = np.sort(some[np.isfinite(some).all(axis=1)], axis=0)
    if len(some) < FEWEST:
        return None
    few = len(some) // 50 + 1
    lower, upper = some[few], some[-1 - few]
    if not (reach := FAR * (upper - lower).max()):
        return None
    core, any_stray = np.array([lower - reach, upper + reach]), False
    for observation in found:
        points, first = observation.positions, offsets(holders, len(observation))[holders.rank]
        rows = np.unique(
            np.concatenate(
                [np.flatnonzero((x < a) | (x > b)) for x, a, b in zip(points.T, *core, strict=True)]
            )
        )
        places, rows = joined(holders, points[rows]), joined(holders, first + rows)
        if len(rows):
            any_stray, where = True, ", ".join(f"{x:.10g}" for x in places[0])
            outcome = "It was left out" if drop else "It sets the domain, and so spoils the fit"
            text = (
                f"There is a stray position in {{}}: ({where}) is far from all the other data. "
                f"{outcome}. Correct it or remove it; if it is right, give a domain that holds it."
            )
            warn(RowWarning(text, listed("row", rows), rows.tolist()))
    return core if any_stray and drop else None
