"""A field on a map or the globe, asked and answering in longitude, latitude, east and north."""

import numpy as np
from dolfinx import fem

from fem_fit.geometry import Chart, Projection, Sphere
from fem_fit.spaces.field import Field
from fem_fit.support.arrays import Floats, Ints


def in_user_terms(field: Field, chart: Chart) -> Field:
    """`field`, for points in the user's coordinates."""
    if isinstance(chart, Sphere):
        return SphereField(field, chart)
    return MapField(field, chart) if isinstance(chart, Projection) else field


class ChartedField[C: (Projection, Sphere)](Field):
    """Derivatives are along east and north, for each unit of true distance."""

    def __init__(self, field: Field, chart: C) -> None:
        self._field = field
        self._chart: C = chart
        self.layout, self.unknowns, self.cell_size = field.layout, field.unknowns, field.cell_size

    def strain(self, points: Floats, anchors: Floats | None = None) -> Floats:
        return self(points, 1, anchors) + self._turned(points, self(points, 0, anchors)[:, :, 0])

    def to_function(self, name: str) -> fem.Function:
        return self._field.to_function(name)

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats] | None:
        mesh = self._field.display_mesh(spacing)
        return mesh and (self._chart.to_user(mesh[0]), mesh[1], self._chart.to_user(mesh[2]))

    def _turned(self, points: Floats, vectors: Floats) -> Floats:
        """What the meeting of the meridians adds to the derivatives of east and north parts."""
        result = np.zeros((*vectors.shape, vectors.shape[1]))
        result[:, :2, 0] = self._chart.turning(points)[:, None] * vectors[:, 1::-1] * [-1, 1]
        return result


class MapField(ChartedField[Projection]):
    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        chart, plane = self._chart, self._chart.to_plane(points)
        anchors = None if anchors is None else chart.to_plane(anchors)
        result = self._field(plane, derivative, anchors)
        if derivative < 0 or not (derivative or chart.turns):
            return result
        jacobians = chart.jacobians(points)
        if not chart.turns:
            return result @ jacobians
        if not derivative:
            return jacobians.mT @ result
        # The covariant derivative, in which the map's scale leaves divergence and curl alone.
        vectors, shrinking = self._field(plane, 0, anchors), chart.shrinking(plane)[:, None]
        terms = (vectors * shrinking)[:, :2, :2]
        result[:, :2, :2] -= terms + terms.mT - np.einsum("nii,jk->njk", terms, np.eye(2))
        turned = self._turned(points, (jacobians.mT @ vectors)[:, :, 0])
        return jacobians.mT @ result @ jacobians - turned

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        chart = self._chart
        anchors = None if anchors is None else chart.to_plane(anchors)
        part = self._field.irrotational(chart.to_plane(points), anchors)
        return np.einsum("na,nak->nk", part, chart.jacobians(points))


class SphereField(ChartedField[Sphere]):
    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        if derivative == 1 and self._chart.turns:
            vectors = self(points, 0, anchors)[:, :, 0]
            return self.strain(points, anchors) - self._turned(points, vectors)
        result, frames = self._inner(points, derivative, anchors), self._chart.frames(points, 0)
        return result if frames is None else frames @ result

    def strain(self, points: Floats, anchors: Floats | None = None) -> Floats:
        chart, slopes = self._chart, self._inner(points, 1, anchors)
        if not chart.lifts:
            return slopes
        # The field is only the tangent part of the vector in space.
        axes = chart.axes(chart.to_plane(points))
        upward = axes[:, 2:] @ self._inner(points, 0, anchors)
        return axes[:, :2] @ slopes - upward / chart.radius * np.eye(2)

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        plane = self._chart.to_plane
        return self._field.irrotational(plane(points), None if anchors is None else plane(anchors))

    def _inner(self, points: Floats, derivative: int, anchors: Floats | None) -> Floats:
        plane = self._chart.to_plane
        return self._field(plane(points), derivative, None if anchors is None else plane(anchors))
