"""The outer loop of a fit: choose what is open, find the mode, and choose again near that."""

from contextlib import closing
from dataclasses import replace

from fem_fit.backends import Solver
from fem_fit.inference.mode import Expansion, mode
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.inference.selection import Selection, select
from fem_fit.inference.selection.holdout import HoldOut
from fem_fit.model import Model

# Rounds of choosing, each near the mode of the last; after the searches, only the smoothing.
ROUNDS, SEARCHES = 4, 2


def infer(model: Model, solver: Solver) -> tuple[Posterior, Findings]:
    """Collective.

    The mode is always sought from the same start, so the field depends on the settings alone, and
    not on the rounds that led to them.
    """
    # A smoothing that is given refers to the sum over all the rows, copies included.
    dataset = model.dataset.evened() if "smoothing" in model.prior.open else model.dataset
    near = start = Expansion.first(dataset, model.likelihood)
    for round_ in range(ROUNDS):
        if round_ < SEARCHES:
            selection = select(replace(model, dataset=near.for_search()), solver)
        else:
            selection = _smoothed_again(selection, model, near, solver)
        if any(scale != 1 for scale in selection.scales):
            start = Expansion.first(dataset.scaled(selection.scales), model.likelihood)
            weighed = replace(near, dataset=start.dataset).for_search()
            selection = replace(selection, model=replace(selection.model, dataset=weighed))
        with solver.open(selection.model, selection.problem) as backend:
            earlier, near = near, mode(backend, start)
            settled = near.is_exact or not selection.searched or (round_ and near.is_near(earlier))
            if settled or round_ == ROUNDS - 1:
                mean, judged = near.solve(backend)
                chosen = replace(selection.model, dataset=near.weighted(trust=True))
                posterior = Posterior.of(chosen, selection, mean, judged)
                if dataset.folds:
                    with closing(HoldOut.of_groups(backend.problem)) as held:
                        misfit = held.misfit(posterior.solved.prior)
                    posterior = replace(posterior, held_out_misfit=misfit)
                break
    return posterior, Findings(posterior.residuals(), near.outliers())


def _smoothed_again(earlier: Selection, model: Model, near: Expansion, solver: Solver) -> Selection:
    kept = earlier.model.with_prior(smoothing=model.prior.smoothing)
    found = select(replace(kept, dataset=near.for_search()), solver)
    learnt = {
        name: getattr(earlier, name)
        for name in ("limited", "tempered", "amplitude", "coefficients")
    }
    return replace(found, searched=True, **learnt)
