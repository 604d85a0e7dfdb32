"""The smoothing, order and correlation length that suit the data, at one resolution."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from math import inf
from typing import Literal

from fem_fit.energies import Energy
from fem_fit.problem import Problem
from fem_fit.selection.curve import Criterion, Curve, open_curve
from fem_fit.selection.lattice import FLAT, STEPS_PER_DECADE, descend, scan, to_factor, to_step
from fem_fit.solvers import PenalisedSystem

type Method = Criterion | Literal["auto"]

HALF_DECADE = STEPS_PER_DECADE // 2
# REML oversmooths large samples of smooth fields, and GCV is erratic on small ones.
GCV_FROM = 500
MAX_CONDITION = 1e13  # of the energy's matrix, which bounds the length


@dataclass(frozen=True)
class Choice:
    """An energy with nothing left open, and its smoothing."""

    energy: Energy
    smoothing: float
    criterion: Criterion | None = None  # what chose the smoothing
    score: float = 0.0  # comparable between the energies of one search
    edf: float | None = None
    misfit: float = 0.0
    objective: float = 0.0
    risk: float = inf  # the GCV score, where that is to be trusted


def choose_energy(
    problem: Problem, variant: Energy, start: Choice | None, method: Method
) -> Choice:
    """Alternate between the smoothing and the length, which depend little on each other."""
    criterion: Criterion = "cv" if method == "cv" else "reml"
    extent = problem.basis.domain.extent
    curves: dict[int, Curve] = {}
    with ExitStack() as stack:
        system = stack.enter_context(closing(PenalisedSystem(problem.comm, problem.constraints)))

        def curve(length: int) -> Curve:
            if length not in curves:
                energy = variant
                if variant.length == "auto":
                    energy = replace(variant, length=extent * to_factor(length))
                penalty = stack.enter_context(problem.penalty(energy))
                curves[length] = Curve(problem, system, energy, penalty)
            return curves[length]

        def score(length: int, step: int) -> float:
            own = curve(length).score(criterion, curve(length).smoothing(step))
            return own + (curve(length).prior_score if criterion == "reml" else 0.0)

        lengths = _lengths(problem, variant)
        first = start.energy.length if start else None
        length = min(
            max(to_step(first / extent if isinstance(first, float) else 0.2), lengths[0]),
            lengths[-1],
        )
        step = _best_step(curve(length), criterion, start.smoothing if start else None)
        for _ in range(6):
            before = score(length, step)
            length = descend(lambda at: score(at, step), lengths, length, 2)  # noqa: B023
            if not score(length, step) < before - FLAT:
                break
            step = _best_step(curve(length), criterion, curve(length).smoothing(step))
            if not score(length, step) < before - 1:
                break
        return Choice(
            curve(length).energy, curve(length).smoothing(step), criterion, score(length, step)
        )


def choose_smoothing(
    problem: Problem, energy: Energy, start: float | None, method: Method | float
) -> Choice:
    """The smoothing for a settled `energy`, searched from `start` or else over the whole range."""
    with open_curve(problem, energy) as curve:
        criterion: Criterion | None = None
        if not isinstance(method, str):
            smoothing = curve.solvable(method)
        elif not problem.data.count:
            smoothing = curve.smoothing(0)
        else:
            criterion = "reml" if method == "auto" else method
            step = _best_step(curve, criterion, start)
            if method == "auto" and problem.data.count >= GCV_FROM:
                criterion, step = _refined_by_gcv(curve, step)
            smoothing = curve.smoothing(step)
        trial, edf = curve.trial(smoothing), curve.edf(smoothing)
        risk = curve.score("gcv", smoothing) if criterion == "gcv" else inf
        return Choice(energy, smoothing, criterion, 0.0, edf, trial.misfit, trial.objective, risk)


def choose_polynomial(problem: Problem, variants: list[Energy]) -> Choice | None:
    """The plain seminorm that ignores the data, if they lie on a polynomial.

    There is then no noise to estimate, and every criterion would judge only rounding.
    """
    data, comm = problem.data, problem.comm
    equations = data.count + problem.exact_count
    system = PenalisedSystem(comm, problem.constraints)
    for variant in sorted(variants, key=lambda energy: energy.derivatives):
        energy = replace(variant, length=None) if len(variants) > 1 else variant
        if energy.length == "auto":
            energy = replace(energy, length=problem.basis.domain.extent)
        kernel = problem.polynomials(energy.free_degree)
        if len(variants) > 1 and energy.free_degree > 1 and equations <= kernel.shape[1]:
            break  # any six points lie on a quadratic
        trend = system.trend(data, kernel)
        if data.misfit(comm, trend) <= 1e-13 * data.squares and system.violation(trend) < 1e-10:
            with open_curve(problem, energy) as curve:
                middle = curve.steps[len(curve.steps) * 3 // 4]
                return Choice(energy, curve.smoothing(middle))
    return None


def _best_step(curve: Curve, criterion: Criterion, start: float | None) -> int:
    def score(step: int) -> float:
        return curve.score(criterion, curve.smoothing(step))

    # The scores may have several minima, so a search with no start looks everywhere first.
    first = scan(score, curve.steps, 4 * HALF_DECADE) if start is None else curve.step(start)
    return descend(score, curve.steps, first, HALF_DECADE)


def _refined_by_gcv(curve: Curve, step: int) -> tuple[Criterion, int]:
    edf = curve.edf(curve.smoothing(step))
    if edf > 0.5 * curve.problem.data.count:
        return "reml", step  # near interpolation, GCV has too few residuals to go on

    def score(step: int) -> float:
        return curve.score("gcv", curve.smoothing(step))

    reach = 3 * HALF_DECADE
    near = range(max(curve.steps[0], step - reach), min(curve.steps[-1], step + reach) + 1)
    # The squared error of the fit is about edf on this scale: leave REML's choice only for
    # gains of 2% of that, as GCV is often flat towards too little smoothing.
    return "gcv", descend(score, near, step, HALF_DECADE, 0.02 * edf * curve.problem.layout.columns)


def _lengths(problem: Problem, variant: Energy) -> range:
    if variant.length != "auto":
        return range(1)
    extent = problem.basis.domain.extent
    longest = (MAX_CONDITION / problem.stiffness(variant)) ** (0.5 / variant.derivatives) / extent
    longest = min(10, longest)
    cell = min(problem.basis.cell_size / extent, longest)
    return range(to_step(cell / 2), to_step(longest) + 1)
