"""Fits on 3D grids whose matrix would not fit in memory.

The data are applied point by point and the energy axis by axis, under PETSc's conjugate
gradients. The preconditioner adds two parts: modes that are products along the axes, for fine
detail; and a direct solve on a coarse grid, where the data matter most.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.backends import capacity
from fem_fit.backends.modes import Modes
from fem_fit.backends.polynomials import Polynomials
from fem_fit.backends.problem import Problem
from fem_fit.backends.workspace import Workspace
from fem_fit.inference.estimate import Estimate
from fem_fit.inference.selection import Choice, Smoothing, select
from fem_fit.inference.selection.ladder import NEGLIGIBLE
from fem_fit.observations import Dataset
from fem_fit.observations.operator import PointOperator
from fem_fit.parallel import total
from fem_fit.priors import DivCurl, Energy, Seminorm
from fem_fit.solvers import Options
from fem_fit.solvers.shell import conjugate_gradients, shell
from fem_fit.spaces import ElementField, Space
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.kronecker import Kronecker

COARSE = 9000  # unknowns

logger = logging.getLogger(__name__)


def fit_without_matrix(
    dataset: Dataset, energy: Energy, space: Space, smoothing: Smoothing, options: Options
) -> Estimate:
    """What is open is chosen on the grid that the data would choose. Collective."""
    layout, comm = dataset.layout, dataset.comm
    unknowns = (space.unknowns(dataset) or 0) * layout.block
    capacity.check_size(
        comm, f"{space} has {unknowns:,} unknowns", unknowns, 400.0 * unknowns * layout.columns
    )
    searched = bool(energy.open) or isinstance(smoothing, str)
    if searched:
        with select(dataset, energy, space.opened(), smoothing) as found:
            choice = replace(found.choice, edf=None)
    else:
        energy.variants(space)
        dataset.require_polynomials(energy.free_degree)
        choice = Choice(energy, float(smoothing))
    basis = space.build(dataset)
    assert isinstance(basis, GridBasis)
    with ExitStack() as stack:
        system = _System(dataset, basis, choice, stack)
        precondition, edf = system.preconditioner(space, stack)
        rhs = np.sum([part.transposed(part.targets) for part in system.data], axis=0)
        coefficients, iterations = conjugate_gradients(
            comm, system.apply, precondition, rhs, options
        )
        if edf is None:
            probe = np.sum([part.transposed(part.noise(1)) for part in system.data], axis=0)
            rough = {**options, "ksp_rtol": 2e-2}  # the error in the trace is its square
            edf = matrices.dot(
                comm, probe, conjugate_gradients(comm, system.apply, precondition, probe, rough)[0]
            )
        misfit = sum(part.misfit(coefficients) for part in system.data)
        squares = float(total(comm, sum(np.sum(part.targets**2) for part in system.data)))
        return Estimate(
            dataset=dataset,
            space=space,
            choice=choice,
            field=ElementField(basis, layout, system.finished(coefficients)),
            solved_with=choice.smoothing,
            edf=edf,
            variance=misfit / max(dataset.equations(exact=False) - edf, 1) / layout.columns,
            noisy=misfit > NEGLIGIBLE * squares,
            solver="cg matrix-free",
            iterations=iterations,
            searched=searched,
            energies=system.energies(coefficients) if isinstance(choice.energy, DivCurl) else None,
        )


class _System:
    def __init__(
        self, dataset: Dataset, basis: GridBasis, choice: Choice, stack: ExitStack
    ) -> None:
        self._dataset, self._basis, self._choice = dataset, basis, choice
        self._comm, self._block, energy = basis.comm, dataset.layout.block, choice.energy
        self.data = [PointOperator(basis, dataset.layout, sample) for sample in dataset.samples]
        self._grid = grid = Kronecker(basis)
        self._forms = energy.terms(np.array([energy.length or np.inf], float))
        self._terms = [
            [w[0] * first, *rest]
            for form, w in self._forms.items()
            for first, *rest in grid.terms(form)
        ]
        self._weights = np.resize(energy.weights(self._block), len(basis.owned) * self._block)[
            :, None
        ]
        masses = grid.terms(Seminorm(0))[0]
        mass = shell(self._comm, len(basis.owned), lambda x: grid.apply(masses, x))
        stack.callback(mass.destroy)
        self._polynomials = Polynomials(dataset, Workspace(basis, self._block, False), lambda: mass)
        # With a length, the energy is taken about a constant that is free.
        background = self._polynomials(0 if energy.length else -1)[0]
        self._pull = self._energy(background)
        self._levels = (
            np.linalg.pinv(matrices.inner(self._comm, background, self._pull))
            if energy.length
            else np.empty((0, 0))
        )

    def apply(self, columns: Floats) -> Floats:
        return self._choice.smoothing * self._roughness(columns) + sum(
            part.transposed(part(columns)) for part in self.data
        )

    def preconditioner(
        self, space: Space, stack: ExitStack
    ) -> tuple[Callable[[Floats], Floats], float | None]:
        """And the degrees of freedom, if the coarse grid holds them all."""
        dataset, grid, choice, block = self._dataset, self._grid, self._choice, self._block
        small = space.sized(dataset, min(COARSE // block, self._basis.size // 8)).build(dataset)
        assert isinstance(small, GridBasis)
        logger.info("factorising a coarse grid of %d unknowns", small.size * block)
        problem = stack.enter_context(Problem(dataset, small, whole=True))
        problem.prepare(choice.energy)
        penalty = stack.enter_context(problem.penalty(choice.energy))
        coarse = stack.enter_context(closing(problem.system()))
        spread = coarse.solve(problem.data, penalty, choice.smoothing).spread
        edf = problem.probed_edf(coarse, 2)

        transfer, order = grid.projections(small), np.argsort(self._basis.axes)[small.axes]
        terms = [[choice.smoothing * first, *rest] for first, *rest in self._terms]
        skipped = small.cells[self._basis.axes].tolist()
        modes = Modes(dataset, self._basis, terms, self._weights, skipped)

        def precondition(columns: Floats) -> Floats:
            rows = self._by_spline(columns)
            loads = grid.restrict(transfer, rows).transpose(*order, -1)
            flat = loads.reshape(-1, columns.shape[1])
            whole = (coarse.respond(flat) + spread @ (spread.T @ flat)).reshape(loads.shape)
            smooth = grid.prolong(transfer, whole.transpose(*np.argsort(order), -1))
            return modes(columns) + smooth.reshape(columns.shape)

        return precondition, edf if edf < 0.2 * problem.size else None

    def finished(self, coefficients: Floats) -> Floats:
        """With no part that the data cannot see, and with their offset."""
        polynomials, offset = self._polynomials, self._dataset.offset
        unseen = polynomials(self._choice.energy.free_degree)[1]
        shares = matrices.inner(self._comm, polynomials.duals(unseen, self._weights), coefficients)
        level = polynomials.ones @ offset.reshape(self._block, -1) if offset.any() else 0
        return coefficients - unseen @ shares + level

    def energies(self, coefficients: Floats) -> tuple[float, float]:
        each = (coefficients * self._roughness(coefficients) / self._weights).reshape(
            -1, self._block
        )
        each = total(self._comm, each.sum(axis=0))
        return float(each[0]), float(each[1:].sum())

    def _roughness(self, columns: Floats) -> Floats:
        return self._energy(columns) - self._pull @ (
            self._levels @ matrices.inner(self._comm, self._pull, columns)
        )

    def _energy(self, columns: Floats) -> Floats:
        rows = self._by_spline(columns)
        return self._weights * np.reshape(
            sum(self._grid.apply(term, rows) for term in self._terms), columns.shape
        )

    def _by_spline(self, columns: Floats) -> Floats:
        return columns.reshape(len(self._basis.owned), self._block * columns.shape[1])
