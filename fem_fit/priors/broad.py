"""A second, broad field beneath the one that the energy describes.

One energy gives a spectrum that falls ever faster with the wavenumber. Fine texture on a broad
pattern needs a plateau between two falls, and so a sum of two fields. The broad one is a short
series of cosines over the domain's box, whose amplitudes are independent.
"""

from functools import cache

import numpy as np

from fem_fit.geometry import Domain
from fem_fit.support.arrays import Floats, Ints

# Half-waves along a side. Each cosine costs a solve, and these give about 150 of them.
HIGHEST = {2: 13.5, 3: 6.0}
MARGIN = 0.1  # of a side: the cosines are level at the ends, which should be beyond the data
STEEPNESS = 6  # of the spectrum's fall; the fine field takes whatever is rougher


def cosines(domain: Domain, points: Floats) -> Floats:
    """(points, cosines), without the constant."""
    angles = np.pi * ((points - domain.lower) / domain.sides + MARGIN) / (1 + 2 * MARGIN)
    lines = np.cos(angles[:, :, None] * np.arange(int(HIGHEST[domain.dim]) + 1))
    numbers = _half_waves(domain.dim)
    return np.prod([lines[:, axis, n] for axis, n in enumerate(numbers.T)], axis=0)


def precisions(weight: float, length: float, dim: int) -> Floats:
    """The energy of each cosine at unit amplitude. `length` is a share of the box's sides."""
    numbers = _half_waves(dim)
    squares = (np.pi * length) ** 2 * np.sum(numbers**2, axis=1)
    return (
        weight * (1 + squares / STEEPNESS) ** STEEPNESS / 2.0 ** np.count_nonzero(numbers, axis=1)
    )


@cache
def _half_waves(dim: int) -> Ints:
    numbers = np.array([*np.ndindex(*[int(HIGHEST[dim]) + 1] * dim)])[1:]
    return numbers[np.linalg.norm(numbers, axis=1) <= HIGHEST[dim]]
