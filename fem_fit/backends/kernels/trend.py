"""The polynomial part of a kernel fit."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_fit.priors import DivCurl, Energy
from fem_fit.spaces import Layout, monomial_powers
from fem_fit.support.arrays import Floats


@dataclass(frozen=True)
class Trend:
    """The polynomial fields that an energy ignores."""

    layout: Layout
    degree: int
    combinations: Floats  # of the layout's monomials

    @classmethod
    def of(cls, energy: Energy, layout: Layout, dim: int) -> Self:
        # Unlike its limits, DivCurl leaves every polynomial field free.
        spanning = Layout(layout.shape, True) if isinstance(energy, DivCurl) else layout
        degree = energy.derivatives - 1
        return cls(spanning, degree, spanning.split_monomials(dim, degree, 0)[0])

    def __call__(self, points: Floats, along: Floats) -> Floats:
        """Their components along a direction at each point: (points, polynomials)."""
        table = self.layout.tabulate_monomials(points, self.degree, 0)[:, :, 0]
        return np.einsum("nb,nbp->np", along, table @ self.combinations)

    def in_monomials(self, coefficients: Floats, dim: int) -> Floats:
        """A combination of them as (monomials, components), no longer through potentials."""
        powers = monomial_powers(dim, self.degree + self.layout.depth)
        functions = (self.combinations @ coefficients).reshape(len(powers), -1)
        if self.layout.operator is None:
            return functions
        result = np.zeros((len(lower := monomial_powers(dim, self.degree)), dim))
        for row, power in zip(result, lower, strict=True):
            for axis, raised in enumerate(power + np.eye(dim, dtype=int)):
                source = functions[powers.index(tuple(raised))]
                row += raised[axis] * self.layout.operator[:, :, axis] @ source
        return result
