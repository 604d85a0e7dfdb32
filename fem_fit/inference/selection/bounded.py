"""The smoothing of a fit that its bounds hold back."""

from math import log

from fem_fit.backends import Solved, Solver
from fem_fit.backends.assembled import Direct
from fem_fit.backends.problem import Problem
from fem_fit.backends.trials import trials_of
from fem_fit.model import Model


def relaxed(model: Model, problem: Problem, solver: Solver) -> Model:
    """Less smoothing than was chosen without the bounds, for as long as GCV gains by it.

    A steep trend costs no energy until it meets a bound, perhaps far from any datum. Under heavy
    smoothing, the bound would then tilt the whole field. Collective.
    """
    if not (count := problem.data.count):
        return model

    def solve(smoothing: float) -> Solved:
        with Direct(model.with_prior(smoothing=smoothing), solver.options, problem) as backend:
            return backend.solve()

    def score(found: Solved) -> float:
        return count * log(max(found.misfit, 1e-300) / max(count - found.trace, 0.5) ** 2)

    best = solve(model.prior.weight)
    with trials_of(problem, model.energy) as trials:
        free, least = trials.trial(best.smoothing).misfit, trials.smoothing(trials.steps[0])
    while best.misfit > free * (1 + 10 / count) and (smoothing := best.smoothing / 10**1.5) > least:
        # While the field is as stiff as a plane, a step gains nothing yet.
        if score(found := solve(smoothing)) > score(best) + 1:
            break
        best = found
    return model.with_prior(smoothing=best.smoothing)
