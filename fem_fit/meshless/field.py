"""A sum of kernels and a polynomial."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from fem_fit.arrays import Floats, chunks
from fem_fit.domains import Domain
from fem_fit.errors import InputError
from fem_fit.meshless.kernel import Kernel
from fem_fit.meshless.system import Equations, gram
from fem_fit.spaces import Field, Layout

_ELEMENTS_ONLY = "A Meshless fit has no {}. Fit with finite elements: leave `space` out."


@dataclass(frozen=True)
class Trend:
    """The polynomial fields that an energy ignores."""

    layout: Layout
    degree: int
    combinations: Floats  # of the layout's monomials

    def __call__(self, points: Floats, derivative: int = 0) -> Floats:
        """(points, components of a block, dim ** derivative, polynomials)."""
        return self.layout.tabulate_monomials(points, self.degree, derivative) @ self.combinations


class KernelField(Field):
    """Every rank holds all of it. Inside, points are measured from the centre in extents."""

    def __init__(
        self,
        domain: Domain,
        layout: Layout,
        kernel: Kernel,
        trend: Trend,
        equations: Equations,
        solution: tuple[Floats, Floats, Floats],
        smoothing: float,
        offset: Floats,
    ) -> None:
        self.layout, self._domain, self._kernel, self._trend = layout, domain, kernel, trend
        self._equations, self._smoothing, self._offset = equations, smoothing, offset
        weights, self._coefficients, self._inverse = solution
        self.unknowns = len(self._inverse)
        self._centres, which = np.unique(equations.points, axis=0, return_inverse=True)
        self.cell_size = domain.extent / len(self._centres) ** (1 / domain.dim)
        self._weights = np.zeros((len(self._centres), layout.components))
        np.add.at(
            self._weights,
            which,
            (equations.along[:, :, None] * weights[:, None]).reshape(len(which), -1),
        )

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        if derivative < 0:
            raise InputError(_ELEMENTS_ONLY.format("potential"))
        shape = (self.layout.components, self._domain.dim**derivative)
        result = np.full((len(points), *shape), np.nan)
        for rows, x in self._inside(points):
            trend = np.einsum("nbqp,pc->nbcq", self._trend(x, derivative), self._coefficients)
            kernels = self._kernel.apply(x[:, None] - self._centres, self._weights, derivative)
            result[rows] = kernels + trend.reshape(-1, *shape)
        return result / self._domain.extent if derivative else result + self._offset[:, None]

    def of_field(self, points: Floats, anchors: Floats | None, frames: Floats | None) -> Floats:
        """The kriging variance of each component, in units of the noise's."""
        block = self._equations.along.shape[1]
        result = np.full((len(points), block), np.nan)
        for rows, x in self._inside(points):
            for i, axis in enumerate(np.eye(block)):
                along = np.tile(axis, (len(x), 1)) if frames is None else frames[rows, i]
                trend = np.einsum("nb,nbp->np", along, self._trend(x)[:, :, 0])
                cross = np.hstack([gram(self._kernel, self._equations, x, along), trend])
                prior = self._kernel.parts(np.zeros(1))[0] * np.sum(along**2, axis=1)
                result[rows, i] = prior - np.sum(cross @ self._inverse * cross, axis=1)
        return np.broadcast_to(
            np.maximum(result, 0) / self._smoothing, (len(points), self.layout.components)
        )

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        raise InputError(_ELEMENTS_ONLY.format("Helmholtz parts"))

    def to_function(self, name: str) -> fem.Function:
        raise InputError(_ELEMENTS_ONLY.format("DOLFINx function"))

    def _inside(self, points: Floats) -> list[tuple[np.ndarray, Floats]]:
        """The rows in the domain and their scaled positions, in chunks."""
        rows = np.flatnonzero(self._domain.contains(points))
        scaled = (points[rows] - self._domain.centre) / self._domain.extent
        return [(rows[part], scaled[part]) for part in chunks(len(rows), 4 * len(self._centres))]
