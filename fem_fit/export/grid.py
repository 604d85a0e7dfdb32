"""The nodes of an output grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.arrays import Floats, as_floats
from fem_fit.errors import InputError
from fem_fit.geometry import Box

MAX_NODES = 200_000_000
DEFAULT_STEPS = {2: (256, 1024), 3: (40, 128)}  # along the longest side: at least, at most


@dataclass(frozen=True)
class GridSpec:
    """A user's wishes; whatever is None follows from the fit."""

    shape: int | ArrayLike | None = None
    spacing: float | ArrayLike | None = None
    region: Box | None = None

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
    ) -> list[Floats]:
        """The coordinates along each axis; by default over `window`, three steps a cell.

        `scale` is a unit of each axis in those of `cell_size`. With `cover`, the pixels
        about the nodes reach all of it. `changes` is how fast the field varies along each axis.
        """
        region = self.region or window
        if not isinstance(region, Box) or region.dim != window.dim:
            raise InputError(f"region must be a {window.dim}D Box, not {region!r}.")
        if self.shape is not None and self.spacing is not None:
            raise InputError("Give the grid's shape or its spacing, not both.")
        lower, upper = region.lower, region.upper
        if self.spacing is not None:
            spacing = _per_axis(self.spacing, "spacing", region.dim)
            if self.region is None:  # nodes at round coordinates
                lower = np.ceil(lower / spacing - cover / 2 - 1e-9) * spacing
                upper = upper + cover * spacing / 2
            counts = np.floor((upper - lower) / spacing + 1e-9) + 1
            upper = lower + (counts - 1) * spacing
        elif self.shape is not None:
            counts = _per_axis(self.shape, "shape", region.dim)
        else:
            sides = region.sides * scale
            steps = np.clip(3 * sides.max() / cell_size, *DEFAULT_STEPS[region.dim])
            square, layered = (steps * s / s.max() for s in (sides, sides * changes))
            # Pixels stay square, unless that would lose the layers of a thin section.
            counts = np.maximum(np.round(np.where(layered > 5 * square, layered, square)), 8) + 1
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
