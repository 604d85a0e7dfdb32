"""What the rest of the package asks of a domain."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Protocol, Self

import numpy as np
import shapely

from fem_fit.geometry.breaks import Breaks
from fem_fit.geometry.chart import Chart, Projection
from fem_fit.geometry.grading import Grading
from fem_fit.geometry.refinement import refined_at, refined_for
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import Comm


class MeshingContext(Protocol):
    """What a space is built for: a domain, the ranks, and where the data are dense."""

    @property
    def domain(self) -> "Domain": ...

    @property
    def comm(self) -> Comm: ...

    @property
    def grading(self) -> Grading: ...

    @property
    def polygons(self) -> np.ndarray:
        """Regions that the cells should resolve."""
        ...


class Domain(ABC):
    """A closed region of the plane or of space, between the corners `lower` and `upper`."""

    lower: Floats
    upper: Floats
    own_size: float | None = None  # of its cells, if it is a mesh to be used as it is
    chart = Chart()  # that leads from the user's coordinates to its own
    is_boxlike = False  # whether a grid suits it better than a mesh
    is_curved = False  # whether it is a surface in space, on which only constants are polynomials
    is_rounded = False  # whether it reaches out to the curved edge that its facets stand for
    shears: int | None = None  # how many ways an anisotropy may vary on it, if not in all
    polygon: shapely.Geometry  # in 2D
    drawn: shapely.Geometry | None = None  # the user's own shape, if the mesh only comes near it
    user_corners: Floats | None = None  # of the user's box in degrees, which it holds
    breaks: Breaks | None = None  # its faults and creases

    @property
    def dim(self) -> int:
        """How many coordinates a point has."""
        return len(self.lower)

    @property
    def tdim(self) -> int:
        """The dimension of its cells."""
        return 2 if self.is_curved else self.dim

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
    def cell_count(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> float:
        """About how many cells `triangulate` will give. Collective."""

    @abstractmethod
    def triangulate(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> Triangulation:
        """Simplices whose edges are about `size` long, or shorter. Collective.

        With a `frame`, lengths are measured in the coordinates `frame @ x`.
        """

    def refined_at(
        self, mesh: Triangulation, centroids: Floats, frame: Floats | None
    ) -> Triangulation:
        """One of its meshes, with every edge halved in the cells that have these centroids."""
        return refined_at(mesh, centroids, frame)

    def refined_for(
        self, mesh: Triangulation, regions: np.ndarray, frame: Floats | None
    ) -> Triangulation:
        """One of its meshes, with cells that are small beside each of these polygons."""
        return refined_for(mesh, regions, frame)

    def from_mesh(self, points: Floats) -> Floats:
        """Its own coordinates of points of its meshes, which DOLFINx may have padded."""
        return points[:, : self.dim]

    @property
    @abstractmethod
    def vertices(self) -> Floats:
        """Points whose convex hull is the domain's."""

    def span(self, frame: Floats | None) -> tuple[Floats, Floats]:
        """The corners of its bounding box in the coordinates `frame @ x`."""
        if frame is None:
            return self.lower, self.upper
        vertices = self.vertices @ frame.T
        return vertices.min(axis=0), vertices.max(axis=0)

    @property
    def user_box(self) -> tuple[Floats, Floats]:
        """The corners of its bounding box in the user's coordinates."""
        if not isinstance(self.chart, Projection):
            return self.lower, self.upper
        if self.user_corners is not None:
            return self.user_corners[0], self.user_corners[1]
        shore = shapely.get_coordinates(
            shapely.segmentize(self.polygon.boundary, self.extent / 200)
        )
        degrees = self.chart.to_user(shore)
        lower, upper = (
            np.r_[degrees.min(axis=0), self.lower[2:]],
            np.r_[degrees.max(axis=0), self.upper[2:]],
        )
        pole = 90.0 * np.sign(self.chart.centre[1])
        if shapely.intersects_xy(self.polygon, self.chart.to_plane(np.array([[0.0, pole]])))[0]:
            lower[1], upper[1] = min(lower[1], pole), max(upper[1], pole)
            if self.chart.centre[1] == pole and upper[0] - lower[0] > 350:
                lower[0], upper[0] = self.chart.centre[0] - 180, self.chart.centre[0] + 180
        return lower, upper

    def edge_in_user_terms(self, points: Floats) -> Floats:
        """Points of a mesh's edge, moved onto the edge as the user drew it."""
        points = self.chart.to_user(points)
        if self.drawn is None:
            return points
        shapely.prepare(edge := self.drawn.boundary)
        return shapely.get_coordinates(shapely.shortest_line(edge, shapely.points(points)))[::2]

    def on(self, chart: Chart) -> Self:
        """The same domain, known to be in the plane of `chart`."""
        result = copy(self)
        result.chart = chart
        if chart.projects and self.drawn is self.polygon:  # it is not in the user's terms
            result.drawn = None
        return result

    def rounded(self, wanted: bool) -> Self:
        result = copy(self)
        result.is_rounded = wanted
        return result if wanted != self.is_rounded else self

    def shores(self) -> list[Floats]:
        """Lines to draw for its edge."""
        return []

    def in_bounds(self, points: Floats) -> Mask:
        """Which of the points are in the bounding box."""
        inside = np.ones(len(points), bool)
        for x, lower, upper in zip(points.T, self.lower, self.upper, strict=True):
            inside &= (x >= lower - self.slack) & (x <= upper + self.slack)
        return inside
