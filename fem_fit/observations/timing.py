"""What the times of the data say of a dataset."""

from collections.abc import Sequence

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.errors import InputError
from fem_fit.observations.observation import Observation
from fem_fit.observations.point_block import PointBlock
from fem_fit.parallel import Comm, joined
from fem_fit.spaces.timeline import Timeline


def timeline_of(
    comm: Comm, observations: Sequence[Observation], given: list[PointBlock], used: list[PointBlock]
) -> Timeline | None:
    """None if the data have no times. Collective."""
    kinds = set().union(*comm.allgather({o.is_dated for o in observations if len(o)}))
    if kinds <= {None}:
        return None
    if len(kinds) > 1:
        raise InputError(
            "All the observations of a series must be Values or Counts with a time, and those "
            "must be all numbers or all dates. Add the times, or fit the others on their own."
        )
    times = (
        np.concatenate([b.times for b in each if b.times is not None]) for each in (used, given)
    )
    return Timeline.of(comm, next(times), next(times), bool(kinds.pop()))


def sites_of(comm: Comm, blocks: list[PointBlock]) -> tuple[int, Floats]:
    """How many distinct positions there are, and those that have several rows. Collective."""
    own, counts = np.unique(np.concatenate([b.points for b in blocks]), axis=0, return_counts=True)
    points, which = np.unique(joined(comm, own), axis=0, return_inverse=True)
    return len(points), points[np.bincount(which, joined(comm, counts), len(points)) > 1]


def what_else_differs(block: PointBlock, timeline: Timeline | None) -> Floats | None:
    """Columns in which two rows at one position must also agree, to be copies of each other."""
    if timeline is None or block.times is None:
        return block.directions
    steps = (block.times[:, None] - timeline.span[0]) / timeline.step
    return steps if block.directions is None else np.hstack([block.directions, steps])
