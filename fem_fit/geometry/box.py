"""Rectangles and cuboids."""

from math import factorial

import numpy as np
import shapely
from numpy.typing import ArrayLike

from fem_fit.arrays import Floats, Ints, Mask, as_floats
from fem_fit.errors import InputError
from fem_fit.geometry.domain import Domain, MeshingContext
from fem_fit.geometry.triangulation import Triangulation


class Box(Domain):
    """The rectangle or cuboid between the corners `lower` and `upper`."""

    is_boxlike = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = as_floats(lower, "lower"), as_floats(upper, "upper")
        if self.lower.shape != self.upper.shape or self.lower.ndim != 1 or len(self.lower) < 2:
            raise InputError(
                f"A box needs two corners of 2 or more coordinates each, not shapes "
                f"{self.lower.shape} and {self.upper.shape}. Write Box((x0, y0), (x1, y1))."
            )
        if not np.all(np.isfinite(self.sides) & (self.sides > 0)):
            raise InputError(
                f"{self} is empty. Give the lower corner first, and make each of its "
                "coordinates finite and smaller than the upper corner's."
            )
        self.polygon = shapely.box(*self.lower[:2], *self.upper[:2])

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @classmethod
    def around(cls, lower: Floats, upper: Floats, count: int) -> "Box":
        """The default domain for `count` points that span `lower` to `upper`.

        The energy's natural boundary conditions bend the field over a few point spacings, so
        sparse data get a wider margin: from 5% to 20% a side.
        """
        sides = upper - lower
        if not sides.any():
            raise InputError(
                "All the data are at one position, which gives the field no extent. "
                "Add points elsewhere, or check the coordinate columns."
            )
        typical = np.exp(np.log(np.maximum(sides, 0.01 * sides.max())).mean())
        fraction = np.clip(6 * count ** (-1 / len(sides)), 0.05, 0.2)
        margin = np.maximum(0.05 * sides, fraction * typical) + 1e-6 * sides
        return cls(lower - margin, upper + margin)

    @property
    def measure(self) -> float:
        return float(self.sides.prod())

    def contains(self, points: Floats) -> Mask:
        return self.in_bounds(points)

    def meets(self, axes: list[Floats]) -> Mask:
        return np.ones([len(axis) - 1 for axis in axes], bool)

    def cell_count(self, context: MeshingContext, size: float) -> float:
        return factorial(self.dim) * float(self._steps(size).prod(dtype=float))

    def triangulate(self, context: MeshingContext, size: float) -> Triangulation:
        return self.divided(self._steps(size))

    def divided(self, steps: Ints) -> Triangulation:
        """Equal boxes, each cut into simplices."""
        axes = [
            np.linspace(a, b, n + 1) for a, b, n in zip(self.lower, self.upper, steps, strict=True)
        ]
        return Triangulation.of_grid(axes)

    def _steps(self, size: float) -> Ints:
        return np.maximum(np.ceil(self.sides / size - 1e-6), 1).astype(int)
