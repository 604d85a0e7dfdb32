"""The final solve, with the checks that keep a wrong answer from passing silently."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.bounds import bounded_rows
from fem_fit.constraints import culprits, user_multipliers
from fem_fit.energies import DivCurl
from fem_fit.errors import InputError, SolverError, warn
from fem_fit.observations import Dataset
from fem_fit.observations.exact import TOLERANCE
from fem_fit.parallel import largest, total
from fem_fit.problem import Problem
from fem_fit.selection import Choice, Curve, Selection, open_curve
from fem_fit.selection.curve import ROUNDING
from fem_fit.selection.resolution import NEGLIGIBLE, is_limited
from fem_fit.solvers import Options, PenalisedSystem, Solution
from fem_fit.solvers.bounded import solve_within
from fem_fit.spaces import Basis, ElementField, Field, Space

if TYPE_CHECKING:
    from fem_fit.meshless import Meshless


@dataclass(frozen=True)
class Estimate:
    """A fitted field, and how it came about. It holds no PETSc object."""

    dataset: Dataset
    space: "Space | Meshless"
    choice: Choice
    field: Field
    solved_with: float  # the smoothing, within the range that can be solved for
    edf: float  # exact data included
    variance: float  # of the noise, in units of sigma^2
    noisy: bool  # whether the residuals are more than rounding
    solver: str
    limited: bool = False  # by the mesh
    searched: bool = False  # whether the search for the elements' settings ran
    starved: int = 0  # pieces of the domain with too few data
    held_out_misfit: float | None = None
    energies: tuple[float, float] | None = None  # of the divergence and the curl, for DivCurl
    multipliers: list[Floats | None] | None = None  # for each sample, then each tally

    @property
    def basis(self) -> Basis:
        """Of a finite-element fit."""
        assert isinstance(self.field, ElementField)
        return self.field.basis


def estimate(selection: Selection, options: Options | None) -> Estimate:
    """Solve the selected problem. Collective."""
    problem, choice = selection.problem, selection.choice
    data = problem.data
    with open_curve(problem, choice.energy) as curve:
        smoothing = curve.solvable(choice.smoothing) if data.count else choice.smoothing or 1.0
        if choice.smoothing not in (0, smoothing):
            warn(
                f"Rounding would spoil the fit with smoothing {choice.smoothing:.3g}, so it was "
                f"made with {smoothing:.3g}. Give that, or leave the smoothing automatic."
            )
        with closing(PenalisedSystem(problem.comm, problem.constraints, options)) as system:
            solution, edf = _solve(selection, system, curve, smoothing)
            solver = system.saddle.solver
            if unused := solver.unused_options():
                warn(f"PETSc did not use these petsc_options: {unused}. Check their spelling.")
        energies = _energies(problem, curve, solution.rough)
        edf = curve.edf(smoothing) if edf is None else edf
        held_out = curve.held_out_misfit(smoothing) if problem.folds else None
        # Near interpolation the residuals say little, but the roughness still sets the scale.
        variance = (solution.misfit + smoothing * solution.energy) / max(curve.contrasts, 1)
    if data.count - edf > max(1, 0.05 * data.count):
        variance = solution.misfit / (data.count - edf)
    limited = selection.limited
    return Estimate(
        dataset=problem.dataset,
        space=selection.space,
        choice=choice,
        field=problem.field(solution.coefficients, choice.energy, finished=True),
        solved_with=smoothing,
        edf=edf + problem.exact_count,
        variance=variance / problem.layout.columns,
        limited=is_limited(problem, edf, solution.misfit) if limited is None else limited,
        noisy=solution.misfit > NEGLIGIBLE * data.squares,
        searched=selection.searched,
        starved=problem.penalties.pieces.starved(choice.energy.derivatives - 1),
        solver=solver.name,
        held_out_misfit=held_out,
        energies=energies,
        multipliers=user_multipliers(problem, solution.multipliers),
    )


def _energies(problem: Problem, curve: Curve, rough: Floats) -> tuple[float, float] | None:
    if not isinstance(curve.energy, DivCurl):
        return None
    block = problem.layout.block
    each = (rough * matrices.apply(curve.penalty.matrix, rough)).reshape(-1, block).sum(axis=0)
    each = total(problem.comm, each) / curve.energy.weights(block)
    return float(each[0]), float(each[1:].sum())


def _solve(
    selection: Selection, system: PenalisedSystem, curve: Curve, smoothing: float
) -> tuple[Solution, float | None]:
    """The minimiser under all its conditions, and the degrees of freedom if they come cheaply."""
    problem, penalty, dataset = selection.problem, curve.penalty, selection.problem.dataset
    data = problem.penalties.forcing.firmed(problem.data, penalty)
    hull, bounds = bounded_rows(problem) if dataset.is_bounded else (None, None)
    try:
        solution = system.solve(data, penalty, smoothing)
        _check_exact_data(selection, system, solution)
        if system.saddle.solver.name != "jor":  # which has its own test, and is slow
            _check_rounding(system.error(data, penalty, smoothing))
        edf = curve.probe(system) if selection.choice.edf is None else selection.choice.edf
        if hull and bounds is not None:
            solution, miss = solve_within(system, data, penalty, smoothing, solution, hull, bounds)
            _check_bounds(selection, solution, miss)
    finally:
        for matrix in filter(None, (data.gram, hull)):
            matrix.destroy()
    return replace(solution, misfit=system.misfit(problem.data, solution.coefficients)), edf


def _check_exact_data(selection: Selection, system: PenalisedSystem, solution: Solution) -> None:
    if not system.constraints:
        return
    misses = system.violations(solution.coefficients) * (system.constraints.variances == 0)
    if not (worst := largest(system.comm, misses)) <= TOLERANCE:
        raise InputError(
            f"The exact data conflict, or lie too close together for {selection.space}, at "
            f"{culprits(selection.problem, misses)}: they are missed by {worst:.2g} of their "
            "size. Remove those that contradict each other, use more cells, or fit them as noisy "
            "data, with a sigma."
        )


def _check_bounds(selection: Selection, solution: Solution, miss: float) -> None:
    if miss < 1e-9:
        return
    if not selection.problem.exact_count:
        raise SolverError(
            f"The bounds are still missed by {miss:.1g} of the field's size. Use more smoothing."
        )
    blamed = culprits(selection.problem, np.abs(solution.multipliers[:, 0]))
    raise InputError(
        f"No field of {selection.space} within the bounds meets the exact data at {blamed}. "
        "Correct them, give them a sigma, use smaller cells, or widen the bounds."
    )


def _check_rounding(error: float) -> None:
    remedy = "Use fewer cells, a lower order or a less extreme smoothing."
    if not error < 1e-2:
        raise SolverError(f"The system cannot be solved accurately (error {error:.1g}). {remedy}")
    if error > ROUNDING:
        warn(f"Rounding may change the field by {error:.1g} of its size. {remedy}")
