"""How well a smoothing explains the data, and the line search that chooses it by that.

Every criterion is on the scale of -2 log likelihood, and lower is better. All is collective.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, lru_cache, partial
from math import inf, isfinite, log
from typing import Literal, Protocol

from fem_fit.backends import Solved, Solver
from fem_fit.backends.assembled import Direct, suits_multigrid
from fem_fit.backends.kernels.backend import equations_of, smoothing_unit, system_of
from fem_fit.inference.selection.holdout import HoldOut
from fem_fit.model import Model
from fem_fit.priors import DivCurl, Energy, Prior
from fem_fit.priors.lattice import FLAT, STEPS_PER_DECADE, descend, scan, to_factor
from fem_fit.support.parallel import on_root
from fem_fit.system.problem import Problem
from fem_fit.system.trials import Trial, Trials, trials_of

type Criterion = Literal["reml", "gcv", "cv"]

CV_SCALE = 200  # makes 1% in mean squared error count like one parameter in a likelihood
FACTORISED = {2: 200_000, 3: 8000}  # unknowns; beyond, multigrid compares smoothings sooner
RHO_STEPS = range(-4 * STEPS_PER_DECADE, 4 * STEPS_PER_DECADE + 1)
KERNEL_STEPS = range(-12 * STEPS_PER_DECADE, 8 * STEPS_PER_DECADE + 1)


class Solvable(Protocol):
    """One energy and the data, on finite elements or on kernels."""

    count: int  # of the noisy equations
    contrasts: int
    columns: int

    def trial(self, smoothing: float) -> Trial: ...

    def trace(self, smoothing: float) -> float: ...

    def misfit(self, smoothing: float) -> float: ...


def reml(trials: Solvable, smoothing: float) -> float:
    return trials.trial(smoothing).laplace(trials.columns * trials.contrasts, trials.columns)[0]


def gcv(trials: Solvable, smoothing: float) -> float:
    """Infinite where the fit leaves too few degrees of freedom to judge by."""
    left = trials.count - trials.trace(smoothing)
    if not left > max(0.5, 1e-3 * trials.count):
        return inf
    return trials.columns * trials.count * _log(trials.misfit(smoothing) / left**2)


def _log(value: float) -> float:
    return log(max(value, 1e-300))


@contextmanager
def scoring(
    problem: Problem, prior: Prior, criterion: Criterion
) -> Iterator[tuple[Trials, Callable[[float], float]]]:
    """The lattice of smoothings for the energy of `prior`, and the score of any smoothing."""
    problem.prepare(prior.energy, alone=True)
    large = problem.size > FACTORISED[problem.basis.domain.tdim] and not problem.exact_count
    iterates = large and criterion == "gcv" and problem.is_filled and suits_multigrid(problem)
    with ExitStack() as stack:
        trials = stack.enter_context(trials_of(problem, prior.energy, iterates))
        start = trials.smoothing(trials.step(prior.weight))
        if iterates and not isfinite(trials.trial(start).misfit):  # it stalled
            trials = stack.enter_context(trials_of(problem, prior.energy))
        if criterion != "cv":
            yield trials, partial({"reml": reml, "gcv": gcv}[criterion], trials)
            return
        held = stack.enter_context(closing(HoldOut.of_groups(problem)))
        yield trials, lambda each: CV_SCALE * _log(held.misfit(replace(prior, smoothing=each)))


def line_search(problem: Problem, prior: Prior, criterion: Criterion, gain: float = FLAT) -> Prior:
    """From the smoothing of `prior`, by steps that each `gain` so much."""
    with scoring(problem, prior, criterion) as (trials, score):
        at = cache(lambda step: problem.basis.comm.bcast(score(trials.smoothing(step))))
        step = descend(at, trials.steps, trials.step(prior.weight), STEPS_PER_DECADE // 2, gain)
        return replace(prior, smoothing=trials.smoothing(step))


def within_bounds(model: Model, problem: Problem, solver: Solver) -> Prior:
    """Less smoothing than was chosen without the bounds, for as long as GCV gains by it.

    A steep trend costs no energy until it meets a bound, perhaps far from any datum. Under heavy
    smoothing, the bound would then tilt the whole field.
    """
    count = problem.data.count

    def solve(smoothing: float) -> Solved:
        with Direct(model.with_prior(smoothing=smoothing), solver.options, problem) as backend:
            return backend.solve()

    def score(found: Solved) -> float:
        return count * _log(found.misfit / max(count - found.trace, 0.5) ** 2)

    best = solve(model.prior.weight)
    with trials_of(problem, model.energy) as trials:
        free, least = trials.trial(best.smoothing).misfit, trials.smoothing(trials.steps[0])
    while best.misfit > free * (1 + 10 / count) and (smoothing := best.smoothing / 10**1.5) > least:
        # While the field is as stiff as a plane, a step gains nothing yet.
        if score(found := solve(smoothing)) > score(best) + 1:
            break
        best = found
    return replace(model.prior, smoothing=best.smoothing)


def for_kernels(model: Model, criterion: Criterion) -> Prior:
    """Kernels hold only small samples, so the whole lattice is scanned. Any rho is by REML."""
    equations, energy = equations_of(model), model.energy
    system = lru_cache(1)(lambda energy: system_of(model, energy, equations))
    steps = KERNEL_STEPS if equations.variances.any() else range(1)

    def best(energy: Energy, score: Callable[[Solvable, float], float]) -> tuple[float, float]:
        """The least score, and the smoothing that gives it."""
        own = system(energy)
        found = own.unit * to_factor(scan(lambda s: score(own, own.unit * to_factor(s)), steps, 1))
        return score(own, found), found * smoothing_unit(model)

    def choose() -> Prior:
        chosen = energy
        if isinstance(energy, DivCurl) and energy.rho == "auto":
            at = cache(lambda step: best(replace(energy, rho=to_factor(step)), reml)[0])
            chosen = replace(energy, rho=to_factor(descend(at, RHO_STEPS, 0, STEPS_PER_DECADE)))
        return Prior(chosen, best(chosen, {"reml": reml, "gcv": gcv}[criterion])[1])

    return on_root(model.dataset.comm, choose)
