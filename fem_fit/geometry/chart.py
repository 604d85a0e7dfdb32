"""From the user's coordinates to the plane in which the field is fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import shapely

from fem_fit.geometry.antimeridian import about, unwrapped
from fem_fit.support.arrays import Floats, Ints

STRAIGHT = 0.05  # degrees over which an edge may be taken as straight on the map too


@dataclass(frozen=True)
class Chart:
    """Coordinates that are plane already. `crs` is only passed on to files."""

    projects: ClassVar[bool] = False
    crs: str | None = None
    turns: bool = False

    def to_plane(self, points: Floats) -> Floats:
        return points

    def to_user(self, points: Floats) -> Floats:
        return points

    def unwrapped(self, points: Floats) -> Floats:
        """The user's points, as `to_user` would give them."""
        return points

    def shapes(self, geometries: Any) -> Any:
        """Shapely geometries, in the plane."""
        return geometries

    def pieces(self, corners: Floats) -> tuple[Floats, Ints]:
        """Small convex pieces (n, corners, 2) in the plane, and which of those given each is."""
        return self.to_plane(corners.reshape(-1, 2)).reshape(corners.shape), np.arange(len(corners))

    def frames(self, points: Floats, derivative: int) -> Floats | None:
        """What takes a fitted vector (`derivative` 0) or gradient (1) to the user's, if any."""
        return None

    def true_area(self, plane: Floats) -> Floats | float:
        """For each unit of area at these points of the plane."""
        return 1.0

    @property
    def lifts(self) -> bool:
        """Whether a vector is fitted with one component more than the user's."""
        return False

    @property
    def unit(self) -> str | None:
        """Of length in the plane, if it is known."""
        if self.crs is None:
            return None
        name = self._crs.axis_info[0].unit_name
        return {"metre": "m", "kilometre": "km", "foot": "ft"}.get(name, name)

    @cached_property
    def radius(self) -> float:
        """The mean one of the system's ellipsoid, in the unit of a chart that `projects`."""
        body = self._crs.get_geod()
        return float(2 * body.a + body.b) / 3 / (1000 if self.unit == "km" else 1)

    @property
    def _round_radius(self) -> float:
        """For the small terms of a map's curvature: 6,371 km on any of the Earth's ellipsoids."""
        return float(f"{self.radius:.4g}")

    def describe(self) -> str | None:
        """A line for the summary."""
        return self.crs and f"{self._crs.name}; lengths in {self.unit}"

    @cached_property
    def _crs(self) -> Any:
        import pyproj

        return pyproj.CRS(self.crs)


@dataclass(frozen=True)
class Projection(Chart):
    """Longitude and latitude on a map about `centre`. A third coordinate stays as it is.

    The map keeps angles and is in metres, or with `equal_area` keeps areas and is in kilometres.
    With `turns`, vectors are fitted along the map's axes, not as their east and north parts.
    """

    projects: ClassVar[bool] = True
    centre: tuple[float, float] = (0.0, 0.0)
    equal_area: bool = False

    @property
    def unit(self) -> str:
        return "km" if self.equal_area else "m"

    def describe(self) -> str:
        kind = "an equal-area" if self.equal_area else "a stereographic"
        where = ", ".join(f"{degrees:g}" for degrees in self.centre)
        return f"degrees, fitted on {kind} map about ({where}); lengths in {self.unit}"

    def to_plane(self, points: Floats) -> Floats:
        result = np.column_stack([*self._map(points[:, 0], points[:, 1]), points[:, 2:]])
        return np.where(np.isfinite(result), result, np.nan)

    def to_user(self, points: Floats) -> Floats:
        degrees = self._map(points[:, 0], points[:, 1], inverse=True)
        return self.unwrapped(np.column_stack([*degrees, points[:, 2:]]))

    def unwrapped(self, points: Floats) -> Floats:
        return unwrapped(points, self.centre[0])

    def shapes(self, geometries: Any) -> Any:
        """Edges are straight in degrees, and take the shorter way round the globe."""
        near = about(np.atleast_1d(np.array(geometries, object)), self.centre)
        plane = shapely.transform(shapely.segmentize(near, STRAIGHT), self.to_plane)
        return plane if np.ndim(geometries) else plane[0]

    def frames(self, points: Floats, derivative: int) -> Floats | None:
        needed = derivative == 1 or (derivative == 0 and self.turns)
        return np.ascontiguousarray(self.jacobians(points).mT) if needed else None

    def jacobians(self, points: Floats) -> Floats:
        """How far the map's axes run for a unit step east, north or up: (points, axis, step)."""
        count, dim = points.shape
        result, step = np.tile(np.eye(dim), (count, 1, 1)), 100.0
        lon, lat = points[:, 0], np.clip(points[:, 1], -90, 90)
        for axis, bearing in enumerate((np.full(count, 90.0), np.zeros(count))):
            ends = [
                self._globe.fwd(lon, lat, bearing, np.full(count, s))[:2] for s in (step, -step)
            ]
            change = np.subtract(self._map(*ends[0]), self._map(*ends[1]))
            result[:, :2, axis] = change.T * self._metres / (2 * step)
        return result

    def true_area(self, plane: Floats) -> Floats | float:
        return 1.0 if self.equal_area else 1 / np.linalg.det(self.jacobians(self.to_user(plane)))

    def shrinking(self, plane: Floats) -> Floats:
        """The gradient of -log(scale) of the stereographic map, at its own points."""
        flat = plane * (np.arange(plane.shape[1]) < 2)
        return -2 * flat / (4 * self._round_radius**2 + np.sum(flat**2, axis=1, keepdims=True))

    def turning(self, points: Floats) -> Floats:
        """By how many radians east turns towards north, for a unit step east."""
        return np.tan(np.radians(np.clip(points[:, 1], -89.999, 89.999))) / self._round_radius

    @property
    def _metres(self) -> float:
        return 1000.0 if self.equal_area else 1.0

    @cached_property
    def _globe(self) -> Any:
        return self._crs.get_geod()

    @cached_property
    def _map(self) -> Any:
        import pyproj

        return pyproj.Proj(
            proj="laea" if self.equal_area else "stere",
            lon_0=self.centre[0],
            lat_0=self.centre[1],
            a=self._globe.a,
            b=self._globe.b,
            units=self.unit,
        )
