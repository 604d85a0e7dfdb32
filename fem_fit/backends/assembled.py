"""The back ends with a sparse matrix, and the checks that keep a wrong answer from passing."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

import numpy as np

from fem_fit.backends.backend import Backend, Method, Solved
from fem_fit.backends.covariance import SparseCovariance
from fem_fit.errors import InputError, SolverError, warn
from fem_fit.model import UNBOUNDED, Feature, Model
from fem_fit.observations import Dataset, PointBlock
from fem_fit.observations.repeats import TOLERANCE
from fem_fit.solvers import Options, PenalisedSystem, Solution
from fem_fit.solvers.bounded import solve_within
from fem_fit.spaces import Field, Lagrange, Space, Splines
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import largest
from fem_fit.system import capacity
from fem_fit.system.bounds import bounded_rows
from fem_fit.system.constraints import culprits, user_multipliers
from fem_fit.system.problem import Problem
from fem_fit.system.trials import ROUNDING, Trials, accurate_trace, trials_of

MULTIGRID_FROM = {2: 15_000, 3: 6000}  # unknowns
MESHES_FROM = {2: 200_000, 3: 20_000}  # the same for simplices, whose levels cost more to make
SMALL = {2: 12_000, 3: 3000}  # unknowns that factorise in a fraction of a second


class Direct(Backend):
    """MUMPS, or the KSP that the options name. If they name none, multigrid where it is faster."""

    def __init__(self, model: Model, options: Options, problem: Problem) -> None:
        # A small system that each rank holds whole has no levels, and is factorised.
        whole = problem.workspace.is_replicated and options.get("pc_type") == "mg"
        super().__init__(model, {} if whole else options)
        with ExitStack() as stack:
            self.problem = problem
            problem.prepare(model.energy)
            self._penalty = stack.enter_context(problem.penalty(model.energy))
            # It keeps its symbolic factorisation from one set of weights to the next.
            self._is_searched, self._system = problem.factors.are_in_use, problem.quickest_system()
            stack.callback(lambda: self._system.close())
            problem.check_effects(model.energy)
            self._smoothing = self._trials().solvable(model.prior.weight)
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def reweigh(self, dataset: Dataset) -> None:
        self.model = replace(self.model, dataset=dataset)
        self.problem.reweigh(dataset)
        if self._system.constraints is not self.problem.constraints:
            self._system.close()
            self._system = self.problem.quickest_system()

    def predict(self) -> Field:
        solution = self._system.solve(self.problem.data, self._penalty, self._smoothing)
        return self.problem.field(solution, self.model.energy)

    def mean(self) -> Field:
        if self.model.is_bounded:
            return self.solve().field
        solution = self._system.solve(self.problem.data, self._penalty, self._smoothing)
        return self.problem.field(solution, self.model.energy, finished=True)

    def variances(self, blocks: list[PointBlock]) -> list[Floats]:
        prior = replace(self.model.prior, smoothing=self._smoothing)
        covariance = SparseCovariance(self.problem, prior, self._system)
        return [covariance.of_data(block) for block in blocks]

    def solve(self) -> Solved:
        problem, energy, smoothing = self.problem, self.model.energy, self._smoothing
        if (wanted := self.model.prior.weight) not in (0, smoothing):
            warn(
                f"Rounding would spoil the fit with smoothing {wanted:.3g}, so it was "
                f"made with {smoothing:.3g}. Give that, or leave the smoothing automatic."
            )
        trials, multigrid = self._trials(), self._uses_multigrid()
        with ExitStack() as stack:
            system = self._system
            if multigrid or self.options or self._is_searched:
                problem.factors.release()
                system = stack.enter_context(closing(problem.system(self.options, multigrid)))
            solution, trace = self._checked(system, trials)
            name, iterations = system.saddle.solver.name, system.saddle.solver.iterations
            if unused := system.saddle.unused_options():
                warn(f"PETSc did not use these petsc_options: {unused}. Check their spelling.")
        parts = solution.rough * matrices.apply(self._penalty.matrix, solution.rough)
        return Solved(
            field=problem.field(solution, energy, finished=True),
            smoothing=smoothing,
            misfit=solution.misfit,
            energy=solution.energy,
            squares=problem.data.squares,
            trace=self._counted(trials) if trace is None else trace,
            noisy=problem.data.count,
            exact=problem.exact_count,
            free=trials.free,
            solver=name,
            method=Method.MULTIGRID if system.iterated else Method.FACTORISED,
            iterations=iterations,
            capacity=(problem.capacity, problem.size),
            underdetermined=problem.penalties.pieces.underdetermined(energy.derivatives - 1),
            energies=energy.split(problem.comm, parts, problem.layout.block),
            multipliers=user_multipliers(problem, solution.multipliers),
            effect_root=solution.effect_root,
        )

    def _trials(self) -> Trials:
        return Trials(self.problem, self._system, self.model.energy, self._penalty)

    def _uses_multigrid(self) -> bool:
        problem = self.problem
        if problem.workspace.is_replicated or "pc_type" in self.options:
            return self.options.get("pc_type") == "mg"
        if not iterates(self.model):
            return False
        # It stalls on sparse data with a smoothing length below a cell.
        smooth = self._smoothing * self._penalty.typical > 0.1 * problem.heaviest
        dim, is_grid = problem.basis.domain.tdim, isinstance(self.model.space, Splines)
        least = (MULTIGRID_FROM if is_grid else MESHES_FROM)[dim]
        if problem.constraints:  # they take about five times the iterations
            least *= 10 if is_grid else 4
        wins = (problem.is_filled or smooth) and problem.size >= least
        return wins or not capacity.can_factorise(self.model)

    def _checked(self, system: PenalisedSystem, trials: Trials) -> tuple[Solution, float | None]:
        """The minimiser under all its conditions, and the trace if it comes cheaply."""
        problem, penalty, smoothing = self.problem, self._penalty, self._smoothing
        data = problem.boundary.against(problem.data, penalty.mean)
        hull, bounds = bounded_rows(problem) if self.model.is_bounded else (None, None)
        try:
            solution = system.solve(data, penalty, smoothing)
            self._check_exact_data(system, solution)
            # The check costs an iterative solver as much again, and only heavy smoothing fails it.
            heavy = smoothing * penalty.typical > 1e3 * problem.heaviest
            if self.options.get("pc_type") != "jor" and (heavy or not system.iterated):
                _check_rounding(system.error(data, penalty, smoothing))
            trace = trials.probe(system)
            if trace is not None and system.is_iterative and isinstance(self.model.space, Lagrange):
                trace = accurate_trace(partial(system.probe_trace, data), trace, 1, data.count, 16)
            if trace is None and self._is_costly():
                trace = problem.probed_trace(system)
            if hull and bounds is not None:
                solution, miss = solve_within(
                    system, data, penalty, smoothing, solution, hull, bounds
                )
                self._check_bounds(solution, miss)
        finally:
            for matrix in filter(None, (data.gram is not problem.data.gram and data.gram, hull)):
                matrix.destroy()
        misfit = system.misfit(problem.data, solution.coefficients, solution.effects)
        return replace(solution, misfit=misfit), trace

    def _is_costly(self) -> bool:
        """Whether probes at the points are cheaper than two more factorisations for the trace."""
        others = Feature.EXACT | Feature.DIRECTIONS | Feature.COVARIATES | Feature.TOTALS
        others |= Feature.OUTLINE | Feature.BOUNDARY | Feature.PDE
        gridded = isinstance(self.model.space, Splines) and not others & self.model.features
        large = matrices.stored(self.problem.data.gram) > 2e6
        return large and gridded and self.model.dataset.used < 3e6

    def _counted(self, trials: Trials) -> float:
        """The trace. If it is small on a large mesh, a small mesh has the same."""
        problem, model = self.problem, self.model
        small = SMALL[problem.basis.domain.dim] // problem.layout.block
        assert isinstance(model.space, Space)
        movable = not (model.space.is_graded or any(block.link for block in model.dataset.regions))
        if problem.data.count and problem.basis.size > 4 * small and movable:
            basis = model.space.sized(model.dataset, small).build(model.dataset)
            if problem.exact_count < basis.size < problem.basis.size / 2:
                with Problem(model, basis) as coarse:
                    coarse.prepare(model.energy)
                    with trials_of(coarse, model.energy) as rough:
                        if (trace := rough.trace(self._smoothing)) < 0.25 * coarse.size:
                            return trace
        return trials.trace(self._smoothing)

    def _check_exact_data(self, system: PenalisedSystem, solution: Solution) -> None:
        if not system.constraints:
            return
        misses = system.violations(solution.coefficients, solution.effects)
        misses *= ~system.constraints.is_noisy
        if not (worst := largest(system.comm, misses)) <= TOLERANCE:
            if not largest(system.comm, misses[system.constraints.is_data]) > TOLERANCE:
                _check_rounding(worst)
                return
            raise InputError(
                f"The exact data conflict, or lie too close together for {self.model.space}, at "
                f"{culprits(self.problem, misses)}: they are missed by {worst:.2g} of their "
                "size. Remove those that contradict each other, use more cells, or fit them as "
                "noisy data, with a sigma."
            )

    def _check_bounds(self, solution: Solution, miss: float) -> None:
        # Evaluation clips what is left, which matters only where exact data must be kept.
        if miss < (1e-9 if self.problem.exact_count else 1e-6):
            return
        if not self.problem.exact_count:
            raise SolverError(
                f"The solver did not settle within the bounds (it is {miss:.1g} of the field's "
                "size away). Use Lagrange elements, a lower order or less smoothing."
            )
        blamed = culprits(self.problem, np.abs(solution.multipliers[:, 0]))
        raise InputError(
            f"No field of {self.model.space} within the bounds meets the exact data at {blamed}. "
            "Correct them, give them a sigma, use smaller cells, or widen the bounds."
        )


def iterates(model: Model) -> bool:
    """Whether multigrid is worth trying unasked. Several potentials have a gauge that defeats it,
    and its splines can neither fold at a crease nor carry a third derivative over a mesh.
    """
    breaks, energy = model.dataset.domain.breaks, model.energy
    steep = (breaks and breaks.has_creases) or (energy.depth and energy.order != 1)
    unsuited = (Feature.BOUNDS | Feature.BROAD) & model.features or (
        steep and isinstance(model.space, Lagrange)
    )
    return not (unsuited or model.layout.has_several_potentials) and model.allows(Feature.MULTIGRID)


def suits_multigrid(problem: Problem) -> bool:
    """Whether the search should compare smoothings with it."""
    model = replace(problem.model, bounds=UNBOUNDED)
    small = (
        isinstance(model.space, Lagrange) and problem.size < MESHES_FROM[problem.basis.domain.tdim]
    )
    return iterates(model) and not (small or problem.workspace.is_replicated)


def _check_rounding(error: float) -> None:
    remedy = "Use fewer cells, a lower order or a less extreme smoothing."
    if not error < 1e-2:
        raise SolverError(f"The system cannot be solved accurately (error {error:.1g}). {remedy}")
    if error > ROUNDING:
        warn(f"Rounding may change the field by {error:.1g} of its size. {remedy}")
