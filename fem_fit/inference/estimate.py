"""The final solve, with the checks that keep a wrong answer from passing silently."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.backends.bounds import bounded_rows
from fem_fit.backends.constraints import culprits, user_multipliers
from fem_fit.backends.problem import Problem
from fem_fit.errors import InputError, SolverError, warn
from fem_fit.inference.selection import Choice, Curve, Selection, open_curve
from fem_fit.inference.selection.curve import ROUNDING
from fem_fit.inference.selection.ladder import NEGLIGIBLE, is_limited, ladder_for
from fem_fit.observations import Dataset
from fem_fit.observations.exact import TOLERANCE
from fem_fit.observations.moments import has_moments
from fem_fit.parallel import largest, total
from fem_fit.priors import DivCurl
from fem_fit.solvers import Options, PenalisedSystem, Penalty, Solution
from fem_fit.solvers.bounded import solve_within
from fem_fit.spaces import Basis, ElementField, Field, Space

if TYPE_CHECKING:
    from fem_fit.spaces import Meshless

MULTIGRID_FROM = {2: 15_000, 3: 6000}  # unknowns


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
    misfit: float = 0.0
    iterations: int = 1  # of the solver's longest run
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
        multigrid = _wants_multigrid(problem, curve.penalty, smoothing, options or {})
        with closing(problem.system(options, multigrid)) as system:
            solution, edf = _solve(selection, system, curve, smoothing)
            solver = system.saddle.solver
            if unused := solver.unused_options():
                warn(f"PETSc did not use these petsc_options: {unused}. Check their spelling.")
        energies = _energies(problem, curve, solution.rough)
        edf = _counted(selection, curve, smoothing) if edf is None else edf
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
        misfit=solution.misfit,
        iterations=solver.iterations,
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


def _wants_multigrid(
    problem: Problem, penalty: Penalty, smoothing: float, options: Options
) -> bool:
    if options.get("pc_type") == "mg" and not problem.is_plain:
        raise InputError(
            "Multigrid needs Splines on a box, with no totals, boundary or PDE. Use solver="
            '"iterative", or leave it automatic.'
        )
    if "pc_type" in options or not problem.suits_multigrid or problem.dataset.is_bounded:
        return options.get("pc_type") == "mg" and problem.comm.size == problem.basis.comm.size
    # It stalls on sparse data with a smoothing length below a cell.
    promising = problem.is_filled or smoothing * penalty.typical > 0.1 * problem.heaviest
    least = MULTIGRID_FROM[problem.basis.domain.dim] * (10 if problem.exact_count else 1)
    return promising and problem.size >= least


def _is_costly(problem: Problem) -> bool:
    """Whether the two more factorisations that count the degrees of freedom are worth avoiding."""
    samples = problem.dataset.samples
    large = (
        problem.is_plain and not problem.constraints and matrices.stored(problem.data.gram) > 2e6
    )
    return (
        large
        and all(has_moments(problem.basis, sample) for sample in samples)
        and problem.dataset.used < 3e6
    )


def _counted(selection: Selection, curve: Curve, smoothing: float) -> float:
    """The degrees of freedom. If a large mesh has few, a small one has the same."""
    problem = selection.problem
    small = ladder_for(problem.dataset).searched // problem.layout.block
    if problem.data.count and problem.basis.size > 4 * small:
        basis = selection.space.sized(problem.dataset, small).build(problem.dataset)
        if basis.size < problem.basis.size / 2 and basis.size > problem.exact_count:
            with Problem(problem.dataset.without_folds(), basis) as coarse:
                coarse.prepare(curve.energy)
                with open_curve(coarse, curve.energy) as rough:
                    if (edf := rough.edf(smoothing)) < 0.25 * coarse.size:
                        return edf
    return curve.edf(smoothing)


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
        # The check costs an iterative solver as much again, and only heavy smoothing fails it.
        name, heavy = (
            system.saddle.solver.name,
            smoothing * penalty.typical > 1e3 * problem.heaviest,
        )
        if "jor" not in name and (heavy or "mg" not in name.split()):
            _check_rounding(system.error(data, penalty, smoothing))
        edf = curve.probe(system) if selection.choice.edf is None else selection.choice.edf
        if edf is None and _is_costly(problem):
            edf = problem.probed_edf(system)
        if hull and bounds is not None:
            solution, miss = solve_within(system, data, penalty, smoothing, solution, hull, bounds)
            _check_bounds(selection, solution, miss)
    finally:
        for matrix in filter(None, (data.gram is not problem.data.gram and data.gram, hull)):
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
    # Evaluation clips what is left, which matters only where totals or exact data must be kept.
    if miss < (1e-9 if selection.problem.exact_count else 1e-6):
        return
    if not selection.problem.exact_count:
        raise SolverError(
            f"The solver did not settle within the bounds (it is {miss:.1g} of the field's size "
            "away). Use Lagrange elements, a lower order or less smoothing."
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
