"""The last step of a search: the smoothing, where GCV or cross-validation is to choose it."""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import numpy as np

from fem_fit.backends.assembled import suits_multigrid
from fem_fit.backends.problem import Problem
from fem_fit.backends.trials import trials_of
from fem_fit.inference.selection.criteria import Criterion, score
from fem_fit.priors import Prior
from fem_fit.priors.lattice import FLAT, STEPS_PER_DECADE, descend

LARGE_SAMPLE = 500  # REML oversmooths large samples of smooth fields, and GCV is erratic on small
FACTORISED = {2: 200_000, 3: 8000}  # unknowns; beyond, multigrid compares smoothings sooner


def polished(
    problem: Problem, prior: Prior, edf: float, even: bool
) -> tuple[Prior, Criterion | None]:
    """From the `prior` of REML. Unasked, GCV needs an `even` survey: one with no gaps, and with
    independent errors of a size that is unknown. Collective.
    """
    asked, count = problem.model.prior.smoothing, problem.data.count
    unasked: Criterion = "gcv" if even and count >= max(LARGE_SAMPLE, 2 * edf) else "reml"
    criterion = asked if asked == "gcv" or asked == "reml" else "cv" if problem.folds else unasked
    if not count or criterion == "reml":
        return prior, criterion if count else None
    problem.prepare(prior.energy, alone=True)
    large = (
        problem.size > FACTORISED[problem.basis.domain.tdim]
        and problem.is_filled
        and not problem.exact_count
    )
    with ExitStack() as stack:
        for multigrid in [True] * bool(large and suits_multigrid(problem)) + [False]:
            trials = stack.enter_context(trials_of(problem, prior.energy, multigrid))
            start = trials.step(prior.weight)
            if np.isfinite(trials.trial(trials.smoothing(start)).misfit):  # else it stalled
                break
        bcast = problem.basis.comm.bcast
        at = cache(lambda step: bcast(score(trials, criterion, trials.smoothing(step))))
        # GCV is often flat towards too little smoothing. So unless it was asked for, it must
        # gain 2% of the fit's squared error, which on its scale is the edf.
        flat = 0.02 * edf * trials.columns if asked != criterion == "gcv" else FLAT
        step = descend(at, trials.steps, start, STEPS_PER_DECADE // 2, flat)
        return replace(prior, smoothing=trials.smoothing(step)), criterion
