"""The whole sphere, or the part of it within a coast."""

from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
import shapely

from fem_fit.geometry import coast
from fem_fit.geometry.buffer import bridged, covering
from fem_fit.geometry.domain import MeshingContext
from fem_fit.geometry.outline import Outline
from fem_fit.geometry.refinement import ACROSS, refined_at, widths
from fem_fit.geometry.sphere import RayLocator, Sphere, unit
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import on_root

FEWEST = 42  # vertices of a mesh of the whole sphere
SMALLEST = 1e-5  # cell for a region, as a share of the radius


class Globe(Outline):
    """An outline in the plane of a `Sphere`, whose meshes lie on the sphere itself.

    With no `polygon` it is all of the sphere.
    """

    is_curved, shears = True, 1  # east-west against north-south
    chart: Sphere

    def __init__(
        self, chart: Sphere, polygon: shapely.Geometry | None = None, repair: bool = True
    ) -> None:
        self.chart = chart
        self.frame = shapely.box(*chart.radius * np.array([-np.pi, -1, np.pi, 1]))
        super().__init__(self.frame if polygon is None else polygon, repair)
        self.drawn = None

    def __repr__(self) -> str:
        return f"<Globe: {self.measure / self.frame.area:.1%} of it>"

    def for_totals(self, regions: np.ndarray) -> Self:
        """As on a map. But parts on either side of the seam get no causeway round the world."""
        half = shapely.box(*self.frame.bounds[:2], 0, self.frame.bounds[3])
        parts = list(regions)
        for i in np.flatnonzero(np.diff(shapely.bounds(regions)[:, ::2]) > self.frame.bounds[2]):
            parts += [parts[i] & half]
            parts[i] -= half
        chart, result = self.chart, copy(self)
        degrees = shapely.transform(bridged(self.polygon, parts), chart.to_user)
        wider = covering(degrees, 1.5 * coast.TOLERANCE) & shapely.transform(
            self.frame, chart.to_user
        )
        result.support = shapely.transform(shapely.segmentize(wider, 5), chart.to_plane)
        result.is_covered = True
        return result

    @property
    def user_box(self) -> tuple[Floats, Floats]:
        corners = self.user_corners
        if corners is None:
            corners = self.chart.to_user(np.array([self.lower, self.upper])).round(5)
        return corners[0], corners[1]

    def shores(self) -> list[Floats]:
        return [shapely.get_coordinates(line) for line in self._shores(self.polygon)]

    def from_mesh(self, points: Floats) -> Floats:
        return self.chart.from_space(points)

    def cell_count(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> float:
        return 2 * self._vertex_count(size) * self.support.area / self.frame.area

    def triangulate(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> Triangulation:
        def make() -> Triangulation:
            count, shores = self._vertex_count(size), self._shores(self.support)
            if not len(shores):
                return self._on_sphere(coast.delaunay(coast.lattice(count)))
            return self._on_sphere(coast.mesh_within(self.support, shores, count, self.chart))

        return on_root(context.comm, make)

    def refined_at(
        self, mesh: Triangulation, centroids: Floats, frame: Floats | None
    ) -> Triangulation:
        return self._on_sphere(refined_at(mesh, centroids, None))

    def refined_for(
        self, mesh: Triangulation, regions: np.ndarray, frame: Floats | None
    ) -> Triangulation:
        wanted = np.maximum(widths(regions) / ACROSS, SMALLEST * self.chart.radius)
        marks = [shapely.simplify(regions, wanted), shapely.point_on_surface(regions)]
        plane, owners = shapely.get_coordinates(np.concatenate(marks), return_index=True)
        points, wanted = self.chart.to_space(plane), np.tile(wanted, 2)[owners]
        while True:
            cells = RayLocator(mesh).nearest(points)
            if not (coarse := mesh.signed_volumes[cells] > wanted**2).any():
                return mesh
            mesh = self.refined_at(mesh, mesh.centroids[np.unique(cells[coarse])], None)

    def _vertex_count(self, size: float) -> int:
        return max(round(self.frame.area / (0.866 * size**2)), FEWEST)

    def _on_sphere(self, mesh: Triangulation) -> Triangulation:
        return replace(mesh, points=self.chart.radius * unit(mesh.points))

    def _shores(self, area: shapely.Geometry) -> np.ndarray:
        return coast.shores_of(area, self.chart.radius)
