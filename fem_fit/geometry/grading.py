"""Where the data are dense enough to deserve smaller cells."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import ndimage

from fem_fit.arrays import Floats, Mask, grid_nodes
from fem_fit.parallel import Comm, total

BINS = 128  # along the longest side
SMALLEST = 1 / 8


class Extent(Protocol):
    """What a grading needs to know of a domain."""

    lower: Floats
    upper: Floats

    @property
    def measure(self) -> float: ...

    def contains(self, points: Floats) -> Mask: ...


@dataclass(frozen=True)
class Grading:
    """Factors of at most 1 for the size of cells, on a grid from the domain's lower corner."""

    factors: Floats
    step: float
    crowding: float  # how many times more cells they give than a uniform mesh has

    @classmethod
    def of(cls, domain: Extent, points: Floats, comm: Comm) -> Self:
        """From each rank's `points`, whatever their order and however they are shared."""
        sides, dim = domain.upper - domain.lower, len(domain.lower)
        step = float(sides.max()) / BINS
        shape = np.ceil(sides / step - 1e-6).astype(int) + 1
        bins = np.ravel_multi_index(
            ((points - domain.lower) / step + 0.500001).astype(int).T, shape, "clip"
        )
        counts = total(comm, np.bincount(bins, minlength=shape.prod())).reshape(shape)
        mean = max(counts.sum(), 1) * step**dim / domain.measure
        density = np.full(shape, 1e-9 * mean)
        for width in (1, 2, 4, 8):
            # Less four standard errors, so that chance clusters do not count.
            smooth = ndimage.gaussian_filter(counts, width, mode="constant")
            error = np.sqrt(smooth / (2 * np.sqrt(np.pi) * width) ** dim)
            density = np.maximum(density, smooth - 4 * error)
        factors = np.clip((mean / density) ** (1 / dim), SMALLEST, 1)
        inside = domain.contains(
            domain.lower + step * grid_nodes([np.arange(n) * 1.0 for n in shape])
        )
        crowding = np.mean(factors.ravel()[inside] ** -dim) if inside.any() else 1.0
        return cls(factors, step, float(crowding))
