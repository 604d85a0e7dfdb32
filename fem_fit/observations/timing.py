"""What the times of the data say of a dataset."""

from collections.abc import Sequence

import numpy as np

from fem_fit.errors import InputError
from fem_fit.observations.observation import Observation
from fem_fit.observations.point_block import PointBlock
from fem_fit.spaces.stations import Wander
from fem_fit.spaces.timeline import Timeline
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm, joined


def timeline_of(
    comm: Comm, observations: Sequence[Observation], given: list[PointBlock], used: list[PointBlock]
) -> Timeline | None:
    """None if the data have no times. Collective."""
    kinds = set().union(*comm.allgather({o.is_dated for o in observations if len(o)}))
    if kinds <= {None}:
        return None
    if len(kinds) > 1:
        raise InputError(
            "All the observations of a series must come with a time, and those must be all numbers "
            "or all dates. Add the times, or fit the others on their own."
        )
    times = (
        np.concatenate([b.times for b in each if b.times is not None]) for each in (used, given)
    )
    points = np.concatenate([block.points for block in used])
    return Timeline.of(comm, points, next(times), next(times), bool(kinds.pop()))


def wander_of(comm: Comm, blocks: list[PointBlock], timeline: Timeline) -> Wander | None:
    """The stations whose positions scatter. Collective."""
    points = joined(comm, np.concatenate([block.points for block in blocks]))
    times = joined(comm, np.concatenate([b.times for b in blocks if b.times is not None]))
    return Wander.among(points, timeline.nearest(times))


def sites_of(comm: Comm, blocks: list[PointBlock], wander: Wander | None) -> tuple[int, Floats]:
    """How many distinct positions there are, and those that have several rows. Collective."""
    mine = np.concatenate([block.points for block in blocks])
    own, counts = np.unique(wander.settled(mine) if wander else mine, axis=0, return_counts=True)
    points, which = np.unique(joined(comm, own), axis=0, return_inverse=True)
    return len(points), points[np.bincount(which, joined(comm, counts), len(points)) > 1]


def remarks_on(timeline: Timeline, wander: Wander | None) -> list[str]:
    """For the summary: whatever was moved, filled or left out."""
    remarks, moved = [], timeline.moved
    if wander:
        remarks.append(
            f"{len(wander.radii):,} stations whose positions wander have one offset each"
        )
    if moved:
        sizes = {"days": 1, "h": 24, "min": 1440, "s": 86400} if timeline.is_dated else {"": 1}
        unit = next((unit for unit, size in sizes.items() if moved * size >= 1), [*sizes][-1])
        distance = f"{moved * sizes[unit]:.3g} {unit}".strip()
        remarks.append(f"each datum is fitted in the nearest frame, up to {distance} away")
    if filled := len(timeline.usual_times) - len(timeline.frames):
        remarks.append(f"times with no data that are filled from their neighbours: {filled:,}")
    if count := timeline.gaps.sum():
        longest = np.diff(timeline.frames).argmax()
        ends = " to ".join(map(timeline.named, timeline.frames[longest : longest + 2]))
        remarks.append(f"long gaps that are left out: {count:,}, at most from {ends}")
    return remarks
