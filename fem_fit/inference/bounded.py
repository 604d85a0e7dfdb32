"""The smoothing of a fit that its bounds hold back."""

from collections.abc import Callable
from dataclasses import replace
from math import log

from fem_fit.inference.estimate import Estimate
from fem_fit.inference.selection import Selection, open_curve


def relaxed(selection: Selection, solve: Callable[[Selection], Estimate]) -> Estimate:
    """Less smoothing than was chosen without the bounds, for as long as GCV gains by it.

    A steep trend costs no energy until it meets a bound, perhaps far from any datum. Under heavy
    smoothing, the bound would then tilt the whole field. Collective.
    """
    best, count = solve(selection), selection.problem.data.count
    if not count:
        return best
    with open_curve(selection.problem, selection.choice.energy) as curve:
        free, least = curve.trial(best.solved_with).misfit, curve.smoothing(curve.steps[0])

    def score(found: Estimate) -> float:
        left = count - found.edf + selection.problem.exact_count
        return count * log(max(found.misfit, 1e-300) / max(left, 0.5) ** 2)

    while (
        best.misfit > free * (1 + 10 / count) and (smoothing := best.solved_with / 10**1.5) > least
    ):
        found = solve(
            replace(selection, choice=replace(best.choice, smoothing=smoothing, edf=None))
        )
        # While the field is as stiff as a plane, a step gains nothing yet.
        if score(found) > score(best) + 1:
            break
        best = found
    return best
