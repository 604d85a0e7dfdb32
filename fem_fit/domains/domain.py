"""What the rest of the package asks of a domain."""

from abc import ABC, abstractmethod

import numpy as np

from fem_fit.arrays import Floats, Mask


class Domain(ABC):
    """A closed region of the plane or of space, between the corners `lower` and `upper`."""

    lower: Floats
    upper: Floats

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def sides(self) -> Floats:
        """The sides of the bounding box."""
        return self.upper - self.lower

    @property
    def centre(self) -> Floats:
        """The centre of the bounding box."""
        return (self.lower + self.upper) / 2

    @property
    def extent(self) -> float:
        """The longest side: the unit in which lengths are made dimensionless."""
        return float(self.sides.max())

    @property
    def slack(self) -> float:
        """How far rounding may have moved a point that was meant to be on the edge."""
        reach = np.abs([self.lower, self.upper]).max()
        return 1e-10 * self.extent + 4 * float(np.spacing(reach))

    @property
    @abstractmethod
    def measure(self) -> float:
        """The area or volume."""

    @abstractmethod
    def contains(self, points: Floats) -> Mask:
        """Which of the points (n, dim) are inside or on the edge."""
