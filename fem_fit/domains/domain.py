"""What the rest of the package asks of a domain."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.domains.triangulation import Triangulation
from fem_fit.parallel import Comm

if TYPE_CHECKING:
    from fem_fit.domains.grading import Grading


class Site(Protocol):
    """What a space is built for: a domain, the ranks, and where the data are dense."""

    domain: "Domain"
    comm: Comm

    @property
    def grading(self) -> "Grading": ...


class Domain(ABC):
    """A closed region of the plane or of space, between the corners `lower` and `upper`."""

    lower: Floats
    upper: Floats
    own_size: float | None = None  # of its cells, if it is a mesh to be used as it is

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

    @abstractmethod
    def meets(self, axes: list[Floats]) -> Mask:
        """Which cells of the grid with these edges overlap it, indexed [x, y] or [x, y, z]."""

    @abstractmethod
    def cell_count(self, site: Site, size: float) -> float:
        """About how many cells `triangulate` will give. Collective."""

    @abstractmethod
    def triangulate(self, site: Site, size: float) -> Triangulation:
        """Simplices whose edges are about `size` long, or shorter. Collective."""

    @abstractmethod
    def edge_points(self, spacing: float) -> tuple[Floats, Floats]:
        """Points on the edge about `spacing` apart, and unit normals that point either way."""

    def shores(self) -> list[Floats]:
        """Lines to draw for its edge."""
        return []

    def in_bounds(self, points: Floats) -> Mask:
        """Which of the points are in the bounding box."""
        inside = np.ones(len(points), bool)
        for x, lower, upper in zip(points.T, self.lower, self.upper, strict=True):
            inside &= (x >= lower - self.slack) & (x <= upper + self.slack)
        return inside
