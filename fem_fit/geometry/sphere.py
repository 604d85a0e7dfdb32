"""Longitude and latitude on a whole sphere, and which triangle lies over a point of it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_fit.geometry.antimeridian import about, turns_from, unwrapped
from fem_fit.geometry.chart import Chart
from fem_fit.geometry.locator import deepest
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, chunks

STRAIGHT = 0.25  # degrees over which an edge may be taken as straight in the plane too


@dataclass(frozen=True)
class Sphere(Chart):
    """The plane is Lambert's cylindrical one about the `meridian`. It only labels the points and
    keeps the areas: the field is fitted on the sphere, and its derivatives are east and north.

    Lengths are in metres, or with `equal_area` in kilometres, as on a `Projection`. A vector
    `turns`. Unless it is `coupled` through potentials, it is fitted as three components in space.
    """

    projects: ClassVar[bool] = True
    meridian: float = 0.0
    equal_area: bool = False
    coupled: bool = False

    @property
    def lifts(self) -> bool:
        return self.turns and not self.coupled

    @property
    def unit(self) -> str:
        return "km" if self.equal_area else "m"

    def describe(self) -> str:
        return f"degrees, fitted on the whole globe; lengths in {self.unit}"

    def to_plane(self, points: Floats) -> Floats:
        lon, lat = np.radians(self.unwrapped(points) - [self.meridian, 0]).T
        heights = np.where(np.abs(lat) < np.pi / 2 + 1e-9, np.sin(lat), np.nan)
        return self.radius * np.column_stack([lon, heights])

    def to_user(self, points: Floats) -> Floats:
        lon, heights = points.T / self.radius
        angles = np.column_stack([lon, np.arcsin(np.clip(heights, -1, 1))])
        return np.degrees(angles) + np.array([self.meridian, 0])

    def unwrapped(self, points: Floats) -> Floats:
        return unwrapped(points[:, :2], self.meridian)

    def shapes(self, geometries: Any) -> Any:
        """Edges are straight in degrees, and take the shorter way round the globe."""
        near = about(np.atleast_1d(np.array(geometries, object)), (self.meridian, 0.0), 180)
        plane = shapely.transform(shapely.segmentize(near, STRAIGHT), self.to_plane)
        return plane if np.ndim(geometries) else plane[0]

    def pieces(self, corners: Floats) -> tuple[Floats, Ints]:
        """One that crosses the seam comes twice, and sticks out of the plane on either side."""
        lon, lat = corners[..., 0] - self.meridian, np.clip(corners[..., 1], -90, 90)
        lon -= 360 * turns_from(lon.mean(axis=1, keepdims=True), 0)
        across = np.flatnonzero(np.abs(lon).max(axis=1) > 180 + 1e-9)
        lon = np.vstack([lon, lon[across] - 360 * np.sign(lon[across, :1])])
        rows = np.r_[np.arange(len(corners)), across]
        return self.radius * np.dstack([np.radians(lon), np.sin(np.radians(lat[rows]))]), rows

    def frames(self, points: Floats, derivative: int) -> Floats | None:
        if derivative or not self.lifts:
            return None
        return np.ascontiguousarray(self.axes(self.to_plane(points))[:, :2])

    def turning(self, points: Floats) -> Floats:
        return np.tan(np.radians(np.clip(points[:, 1], -89.999, 89.999))) / self.radius

    def axes(self, plane: Floats) -> Floats:
        """East, north and up at points of the plane: (points, 3, 3). x points to 0 E, 0 N."""
        lon = plane[:, 0] / self.radius + np.radians(self.meridian)
        z = np.clip(plane[:, 1] / self.radius, -1, 1)
        x, y, across = np.cos(lon), np.sin(lon), np.sqrt(1 - z**2)
        rows = [-y, x, 0 * x, -z * x, -z * y, across, across * x, across * y, z]
        return np.column_stack(rows).reshape(-1, 3, 3)

    def to_space(self, plane: Floats) -> Floats:
        return self.radius * self.axes(plane)[:, 2]

    def from_space(self, points: Floats) -> Floats:
        """Where the rays through these points meet the sphere, in the plane."""
        x, y, z = points.T
        return self.to_plane(np.degrees(np.c_[np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


class RayLocator:
    """For a mesh on a sphere about the origin: the cell that the ray through a point crosses."""

    def __init__(self, mesh: Triangulation) -> None:
        corners = unit(mesh.points)[mesh.cells]
        sides = unit(np.cross(np.roll(corners, 1, axis=1), np.roll(corners, 2, axis=1)))
        sides *= np.sign(np.sum(sides * corners, axis=2, keepdims=True))
        self._planes = np.zeros((len(sides), 3)), np.ascontiguousarray(sides), np.zeros(len(sides))
        self._centroids = KDTree(unit(mesh.centroids))

    def nearest(self, points: Floats) -> Ints:
        """A ray that misses the mesh gets the cell that it is least outside."""
        cells, points = np.full(len(points), -1), np.ascontiguousarray(unit(points))
        for count, reach in ((1, 1e-14), (8, 1e-14), (64, np.inf)):
            left, ranks = np.flatnonzero(cells < 0), 1 + np.arange(min(count, self._centroids.n))
            for part in chunks(len(left), count):
                some = points[left[part]]
                near = self._centroids.query(some, ranks)[1].ravel()
                starts = len(ranks) * np.arange(len(some) + 1, dtype=np.int32)
                cells[left[part]] = deepest(some, starts, near, *self._planes, reach)
        return cells


def unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
