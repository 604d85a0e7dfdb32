"""Rows that only repeat another, as when a station is listed twice.

Counted as independent, they would prove that there is no noise, and the fit would interpolate.
"""

import numpy as np

from fem_fit.arrays import chunks
from fem_fit.geometry import Domain
from fem_fit.observations.sample import Sample
from fem_fit.parallel import Comm, joined

NEAR = 1e-5  # of the domain's extent
EXAMINED = 20_000  # rows; of more, those in a scatter of small cells


def share_of_copies(comm: Comm, sample: Sample, domain: Domain) -> float:
    """Of the rows, those with the place and the very numbers of an earlier one. Collective."""
    every = comm.allreduce(len(sample)) // EXAMINED + 1
    picked = [np.empty(0, int)]
    for part in chunks(len(sample), 1):
        cells = ((sample.points[part] - domain.lower) * (1021 / domain.extent)).astype(np.int32)
        keys = sum(cells[:, axis] * (1 + 7918 * axis**2) for axis in range(domain.dim))
        picked.append(part.start + np.flatnonzero(keys % every == 0))
    some = sample[np.concatenate(picked)]
    numbers = some.data.reshape(len(some), int(np.prod(some.data.shape[1:])))
    numbers = joined(
        comm, numbers if some.directions is None else np.hstack([numbers, some.directions])
    )
    points = joined(comm, some.points)
    order = np.lexsort(np.hstack([numbers, points]).T[::-1])
    same = ~np.diff(numbers[order], axis=0).any(axis=1)
    near = np.abs(np.diff(points[order], axis=0)).max(axis=1) <= NEAR * domain.extent
    return float(np.sum(same & near) / max(len(points), 1))
