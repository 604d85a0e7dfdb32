"""Rectangles and cuboids."""

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.arrays import Floats, Mask, as_floats
from fem_fit.domains.domain import Domain
from fem_fit.errors import InputError


class Box(Domain):
    """The rectangle or cuboid between the corners `lower` and `upper`."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = as_floats(lower, "lower"), as_floats(upper, "upper")
        if self.lower.shape != self.upper.shape or self.lower.shape not in ((2,), (3,)):
            raise InputError(
                f"A box needs two corners of 2 or 3 coordinates each, not shapes "
                f"{self.lower.shape} and {self.upper.shape}. Write Box((x0, y0), (x1, y1))."
            )
        if not np.all(np.isfinite(self.sides) & (self.sides > 0)):
            raise InputError(
                f"{self} is empty. Give the lower corner first, and make each of its "
                "coordinates finite and smaller than the upper corner's."
            )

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
        inside = np.ones(len(points), bool)
        for x, lower, upper in zip(points.T, self.lower, self.upper, strict=True):
            inside &= (x >= lower - self.slack) & (x <= upper + self.slack)
        return inside
