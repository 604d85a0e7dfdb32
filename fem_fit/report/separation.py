"""Counts whose likelihood has no maximum, so that only the weak prior keeps the fit finite."""

import numpy as np

from fem_fit.errors import warn
from fem_fit.inference.posterior import Posterior
from fem_fit.likelihoods import Binomial
from fem_fit.observations import PointObservation
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import total

BLURRED = 0.03  # of the rarer outcome's rows, which the prior may leave on the wrong side
_MEANING = "The fit rests there on a weak prior, so read it only as a limit."


def warn_of_counts(posterior: Posterior, residuals: list[Floats]) -> None:
    """Collective."""
    dataset, design = posterior.dataset, posterior.dataset.design
    blocks = [o.block for o in dataset.observations if isinstance(o, PointObservation)]
    misses = np.concatenate([each.ravel() for each in residuals])
    used = np.isfinite(misses)
    counts, sizes = np.hstack([[b.data.ravel(), np.asarray(b.sizes)] for b in blocks])[:, used]
    outcomes = {"every count is 0": counts}
    if binomial := isinstance(posterior.model.likelihood, Binomial):
        outcomes["every trial is a success"] = sizes - counts
    for words, events in outcomes.items():
        if not total(dataset.holders, events.sum()):
            warn(f"{words.capitalize()}, so the data show no pattern. {_MEANING}")
            return
        for name, seen in design.seen.items() if design else ():
            codes = np.concatenate([o.covariates[name].values for o in dataset.observations])[used]
            levels = dataset.observations[0].covariates[name].levels or ()
            sums = total(dataset.holders, np.bincount(codes.astype(int), events, len(levels)))
            if empty := [levels[code] for code in seen if not sums[code]]:
                warn(
                    f"Where {name} is {' or '.join(empty)}, {words}. {_MEANING} Merge such levels."
                )
                return
    mixed = ((counts > 0) & (counts < sizes)) | (np.abs(misses[used]) >= sizes / 2)
    wrong, *rows = total(dataset.holders, np.sum([mixed, counts == 0, counts == sizes], axis=1))
    if binomial and wrong <= BLURRED * min(rows):
        warn(
            "The fit separates the successes from the failures all but perfectly, so the data do "
            "not tell how sharp the change is. Its steepness, and the size of any effect, rest on "
            "a weak prior."
        )
