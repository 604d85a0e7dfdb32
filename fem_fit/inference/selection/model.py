"""The smoothing, order and correlation length that suit the data, at one resolution."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from math import inf
from typing import Any, Literal

from fem_fit.backends.problem import Problem
from fem_fit.inference.selection.curve import Criterion, Curve, open_curve
from fem_fit.inference.selection.lattice import (
    FLAT,
    STEPS_PER_DECADE,
    descend,
    scan,
    to_factor,
    to_step,
)
from fem_fit.parallel import largest
from fem_fit.priors import Energy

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
    knobs = [_knob(problem, variant, name) for name in variant.open]
    curves: dict[tuple[int, ...], Curve] = {}
    with ExitStack() as stack:
        system = stack.enter_context(closing(problem.system()))

        def curve(setting: tuple[int, ...]) -> Curve:
            if setting not in curves:
                values: dict[str, Any] = {
                    k.name: k.unit * to_factor(at) for k, at in zip(knobs, setting, strict=True)
                }
                energy = replace(variant, **values)
                penalty = stack.enter_context(problem.penalty(energy))
                curves[setting] = Curve(problem, system, energy, penalty)
            return curves[setting]

        def score(setting: tuple[int, ...], step: int) -> float:
            own = curve(setting).score(criterion, curve(setting).smoothing(step))
            return own + (curve(setting).prior_score if criterion == "reml" else 0.0)

        def turned(setting: tuple[int, ...], i: int, step: int) -> tuple[int, ...]:
            def at(value: int) -> tuple[int, ...]:
                return (*setting[:i], value, *setting[i + 1 :])

            steps, stride = knobs[i].steps, knobs[i].stride
            return at(descend(lambda value: score(at(value), step), steps, setting[i], stride))

        setting = tuple(knob.first(start) for knob in knobs)
        step = _best_step(curve(setting), criterion, start.smoothing if start else None)
        for _ in range(6):
            before = score(setting, step)
            for i in range(len(knobs)):
                setting = turned(setting, i, step)
            if not score(setting, step) < before - FLAT:
                break
            step = _best_step(curve(setting), criterion, curve(setting).smoothing(step))
            if not score(setting, step) < before - 1:
                break
        best = curve(setting)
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
    with open_curve(problem, energy, quick) as curve:
        criterion: Criterion | None = None
        if not isinstance(method, str):
            smoothing = curve.solvable(method)
        elif not problem.data.count:
            smoothing = curve.smoothing(0)
        elif quick and start:
            criterion, step = _refined_by_gcv(curve, curve.step(start), 2)
            smoothing = curve.smoothing(step)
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
    if problem.dataset.has_edge or problem.dataset.has_equation:
        return None
    equations = data.count + problem.exact_count
    system = problem.system()
    for variant in sorted(variants, key=lambda energy: energy.derivatives):
        energy = replace(variant, length=None) if len(variants) > 1 else variant
        usual: dict[str, Any] = {"length": problem.basis.domain.extent, "rho": 1.0}
        energy = replace(energy, **{name: usual[name] for name in energy.open})
        kernel = problem.penalties.polynomials(energy.free_degree)[0]
        if len(variants) > 1 and energy.free_degree > 1 and equations <= kernel.shape[1]:
            break  # any six points lie on a quadratic
        trend = system.trend(data, kernel)
        met = largest(comm, system.violations(trend)) < 1e-10
        if met and data.misfit(comm, trend) <= 1e-13 * data.squares:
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


def _refined_by_gcv(curve: Curve, step: int, times: int = 1) -> tuple[Criterion, int]:
    edf = curve.edf(curve.smoothing(step))
    if edf > 0.5 * curve.problem.data.count and times == 1:
        return "reml", step  # near interpolation, GCV has too few residuals to go on

    def score(step: int) -> float:
        return curve.score("gcv", curve.smoothing(step))

    reach = 3 * times * HALF_DECADE
    near = range(max(curve.steps[0], step - reach), min(curve.steps[-1], step + reach) + 1)
    # The squared error of the fit is about edf on this scale: leave REML's choice only for
    # gains of 2% of that, as GCV is often flat towards too little smoothing.
    return "gcv", descend(score, near, step, HALF_DECADE, 0.02 * edf * curve.problem.layout.columns)


@dataclass(frozen=True)
class _Knob:
    """An open argument of an energy, on the lattice."""

    name: str
    unit: float
    steps: range
    stride: int
    usual: float  # in units

    def first(self, start: Choice | None) -> int:
        value = getattr(start.energy, self.name) / self.unit if start else self.usual
        return min(max(to_step(value), self.steps[0]), self.steps[-1])


def _knob(problem: Problem, variant: Energy, name: str) -> _Knob:
    if name == "rho":
        return _Knob(name, 1.0, RHO_STEPS, STEPS_PER_DECADE, 1.0)
    extent, order = problem.basis.domain.extent, variant.derivatives + variant.depth
    longest = min(
        10, (MAX_CONDITION / problem.penalties.stiffness(variant)) ** (0.5 / order) / extent
    )
    cell = min(problem.basis.cell_size / extent, longest)
    return _Knob(name, extent, range(to_step(cell / 2), to_step(longest) + 1), 2, 0.2)
