"""Lagrange elements on a surface in space, and on the sphere."""

from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import Delaunay

from fem_fit.geometry import Domain, Globe, Surface
from fem_fit.geometry.sphere import RayLocator
from fem_fit.geometry.surface import closest
from fem_fit.spaces.basis import Form
from fem_fit.spaces.jit import compile_form
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, grid_nodes


class CurvedForm(Form, Protocol):
    """Two of one order differ only in their `reaches` east and north."""

    @property
    def reaches(self) -> Floats: ...

    def on_surface(
        self,
        space: fem.FunctionSpace,
        sphere: tuple[fem.Constant, fem.Constant] | None,
        weight: fem.Function | None,
    ) -> ufl.Form:
        """On the mesh's flat triangles, or on the `sphere`, given by its radius and the reaches."""
        ...


class SurfaceBasis(SimplexBasis):
    """Derivatives are along the triangles, and have three components."""

    domain: Surface

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        return super().tabulate(cells, closest(self._corners[cells], points), derivative)

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats]:
        """A thin triangle is cut as often across as along, so its length must not set the count.

        It gets no more parts than a well-shaped one of four times its area.
        """
        width = 3 * np.sqrt(self.domain.measure / len(self.triangulation.cells))
        return super().display_mesh(spacing * max(self.cell_size / width, 1))

    def _compiled(self, form: Form, weight: fem.Function | None) -> fem.Form:
        return compile_form(cast(CurvedForm, form).on_surface(self._space, None, weight))

    @cached_property
    def _locator(self) -> Any:
        return self.domain.locator(self.triangulation)


class SphereBasis(SimplexBasis):
    """Each function is constant along the rays from the centre. So the flat triangles carry the
    exact sphere, with great circles for edges. Derivatives are covariant, east and north.
    """

    domain: Globe

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        return super().find(self.domain.chart.to_space(points))

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        chart, corners, inverses = self.domain.chart, self._corners[cells], self._inverses[cells]
        axes, normals = chart.axes(points), self._normals[cells]
        up, (rises, upright) = axes[:, 2:], np.split(axes @ normals, [2], axis=1)
        distances = corners[:, :1] @ normals / upright  # from the centre to the triangle's plane
        flat = (distances * up)[:, 0]
        if not derivative:
            return super().tabulate(cells, flat, 0)
        # How far the ray moves in that plane, for a unit step east and north.
        steps = distances / chart.radius * (axes[:, :2] - rises / upright * up)
        local = self._local(cells, flat)
        table = self._tabulate(local, steps @ inverses, derivative)
        if derivative == 2:  # with the Christoffel symbols of the gnomonic map
            slopes = self._tabulate(local, steps @ inverses, 1)
            bent = (steps @ up.mT / distances)[..., None] * slopes[:, None]
            table += (bent + bent.swapaxes(1, 2)).reshape(table.shape)
        assert derivative <= 2
        return table

    def cell_corners(self) -> Floats:
        """Each cell in its true shape, about where its centroid is in the plane."""
        centroids = self._corners.mean(axis=1)
        centres = self.domain.from_mesh(centroids)
        offsets = (self._corners - centroids[:, None]) @ self.domain.chart.axes(centres)[:, :2].mT
        return centres[:, None] + offsets

    def positions(self) -> Floats:
        nodes = self.bernstein_powers() / self.degree @ self._corners
        return self.domain.from_mesh(self.to_owned(nodes))

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats]:
        points, cells, anchors = super().display_mesh(spacing)
        return self.domain.from_mesh(points), cells, self.domain.from_mesh(anchors)

    @cached_property
    def tiles(self) -> Floats:
        """Triangles (n, 3, 2) that tile the plane, about four to a cell. Every rank has all."""
        corners = np.reshape(self.domain.frame.bounds, (2, 2))
        rim = grid_nodes(list(np.linspace(corners[0], corners[1], 65).T))
        rim = rim[(rim[:, None] == corners).any(axis=(1, 2))]
        points = np.vstack([rim, self.domain.from_mesh(self.triangulation.refined(2).points)])
        return points[Delaunay(points / corners[1, 1]).simplices]

    def _compiled(self, form: Form, weight: fem.Function | None) -> fem.Form:
        """Writing a form out takes longer than assembling it, so each order is written once."""
        curved = cast(CurvedForm, form)
        self._sphere[1].value[:] = curved.reaches
        if weight is not None:
            return compile_form(curved.on_surface(self._space, self._sphere, weight))
        if form.order not in self._forms:
            self._forms[form.order] = compile_form(
                curved.on_surface(self._space, self._sphere, None)
            )
        return self._forms[form.order]

    @cached_property
    def _forms(self) -> dict[int, fem.Form]:
        return {}

    @cached_property
    def _sphere(self) -> tuple[fem.Constant, fem.Constant]:
        return fem.Constant(self.mesh, self.domain.chart.radius), fem.Constant(
            self.mesh, np.ones(2)
        )

    @cached_property
    def _normals(self) -> Floats:
        spans = self._corners[:, 1:] - self._corners[:, :1]
        return np.cross(spans[:, 0], spans[:, 1])[:, :, None]

    @cached_property
    def _locator(self) -> Any:
        return RayLocator(self.triangulation)


def lagrange_on(domain: Domain) -> type[SimplexBasis]:
    if isinstance(domain, Globe):
        return SphereBasis
    return SurfaceBasis if isinstance(domain, Surface) else SimplexBasis
