"""The solutions of a law, as modes whose amplitudes are independent under the prior.

Each mode of the open edge has a wavenumber k, from the mean square there of its third derivatives.
Its precision is Matérn's, (1 + (length k)^2)^decay. The derivatives are in all directions, and so
a solution with a thin layer along the edge, which no datum would see, is unlikely. Each mode of a
load has the precision 1 / slack^2.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import comb

import numpy as np
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

from fem_fit.backends.laws.rows import Squares, rows_of
from fem_fit.backends.laws.system import LawSystem
from fem_fit.backends.laws.walls import Walls
from fem_fit.errors import InputError
from fem_fit.model import Model
from fem_fit.observations import PointBlock
from fem_fit.priors import Seminorm
from fem_fit.priors.laws import Law
from fem_fit.solvers import Options
from fem_fit.spaces.layout import monomial_powers
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined, share, together, total

ORDER = 3  # of the derivatives that give a mode its wavenumber, if the elements have them
EDGE_FUNCTIONS = {2: 3.0, 3: 1.2}  # times the basis functions, to the power (d - 1) / d
MOST = 30_000  # basis functions, beyond which a finer mesh has no more modes
COPIES = 5  # of all the modes, at the peak of the memory
SPARSER = {2: 1, 3: 6}  # open nodes for each of those functions, at least


@dataclass(frozen=True)
class Modes:
    """Columns of coefficients: one fixed field, then the modes of the edge, then those of loads."""

    fields: Floats
    pressures: Floats | None
    order: int
    roughness: Floats  # of each mode of the edge, whose mean square there is 1
    pulls: Floats  # (2, mode): the products with the fixed field, of the values and the derivatives

    @property
    def loads(self) -> int:
        return self.fields.shape[1] - 1 - len(self.roughness)

    def prior(self, law: Law) -> tuple[Floats, Floats]:
        """The mean and the precision of the amplitudes. With no slack, the loads have none."""
        squares, slack = (
            float(law.length or 0) ** 2 * self.roughness ** (1 / self.order),
            float(law.slack),
        )
        rises = np.expm1(float(law.decay) * np.log1p(squares))
        means = -(self.pulls[0] + rises / (self.roughness + 1e-300) * self.pulls[1]) / (
            precisions := 1 + rises
        )
        loads = np.ones(self.loads * (slack > 0))
        return np.r_[means, 0 * loads], np.r_[precisions, loads / (slack or 1) ** 2]


class Solutions:
    """Makes the `Modes` of any law of its model's kind, on one basis. All is collective."""

    def __init__(self, model: Model, basis: SimplexBasis, walls: Walls | None = None) -> None:
        assert isinstance(model.energy, Law)
        self._model, self._basis, self._comm = model, basis, basis.comm
        with together(self._comm):
            if basis.triangulation.pieces.any():
                raise InputError("A law needs a domain in one piece. Fit each piece on its own.")
            if basis.degree < 1 + max(model.energy.has_pressure, model.layout.depth):
                raise InputError(
                    f"{model.energy.name} needs a degree of 2 or more. Use Lagrange(2)."
                )
            self.walls = walls or Walls(basis, model.conditions)
        self.system = LawSystem(basis, model.layout, self.walls, model.energy)
        self._order = min(ORDER, basis.degree - model.layout.depth)
        self._energies = [self._on_the_edge(order) for order in (0, self._order)]
        mass = basis.assemble(Seminorm(0))
        self._mass = matrices.to_rows(mass)
        self._mass /= total(self._comm, self._mass.sum())
        mass.destroy()

    def modes(self, law: Law, about: Floats | None, options: Options) -> Modes:
        """Of the `law` made linear `about` a field; with those of loads unless its slack is 0."""
        comm, count = self._comm, self._edges.shape[1] + 1
        loads = self._loads if law.slack else np.empty((len(self._basis.owned) * self._block, 0))
        needed = 8 * COPIES * self.system.size * (count + loads.shape[1])
        if comm.allreduce(needed > self._model.budget.memory):
            raise InputError(
                f"{law.name} would need {needed / 1e9:.0f} GB on this mesh, which is more than is "
                "free. Use a coarser mesh, or a smaller max_unknowns (--max-unknowns)."
            )
        about = np.zeros(len(loads)) if about is None else about
        fields, pressures = self.system.solve(law, about, self._edges, loads, options)
        if pressures is not None and not self.walls.is_loaded.any():
            pressures -= total(comm, self._mass.sum(axis=1) @ pressures)
        values, slopes = (each.among(comm, fields[:, :count]) for each in self._energies)
        turn, roughness = comm.bcast(
            None if comm.rank else _diagonal(values[1:, 1:], slopes[1:, 1:])
        )
        # The slack is in the unit of the field, whatever that of the load.
        size = np.sqrt(
            total(comm, self._mass.sum(axis=1).repeat(self._block) @ fields[:, count:] ** 2).sum()
        )
        size /= self._basis.domain.extent**self._model.layout.depth

        def turned(columns: Floats) -> Floats:
            return np.hstack(
                [columns[:, :1], columns[:, 1:count] @ turn, columns[:, count:] / size]
            )

        pulls = np.array([values[0, 1:], slopes[0, 1:]]) @ turn
        pressures = None if pressures is None else turned(pressures)
        return Modes(turned(fields), pressures, self._order, roughness, pulls)

    @property
    def _block(self) -> int:
        return self._model.layout.block

    @cached_property
    def _edges(self) -> Floats:
        """Smooth values on the open edge, as columns over all the nodes that the system holds."""
        system, dim = self.system, self._basis.domain.dim
        count = int(
            EDGE_FUNCTIONS[dim] * min(self._basis.size, MOST) ** (1 - 1 / dim) / self._block
        )
        points = self._scaled(system.points[system.is_open])
        found = np.empty((0, 0))
        if len(points):
            # Polynomials make the smoothest modes exact, and bumps reach small, separate openings.
            degree = next(n for n in range(14, 0, -1) if comb(n + dim, dim) <= max(count, 20))
            spread = 2 * points / (self._basis.domain.sides / self._basis.domain.extent)
            table = np.polynomial.chebyshev.chebvander(spread, degree)
            products = table[:, np.arange(dim), monomial_powers(dim, degree)].prod(axis=2)
            bumps = _bumps(points, points, min(count, len(points) // SPARSER[dim] + 1))
            found = linalg.orth(np.hstack([products, bumps]), 1e-9)
        result = np.zeros((len(system.points), found.shape[1]))
        result[system.is_open] = found.reshape(len(points), result.shape[1])
        return np.kron(result, np.eye(self._block)).astype(float)

    @cached_property
    def _loads(self) -> Floats:
        """The right-hand sides of smooth loads that are orthonormal over the domain."""
        own = self._scaled(self._basis.positions())
        bumps = _bumps(
            whole := joined(self._comm, own),
            whole,
            int(min(len(whole), MOST) ** 0.5 / (whole.shape[1] - 1)),
        )
        bumps = np.linalg.qr(bumps)[0]
        mine, weighed = bumps[self._basis.owned], self._mass @ bumps
        root = np.linalg.cholesky(matrices.inner(self._comm, mine, weighed))
        return np.kron(linalg.solve_triangular(root, weighed.T, lower=True).T, np.eye(self._block))

    def _scaled(self, points: Floats) -> Floats:
        return (points - self._basis.domain.centre) / self._basis.domain.extent

    def _on_the_edge(self, order: int) -> Squares:
        basis, layout, walls = self._basis, self._model.layout, self.walls
        facets = np.flatnonzero(walls.is_open)
        degree = 2 * (basis.degree - layout.depth - order)
        points, which, shares = walls.facets[walls.is_open].gauss_points(degree)
        sizes, mine = walls.facets.sizes[facets], share(self._comm, len(points))
        anchors = walls.smooth(facets[which[mine]], points[mine])[2]
        query = replace(PointBlock.query(points[mine], layout.components), derivative=order)
        rows = rows_of(query, basis, layout, anchors)
        width = layout.components * basis.domain.dim**order
        weights = (shares * sizes[which] / sizes.sum())[mine].repeat(width)
        level = np.resize(self._level * (order == 0), len(weights))
        return Squares.of(sparse.csr_array(rows), weights, level)

    @property
    def _level(self) -> Floats:
        """The mean of the measured values."""
        blocks, count = self._model.dataset.points, self._model.layout.components
        values = [b.data[:, :, 0] for b in blocks if b.measures_values]
        rows = np.concatenate([np.empty((0, count)), *values])
        return total(self._comm, rows.sum(axis=0)) / max(self._comm.allreduce(len(rows)), 1)


def _diagonal(values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Combinations that are orthonormal in the first form and orthogonal in the second."""
    sizes, vectors = np.linalg.eigh(values)
    kept = sizes > 1e-11 * sizes.max(initial=0)
    vectors = vectors[:, kept] / np.sqrt(sizes[kept])
    roughness, turn = np.linalg.eigh(vectors.T @ slopes @ vectors)
    return vectors @ turn, np.maximum(roughness, 1e-14 * roughness.max(initial=0))


def _bumps(points: Floats, among: Floats, count: int) -> Floats:
    """Matérn functions at the `points`, about centres that are spread evenly `among` others.

    A slight tilt of the distances settles ties, so that no rounding or order of the points does.
    """
    tilt = 1 + 1e-4 * among @ np.sqrt([2.0, 3.0, 5.0])[: among.shape[1]]
    gaps, centres = np.full(len(among), 10.0), []
    for _ in range(min(count, len(among))):
        centres.append(among[farthest := np.argmax(gaps * tilt)])
        spacing, gaps = (
            gaps[farthest],
            np.minimum(gaps, np.linalg.norm(among - centres[-1], axis=1)),
        )
    r = cdist(points, centres) / (2 * min(spacing, 1))
    return (1 + r + 2 * r**2 / 5 + r**3 / 15) * np.exp(-r)
