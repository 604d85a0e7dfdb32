"""Fits on 3D grids whose matrix would not fit in memory.

The data are applied point by point and the energy axis by axis, under PETSc's conjugate
gradients. The preconditioner adds two parts: modes that are products along the axes, for fine
detail; and a direct solve on a coarse grid, where the data matter most.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_fit.backends.backend import Backend, Method, Solved
from fem_fit.backends.draws.loads import data_loads, energy_loads
from fem_fit.backends.draws.noise import Noise
from fem_fit.backends.modes import Modes
from fem_fit.model import Model
from fem_fit.observations import GridOperator
from fem_fit.priors import Seminorm
from fem_fit.solvers import Options
from fem_fit.solvers.shell import Operator, conjugate_gradients, shell
from fem_fit.spaces import ElementField, Space, Splines
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.kronecker import Kronecker, merged
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import total
from fem_fit.system import capacity
from fem_fit.system.null_space import NullSpace
from fem_fit.system.problem import Problem
from fem_fit.system.trials import accurate_trace
from fem_fit.system.workspace import Workspace

COARSE = 9000  # unknowns
BYTES = 2000  # for each unknown, with room for the draws of a std
MOST_PROBES = 64
# Of the data's weight on the shortest wave over the energy's. Up to here the iteration takes a few
# hundred steps, and at a hundred times this it takes thousands.
CONTRAST = 100

logger = logging.getLogger(__name__)


class MatrixFree(Backend):
    def __init__(self, model: Model, options: Options) -> None:
        super().__init__(model, options)
        dataset, layout, energy = model.dataset, model.layout, model.energy
        unknowns, self._comm, self._block = capacity.unknowns_of(model), dataset.comm, layout.block
        what = f"{model.space} has {unknowns:,} unknowns"
        capacity.check_size(self._comm, what, unknowns, 400.0 * unknowns * layout.columns)
        assert isinstance(model.space, Space)
        basis = model.space.build(dataset)
        assert isinstance(basis, GridBasis)
        self._basis, self._stack, self._smoothing = basis, ExitStack(), model.prior.weight
        self._data = [GridOperator(block, basis, layout) for block in dataset.points]
        self._grid = grid = Kronecker(basis)
        self._terms = merged(
            [
                [weight[0] * first, *rest]
                for form, weight in energy.terms(np.array([energy.length or np.inf], float)).items()
                for first, *rest in grid.terms(form)
            ]
        )
        self._weights = np.resize(
            energy.potential_weights(layout.block), len(basis.owned) * layout.block
        )[:, None]
        masses = grid.terms(Seminorm(0))
        mass = shell(self._comm, len(basis.owned), lambda x: grid.apply(masses, x))
        self._stack.callback(mass.destroy)
        self._null_space = NullSpace(model, Workspace(basis, layout.block, False), lambda: mass)
        # With a length, the energy is taken about a constant that is free.
        self._background = background = self._null_space(0 if energy.length else -1)[0]
        self._pull = self._energy(background)
        self._levels = np.linalg.pinv(matrices.inner(self._comm, background, self._pull))

    def close(self) -> None:
        self._stack.close()

    def solve(self) -> Solved:
        model, comm, data = self.model, self._comm, self._data
        count, (precondition, trace, reached) = self._count, self._preconditioner
        size = self._basis.size * self._block
        rhs = np.sum([part.transposed(part.targets) for part in data], axis=0)
        coefficients, iterations = conjugate_gradients(
            comm, self._apply, precondition, rhs, self.options
        )

        def probed(probes: int) -> float:
            loads = np.sum([part.transposed(part.random_signs(probes)) for part in data], axis=0)
            rough = {**self.options, "ksp_rtol": 2e-2}  # the error in the trace is its square
            images = conjugate_gradients(comm, self._apply, precondition, loads, rough)[0]
            return matrices.dot(comm, loads, images) / probes

        sums = [[np.sum((p(coefficients) - p.targets) ** 2), np.sum(p.targets**2)] for p in data]
        misfit, squares = total(comm, np.sum(sums, axis=0))
        parts = coefficients * self._roughness(coefficients)
        finished = self._null_space.normalised(coefficients, model.energy, shifted=True)
        return Solved(
            field=ElementField(self._basis, model.layout, finished),
            smoothing=self._smoothing,
            misfit=float(misfit),
            energy=float(total(comm, parts.sum())),
            squares=float(squares),
            trace=_trace(probed, 1, count) if trace is None else trace,
            noisy=count,
            exact=0,
            free=self._null_space(model.energy.free_degree)[0].shape[1],
            solver="cg matrix-free",
            method=Method.MATRIX_FREE,
            iterations=iterations,
            capacity=(reached * size, size),
            energies=model.energy.split(comm, parts, self._block),
        )

    def errors(self, noise: Noise, tolerance: float) -> Floats:
        """Of the coefficients, drawn from the posterior."""
        loads = energy_loads(self.model, self._basis, noise)
        loads -= self._pull @ self._levels @ matrices.inner(self._comm, self._background, loads)
        loads += data_loads(self._data, noise)
        operators, options = (self._apply, self._preconditioner[0]), {"ksp_rtol": tolerance}
        errors = conjugate_gradients(self._comm, *operators, loads, options)[0]
        return self._null_space.normalised(errors, self.model.energy, shifted=False)

    @cached_property
    def _count(self) -> int:
        return round(self.model.equations(exact=False) * (1 - self.model.dataset.copies))

    def _apply(self, columns: Floats) -> Floats:
        fitted = sum(part.transposed(part(columns)) for part in self._data)
        return self._smoothing * self._roughness(columns) + fitted

    @cached_property
    def _preconditioner(self) -> tuple[Operator, float | None, float]:
        """And what its coarse grid tells: the trace of the hat matrix, if it is fine enough, and
        the share of the unknowns that the data reach.
        """
        model, grid, block, stack = self.model, self._grid, self._block, self._stack
        assert isinstance(model.space, Space)
        space = model.space.sized(model.dataset, min(COARSE // block, self._basis.size // 8))
        small = space.build(model.dataset)
        assert isinstance(small, GridBasis)
        logger.info("factorising a coarse grid of %d unknowns", small.size * block)
        problem = stack.enter_context(Problem(replace(model, space=space), small, replicated=True))
        problem.prepare(model.energy)
        penalty = stack.enter_context(problem.penalty(model.energy))
        coarse = stack.enter_context(closing(problem.system()))
        spread = coarse.solve(problem.data, penalty, self._smoothing).spread
        trace = _trace(lambda probes: problem.probed_trace(coarse, probes), 2, self._count)

        transfer, order = grid.projections(small), np.argsort(self._basis.axes)[small.axes]
        terms = [[self._smoothing * first, *rest] for first, *rest in self._terms]
        skipped = small.cells[self._basis.axes].tolist()
        modes = Modes(model, self._basis, terms, self._weights, skipped)

        def precondition(columns: Floats) -> Floats:
            rows = self._by_spline(columns)
            loads = grid.restrict(transfer, rows).transpose(*order, -1)
            flat = loads.reshape(-1, columns.shape[1])
            whole = (coarse.respond(flat) + spread @ (spread.T @ flat)).reshape(loads.shape)
            smooth = grid.prolong(transfer, whole.transpose(*np.argsort(order), -1))
            return modes(columns) + smooth.reshape(columns.shape)

        is_fine = trace < 0.2 * problem.capacity
        return precondition, trace if is_fine else None, problem.capacity / problem.size

    def _roughness(self, columns: Floats) -> Floats:
        levels = self._levels @ matrices.inner(self._comm, self._pull, columns)
        return self._energy(columns) - self._pull @ levels

    def _energy(self, columns: Floats) -> Floats:
        summed = self._grid.apply(self._terms, self._by_spline(columns))
        return self._weights * summed.reshape(columns.shape)

    def _by_spline(self, columns: Floats) -> Floats:
        return columns.reshape(len(self._basis.owned), self._block * columns.shape[1])


def least_smoothing(model: Model, density: float) -> float:
    """At which the iteration is sure to be quick, for values with so much weight in a unit of
    volume. It damps only what the grid barely holds.
    """
    energy, space, domain = model.energy, model.space, model.dataset.domain
    assert isinstance(space, Splines) and space.cells
    waves = np.pi * np.array(space.cells) * (space.degree - space.continuity) / domain.sides
    stretch = np.array(energy.stretch or np.eye(domain.dim))
    stretched = waves * np.linalg.norm(stretch, axis=0)
    terms = energy.terms(np.array([energy.length or np.inf], float))
    costs = sum(weight[0] * stretched ** (2 * form.order) for form, weight in terms.items())
    return float(np.min(density * waves ** (2 * energy.depth) / costs) / CONTRAST)


def _trace(probed: Callable[[int], float], probes: int, count: int) -> float:
    return accurate_trace(probed, probed(probes), probes, count, MOST_PROBES)
