"""An approximate inverse of the normal equations on a grid, by fast diagonalisation.

The data's density is approximated by the product of its marginals along the axes. The system is
then nearly diagonal in modes that are products of one eigenvector for each axis.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from fem_fit.model import Model
from fem_fit.priors import Seminorm
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.kronecker import Factors, Kronecker
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import total

BINS = 8  # of the data's density, in each cell


class Modes:
    """`energy` is its Kronecker terms times the smoothing, and `weights` its weight on each
    unknown. The `skipped` lowest modes of each axis are left to a coarse grid. Collective.
    """

    def __init__(
        self,
        model: Model,
        basis: GridBasis,
        energy: Sequence[Factors],
        weights: Floats,
        skipped: list[int],
    ) -> None:
        self._grid, self._layout, self._skipped = Kronecker(basis), model.layout, skipped
        self._masses = self._grid.terms(Seminorm(0))[0]
        self._densities, seen = _densities(model, basis)
        self._fields = self._inverse(energy, seen, weights)
        self._gauge = None
        if model.layout.depth and model.layout.block > 2:
            # Data do not see the gradients in a vector potential, which are so much softer that
            # they need modes of their own (Hiptmair). These are only nearly in the space.
            slopes = [
                linalg.solve(m, s) for m, s in zip(self._masses, self._grid.slopes(), strict=True)
            ]
            self._gradients = [
                [d if k == axis else np.eye(len(d)) for k, d in enumerate(slopes)]
                for axis in np.argsort(basis.axes)
            ]
            terms = [
                [g.T @ f @ g for f, g in zip(term, gradient, strict=True)]
                for gradient in self._gradients
                for term in energy
            ]
            self._gauge = self._inverse(
                terms, self._leaks(basis, slopes), np.ones((len(basis.owned), 1))
            )

    def __call__(self, columns: Floats) -> Floats:
        grid, rows = self._grid, columns.reshape(-1, self._layout.block * columns.shape[1])
        modes, scales = self._fields
        modal = scales * grid.apply([[m.T for m in modes]], rows).reshape(columns.shape)
        result = grid.apply([modes], modal.reshape(rows.shape))
        if self._gauge:
            modes, scales = self._gauge
            along = [
                [g @ m for g, m in zip(gradient, modes, strict=True)]
                for gradient in self._gradients
            ]
            potentials = rows.reshape(len(rows), -1, columns.shape[1])
            modal = scales * sum(
                grid.apply([[f.T for f in each]], potentials[:, p - 3])
                for p, each in enumerate(along)
            )
            result[:, -3 * columns.shape[1] :] += np.hstack(
                [grid.apply([each], modal) for each in along]
            )
        return result.reshape(columns.shape)

    def _inverse(
        self, energy: Sequence[Factors], seen: Sequence[Factors], weights: Floats
    ) -> tuple[Factors, Floats]:
        """The modes, and the inverse of the system's diagonal in them."""
        # Along each axis they are those of the system for the roughest wave across it. For a
        # smooth one they would pile up at the ends, and be far from orthogonal in the corners.
        modes, waves = [], [(-1.0) ** np.arange(len(mass)) for mass in self._masses]
        for axis, mass in enumerate(self._masses):
            line = sum(
                term[axis]
                * np.prod(
                    [
                        w @ f @ w
                        for k, (w, f) in enumerate(zip(waves, term, strict=True))
                        if k != axis
                    ]
                )
                for term in (*energy, *seen)
            )
            modes.append(linalg.eigh(line + np.transpose(line), mass)[1])
        stiffness, data = (self._grid.diagonal(terms, modes) for terms in (energy, seen))
        waves = [
            np.cos(np.linspace(0, np.pi * k / 3, len(m)))
            for k, m in zip(self._skipped, self._masses, strict=True)
        ]
        floor = sum(
            reduce(
                np.multiply,
                (
                    w @ f @ w / (w @ m @ w)
                    for w, f, m in zip(waves, term, self._masses, strict=True)
                ),
            )
            for term in energy
        )
        block = len(weights) // max(len(stiffness), 1) or 1
        return modes, 1 / (
            (stiffness + floor).repeat(block, axis=0) * weights + data.repeat(block, axis=0)
        )

    def _leaks(self, basis: GridBasis, slopes: list[Floats]) -> Sequence[Factors]:
        """The data's part of the system for the curl that a projected gradient has."""
        kept, lost, plain = list[Floats](), list[Floats](), list[Floats]()
        for (values, derivatives, density), slope in zip(self._densities, slopes, strict=True):
            projected = values @ slope
            for matrices, table in (
                (kept, projected),
                (lost, derivatives - projected),
                (plain, values),
            ):
                matrices.append(table.T @ (density[:, None] * table))
        return [
            [(lost if k == i else kept if k == j else plain)[k] for k in range(3)]
            for i in range(3)
            for j in range(3)
            if i != j
        ]


def _densities(
    model: Model, basis: GridBasis
) -> tuple[list[tuple[Floats, Floats, Floats]], Sequence[Factors]]:
    """For each axis the splines, their slopes and the data's weight in small bins; and the data's
    part of the system as Kronecker terms.
    """
    domain, terms, first = basis.domain, [], None
    for block in model.dataset.points:
        weights = block.weights[:, 0, 0]
        share = float(total(basis.comm, weights.sum())) ** (1 / domain.dim - 1)
        lines, tables = [], []
        for axis in basis.axes:
            cells, ends = basis.cells[axis], (domain.lower[axis], domain.upper[axis])
            density = share * total(
                basis.comm,
                np.histogram(block.points[:, axis], BINS * cells, ends, weights=weights)[0],
            )
            x = (np.arange(BINS * cells) + 0.5) / (BINS * cells) * domain.sides[axis]
            own = [basis.splines[axis].table(x, k) for k in range(3)]
            lines.append([table.T @ (density[:, None] * table) for table in own])
            tables.append((own[0], own[1], density))
        first = first or tables
        orders = basis.orders(block.derivative + model.layout.depth)[:, basis.axes]
        terms += [[line[k] for line, k in zip(lines, order, strict=True)] for order in orders]
    assert first
    return first, terms
