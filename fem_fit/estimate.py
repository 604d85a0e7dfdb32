"""The final solve, with the checks that keep a wrong answer from passing silently."""

from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.energies import DivCurl
from fem_fit.errors import InputError, SolverError, warn
from fem_fit.observations import Dataset
from fem_fit.observations.exact import TOLERANCE
from fem_fit.parallel import total
from fem_fit.problem import Problem
from fem_fit.selection import Choice, Curve, Selection, open_curve
from fem_fit.selection.curve import ROUNDING
from fem_fit.selection.resolution import NEGLIGIBLE, is_limited
from fem_fit.solvers import Options, PenalisedSystem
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
        smoothing = curve.solvable(choice.smoothing)
        if data.count and choice.smoothing not in (0, smoothing):
            warn(
                f"Rounding would spoil the fit with smoothing {choice.smoothing:.3g}, so it was "
                f"made with {smoothing:.3g}. Give that, or leave the smoothing automatic."
            )
        with closing(PenalisedSystem(problem.comm, problem.constraints, options)) as system:
            solution = system.solve(data, curve.penalty, smoothing)
            _check_exact_data(selection, system.violation(solution.coefficients))
            _check_rounding(system.error(data, curve.penalty, smoothing))
            solver, edf = system.saddle.solver, choice.edf
            if unused := solver.unused_options():
                warn(f"PETSc did not use these petsc_options: {unused}. Check their spelling.")
            edf = curve.probe(system) if edf is None else edf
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
        field=problem.field(solution.coefficients, choice.energy, problem.dataset.offset),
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
    )


def _energies(problem: Problem, curve: Curve, rough: Floats) -> tuple[float, float] | None:
    if not isinstance(curve.energy, DivCurl):
        return None
    block = problem.layout.block
    each = (rough * matrices.apply(curve.penalty.matrix, rough)).reshape(-1, block).sum(axis=0)
    each = total(problem.comm, each) / curve.energy.weights(block)
    return float(each[0]), float(each[1:].sum())


def _check_exact_data(selection: Selection, violation: float) -> None:
    if not violation <= TOLERANCE:
        raise InputError(
            f"The exact data conflict, or lie too close together for {selection.space}: they are "
            f"missed by {violation:.2g} of their size. Remove those that contradict each other, "
            "use more cells, or fit them as noisy data, without exact."
        )


def _check_rounding(error: float) -> None:
    remedy = "Use fewer cells, a lower order or a less extreme smoothing."
    if not error < 1e-2:
        raise SolverError(f"The system cannot be solved accurately (error {error:.1g}). {remedy}")
    if error > ROUNDING:
        warn(f"Rounding may change the field by {error:.1g} of its size. {remedy}")
