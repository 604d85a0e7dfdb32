"""A sum of kernels and a polynomial."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from dolfinx import fem

from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.backends.kernels.kriging import Kriging
from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.observations import PointBlock
from fem_fit.spaces import Field, Layout
from fem_fit.support.arrays import Floats, chunks

_ELEMENTS_ONLY = "A Meshless fit has no {}. Fit with finite elements: leave `space` out."


@dataclass(frozen=True)
class Expansion:
    """The sum of kernel(x - centre) @ weight over the centres, plus a polynomial."""

    kernel: Kernel
    centres: Floats
    weights: Floats  # (centres, components)
    polynomial: Floats  # (monomials below the kernel's order, components)

    @classmethod
    def of(cls, kriging: Kriging, weights: Floats, coefficients: Floats, offset: Floats) -> Self:
        """From the solution of the dense system, which has a weight for each equation."""
        equations = kriging.equations
        centres, which = np.unique(equations.points, axis=0, return_inverse=True)
        sums = np.zeros((len(centres), len(offset)))
        each = equations.along[:, :, None] * weights[:, None]
        np.add.at(sums, which, each.reshape(len(which), -1))
        polynomial = kriging.trend.in_monomials(coefficients, centres.shape[1])
        polynomial[0] += offset
        return cls(kriging.kernel, centres, sums, polynomial)

    def __call__(self, x: Floats, derivative: int) -> Floats:
        """(points, components, dim ** derivative)."""
        monomials = Layout((), False).tabulate_monomials(x, self.kernel.order - 1, derivative)
        kernels = self.kernel.apply(x[:, None] - self.centres, self.weights, derivative)
        return kernels + (monomials[:, 0] @ self.polynomial).mT


class KernelField(Field):
    """Every rank holds all of it. Inside, points are measured from the centre in extents."""

    def __init__(
        self, domain: Domain, layout: Layout, expansion: Expansion, kriging: Kriging
    ) -> None:
        self.layout, self._domain, self.expansion, self.kriging = layout, domain, expansion, kriging
        self.unknowns = sum(kriging.equations.polynomials.shape)
        self.cell_size = domain.extent / len(expansion.centres) ** (1 / domain.dim)

    def __call__(
        self, points: Floats, derivative: int = 0, anchors: Floats | None = None
    ) -> Floats:
        if derivative < 0:
            raise InputError(_ELEMENTS_ONLY.format("potential"))
        shape = (self.layout.components, self._domain.dim**derivative)
        result = np.full((len(points), *shape), np.nan)
        for rows, x in self._inside(points):
            result[rows] = self.expansion(x, derivative)
        return result / self._domain.extent**derivative

    def of_query(self, query: PointBlock, anchors: Floats | None) -> Floats:
        """The kriging variance of each component, in units of the noise's."""
        points, frames, block = query.points, query.frames, self.kriging.equations.along.shape[1]
        result = np.full((len(points), block), np.nan)
        for rows, x in self._inside(points):
            for i, axis in enumerate(np.eye(block)):
                along = np.tile(axis, (len(x), 1)) if frames is None else frames[rows, i]
                result[rows, i] = self.kriging.variance(x, along)
        return np.broadcast_to(result, (len(points), self.layout.components))

    def irrotational(self, points: Floats, anchors: Floats | None = None) -> Floats:
        raise InputError(_ELEMENTS_ONLY.format("Helmholtz parts"))

    def to_function(self, name: str) -> fem.Function:
        raise InputError(_ELEMENTS_ONLY.format("DOLFINx function"))

    def _inside(self, points: Floats) -> list[tuple[np.ndarray, Floats]]:
        """The rows in the domain and their scaled positions, in chunks."""
        rows = np.flatnonzero(self._domain.contains(points))
        scaled = (points[rows] - self._domain.centre) / self._domain.extent
        width = 4 * len(self.expansion.centres)
        return [(rows[part], scaled[part]) for part in chunks(len(rows), width)]
