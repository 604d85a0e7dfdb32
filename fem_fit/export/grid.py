"""The nodes of an output grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.export.detail import Lattice
from fem_fit.geometry import Box
from fem_fit.support.arrays import Floats, as_floats

MAX_NODES = 200_000_000
DEFAULT_STEPS = {2: (256, 1024), 3: (40, 128)}  # along the longest side: at least, at most


@dataclass(frozen=True)
class GridSpec:
    """A user's wishes; whatever is None follows from the fit."""

    shape: int | ArrayLike | None = None
    spacing: float | ArrayLike | None = None
    region: Box | None = None
    levels: Any = None  # of contours

    @property
    def is_default(self) -> bool:
        return self.shape is None and self.spacing is None and self.region is None

    def axes(
        self,
        window: Box,
        cell_size: float,
        scale: Floats | float = 1.0,
        cover: bool = False,
        changes: Floats | float = 1.0,
        lattice: Lattice | None = None,
        most: int = DEFAULT_STEPS[2][1],
    ) -> list[Floats]:
        """The coordinates along each axis; by default over `window`, three steps a cell.

        `scale` is a unit of each axis in those of `cell_size`. With `cover`, the pixels
        about the nodes reach all of it. `changes` is how fast the field varies along each axis.
        By default the pixels are those of a `lattice`, with at `most` so many along a side.
        """
        region = self.region or window
        if not isinstance(region, Box) or region.dim != window.dim:
            raise InputError(f"region must be a {window.dim}D Box, not {region!r}.")
        if self.shape is not None and self.spacing is not None:
            raise InputError("Give the grid's shape or its spacing, not both.")
        lower, upper = region.lower, region.upper

        def spaced(
            spacing: Floats, node: Floats | float, beyond: float
        ) -> tuple[Floats, Floats, Floats]:
            """The first and the last node, up to `beyond` steps outside, and the counts."""
            first, reach = lower, upper
            if self.region is None:  # nodes at whole steps from `node`
                first = node + np.ceil((lower - node) / spacing - beyond - 1e-9) * spacing
                reach = upper + beyond * spacing
            counts = np.floor((reach - first) / spacing + 1e-9) + 1
            return first, first + (counts - 1) * spacing, counts

        if self.spacing is not None:
            lower, upper, counts = spaced(
                _per_axis(self.spacing, "spacing", region.dim), 0, cover / 2
            )
        elif self.shape is not None:
            counts = _per_axis(self.shape, "shape", region.dim)
        else:
            sides = region.sides * scale
            steps = np.clip(3 * sides.max() / cell_size, *DEFAULT_STEPS[region.dim])
            square, layered = (steps * s / s.max() for s in (sides, sides * changes))
            # Pixels stay square, unless that would lose the layers of a thin section.
            counts = np.maximum(np.round(np.where(layered > 5 * square, layered, square)), 8) + 1
            if lattice:
                pixels = lattice.suited(region.sides, region.sides / (counts - 1), most)
                own = spaced(*pixels, cover * 0.499999)  # without pixels that only touch it
                lower, upper, counts = own if own[2].min() > 1 else (lower, upper, counts)
        if counts.min() < 2 or counts.prod() > MAX_NODES or np.any(counts % 1):
            raise InputError(
                f"The output grid would have {' x '.join(f'{n:g}' for n in counts)} nodes over "
                f"{region}. Choose a shape or spacing that gives a whole number from 2 along each "
                f"axis, and at most {MAX_NODES:,} in all."
            )
        return [np.linspace(a, b, int(n)) for a, b, n in zip(lower, upper, counts, strict=True)]


def _per_axis(value: ArrayLike, name: str, dim: int) -> Floats:
    array = as_floats(value, name)
    if array.shape not in ((), (1,), (dim,)) or not np.all(np.isfinite(array) & (array > 0)):
        raise InputError(f"{name} must be one positive number, or {dim} of them, not {value!r}.")
    return np.broadcast_to(array, dim)
