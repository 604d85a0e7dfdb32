"""Where the data are dense enough to deserve smaller cells."""

from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np
from scipy import ndimage

from fem_fit.geometry.frame import volume_factor
from fem_fit.support.arrays import Floats, Mask, grid_nodes
from fem_fit.support.parallel import Comm, total

BINS = 128  # along the longest side
SMALLEST = 1 / 8


class Extent(Protocol):
    """What a grading needs to know of a domain."""

    @property
    def measure(self) -> float: ...

    def span(self, frame: Floats | None) -> tuple[Floats, Floats]: ...

    def contains(self, points: Floats) -> Mask: ...


@dataclass(frozen=True)
class Grading:
    """Factors of at most 1 for the size of cells, on a grid from the domain's lower corner."""

    factors: Floats
    step: float
    crowding: float  # how many times more cells they give than a uniform mesh has
    _source: tuple[Extent, Floats, Comm] = field(repr=False)
    _framed: dict[bytes, "Grading"] = field(default_factory=dict, repr=False)

    def in_frame(self, frame: Floats | None) -> "Grading":
        """The same for cells that are measured in the coordinates `frame @ x`. Collective."""
        if frame is None:
            return self
        if frame.tobytes() not in self._framed:
            self._framed[frame.tobytes()] = self.of(*self._source, frame)
        return self._framed[frame.tobytes()]

    @classmethod
    def of(cls, domain: Extent, points: Floats, comm: Comm, frame: Floats | None = None) -> Self:
        """From each rank's `points`, whatever their order and however they are shared."""
        lower, upper = domain.span(frame)
        sides, dim = upper - lower, len(lower)
        turn = np.eye(dim) if frame is None else frame.T
        step = float(sides.max()) / BINS
        shape = np.ceil(sides / step - 1e-6).astype(int) + 1
        bins = np.ravel_multi_index(
            ((points @ turn - lower) / step + 0.500001).astype(int).T, shape, "clip"
        )
        counts = total(comm, np.bincount(bins, minlength=shape.prod())).reshape(shape)
        mean = max(counts.sum(), 1) * step**dim / (domain.measure * volume_factor(frame))
        density = np.full(shape, 1e-9 * mean)
        for width in (1, 2, 4, 8):
            # Less four standard errors, so that chance clusters do not count.
            smooth = ndimage.gaussian_filter(counts, width, mode="constant")
            error = np.sqrt(smooth / (2 * np.sqrt(np.pi) * width) ** dim)
            density = np.maximum(density, smooth - 4 * error)
        factors = np.clip((mean / density) ** (1 / dim), SMALLEST, 1)
        nodes = lower + step * grid_nodes([np.arange(n) * 1.0 for n in shape])
        inside = domain.contains(nodes @ np.linalg.inv(turn))
        crowding = np.mean(factors.ravel()[inside] ** -dim) if inside.any() else 1.0
        return cls(factors, step, float(crowding), (domain, points, comm))
