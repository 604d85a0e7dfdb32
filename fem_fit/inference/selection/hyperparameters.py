"""The smoothing, order and correlation length that suit the data, at one resolution."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal

from fem_fit.backends.assembled import suits_multigrid
from fem_fit.backends.problem import Problem
from fem_fit.backends.trials import Trials, trials_of
from fem_fit.inference.selection.criteria import Criterion
from fem_fit.inference.selection.criteria import score as criterion_score
from fem_fit.parallel import largest
from fem_fit.priors import Energy
from fem_fit.priors.lattice import (
    FLAT,
    STEPS_PER_DECADE,
    descend,
    scan,
    to_factor,
    to_step,
)

type Method = Criterion | Literal["auto"]

HALF_DECADE = STEPS_PER_DECADE // 2
# REML oversmooths large samples of smooth fields, and GCV is erratic on small ones.
GCV_FROM = 500
RHO_STEPS = range(-4 * STEPS_PER_DECADE, 4 * STEPS_PER_DECADE + 1)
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
    """Alternate between the smoothing, the length and rho, which depend little on each other."""
    criterion: Criterion = "cv" if method == "cv" else "reml"
    free = [_hyperparameter(problem, variant, name) for name in variant.open]
    opened: dict[tuple[int, ...], Trials] = {}
    with ExitStack() as stack:
        system = stack.enter_context(closing(problem.system()))

        def trials(setting: tuple[int, ...]) -> Trials:
            if setting not in opened:
                values: dict[str, Any] = {
                    k.name: k.unit * to_factor(at) for k, at in zip(free, setting, strict=True)
                }
                energy = replace(variant, **values)
                penalty = stack.enter_context(problem.penalty(energy))
                opened[setting] = Trials(problem, system, energy, penalty)
            return opened[setting]

        def score(setting: tuple[int, ...], step: int) -> float:
            own = criterion_score(trials(setting), criterion, trials(setting).smoothing(step))
            prior = trials(setting).prior_log_determinant if criterion == "reml" else 0.0
            return own - problem.layout.columns * prior

        def turned(setting: tuple[int, ...], i: int, step: int) -> tuple[int, ...]:
            def at(value: int) -> tuple[int, ...]:
                return (*setting[:i], value, *setting[i + 1 :])

            steps, stride = free[i].steps, free[i].stride
            return at(descend(lambda value: score(at(value), step), steps, setting[i], stride))

        setting = tuple(knob.first(start) for knob in free)
        step = _best_step(trials(setting), criterion, start.smoothing if start else None)
        for _ in range(6):
            before = score(setting, step)
            for i in range(len(free)):
                setting = turned(setting, i, step)
            if not score(setting, step) < before - FLAT:
                break
            step = _best_step(trials(setting), criterion, trials(setting).smoothing(step))
            if not score(setting, step) < before - 1:
                break
        best = trials(setting)
        return Choice(best.energy, best.smoothing(step), criterion, score(setting, step))


def choose_smoothing(
    problem: Problem,
    energy: Energy,
    start: float | None,
    method: Method | float,
    quick: bool = False,
) -> Choice:
    """The smoothing for a settled `energy`, searched from `start` or else over the whole range."""
    quick &= method not in ("reml", "cv") and start is not None
    with trials_of(problem, energy, quick and suits_multigrid(problem)) as trials:
        criterion: Criterion | None = None
        if not isinstance(method, str):
            smoothing = trials.solvable(method)
        elif not problem.data.count:
            smoothing = trials.smoothing(0)
        elif quick and start:
            criterion, step = _refined_by_gcv(trials, trials.step(start), 2)
            smoothing = trials.smoothing(step)
        else:
            criterion = "reml" if method == "auto" else method
            step = _best_step(trials, criterion, start)
            if method == "auto" and problem.data.count >= GCV_FROM:
                criterion, step = _refined_by_gcv(trials, step)
            smoothing = trials.smoothing(step)
        trial, edf = trials.trial(smoothing), trials.trace(smoothing)
        risk = criterion_score(trials, "gcv", smoothing) if criterion == "gcv" else inf
        return Choice(energy, smoothing, criterion, 0.0, edf, trial.misfit, trial.objective, risk)


def choose_polynomial(problem: Problem, variants: list[Energy]) -> Choice | None:
    """The plain seminorm that ignores the data, if they lie on a polynomial.

    There is then no noise to estimate, and every criterion would judge only rounding.
    """
    data, comm = problem.data, problem.comm
    if problem.model.has_boundary or problem.model.energy.has_equation:
        return None
    equations = data.count + problem.exact_count
    system = problem.system()
    for variant in sorted(variants, key=lambda energy: energy.derivatives):
        energy = replace(variant, length=None) if len(variants) > 1 else variant
        usual: dict[str, Any] = {"length": problem.basis.domain.extent, "rho": 1.0}
        energy = replace(energy, **{name: usual[name] for name in energy.open})
        kernel = problem.penalties.null_space(energy.free_degree)[0]
        if len(variants) > 1 and energy.free_degree > 1 and equations <= kernel.shape[1]:
            break  # any six points lie on a quadratic
        trend = system.trend(data, kernel)
        met = largest(comm, system.violations(trend)) < 1e-10
        if met and data.misfit(comm, trend) <= 1e-13 * data.squares:
            with trials_of(problem, energy) as trials:
                middle = trials.steps[len(trials.steps) * 3 // 4]
                return Choice(energy, trials.smoothing(middle))
    return None


def _best_step(trials: Trials, criterion: Criterion, start: float | None) -> int:
    def score(step: int) -> float:
        return criterion_score(trials, criterion, trials.smoothing(step))

    # The scores may have several minima, so a search with no start looks everywhere first.
    first = scan(score, trials.steps, 4 * HALF_DECADE) if start is None else trials.step(start)
    return descend(score, trials.steps, first, HALF_DECADE)


def _refined_by_gcv(trials: Trials, step: int, times: int = 1) -> tuple[Criterion, int]:
    edf = trials.trace(trials.smoothing(step))
    if edf > 0.5 * trials.problem.data.count and times == 1:
        return "reml", step  # near interpolation, GCV has too few residuals to go on

    def score(step: int) -> float:
        return criterion_score(trials, "gcv", trials.smoothing(step))

    reach = 3 * times * HALF_DECADE
    near = range(max(trials.steps[0], step - reach), min(trials.steps[-1], step + reach) + 1)
    # The squared error of the fit is about edf on this scale: leave REML's choice only for
    # gains of 2% of that, as GCV is often flat towards too little smoothing.
    return "gcv", descend(
        score, near, step, HALF_DECADE, 0.02 * edf * trials.problem.layout.columns
    )


@dataclass(frozen=True)
class _Hyperparameter:
    """An open argument of an energy, on the lattice."""

    name: str
    unit: float
    steps: range
    stride: int
    usual: float  # in units

    def first(self, start: Choice | None) -> int:
        value = getattr(start.energy, self.name) / self.unit if start else self.usual
        return min(max(to_step(value), self.steps[0]), self.steps[-1])


def _hyperparameter(problem: Problem, variant: Energy, name: str) -> _Hyperparameter:
    if name == "rho":
        return _Hyperparameter(name, 1.0, RHO_STEPS, STEPS_PER_DECADE, 1.0)
    extent, order = problem.basis.domain.extent, variant.derivatives + variant.depth
    longest = min(
        10, (MAX_CONDITION / problem.penalties.stiffness(variant)) ** (0.5 / order) / extent
    )
    cell = min(problem.basis.cell_size / extent, longest)
    return _Hyperparameter(name, extent, range(to_step(cell / 2), to_step(longest) + 1), 2, 0.2)
