"""Priors that the likelihood would not choose, for a hold-out to judge."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_fit.inference.selection.hyperparameters import weights_of, with_weights
from fem_fit.inference.selection.optimiser import Optimiser, Optimum
from fem_fit.priors import Prior, Smoothness
from fem_fit.priors.broad import precisions


@dataclass(frozen=True)
class Families:
    """Each method gives ever stronger changes of one kind to the `best` prior so far."""

    optimiser: Optimiser
    spacing: float  # of the data, in the metric
    gap: float  # the mean distance to the data from within a gap

    def tension(self, best: Optimum) -> Iterator[Optimum]:
        """A membrane beyond some length, which does not overshoot as a stiff plate does."""
        first = best.prior.energy.depth + 1
        for length in self.gap / 2.0 ** np.arange(5) if best.prior.energy.order != 1 else ():
            weights = weights_of(best.prior)
            more = np.polyval(weights[:first:-1], length**-2) / length**2
            if more > weights[first] / 4:  # less would hardly change the fit
                weights[first] += more
                prior = self.optimiser.conditioned(with_weights(best.prior, weights))
                yield replace(best, prior=prior)

    def smoother(self, best: Optimum) -> Iterator[Optimum]:
        """Detail that only lines of data resolve may be their error, and is no guide in gaps."""
        for factor in 8.0 ** np.arange(1, 5):
            prior = replace(best.prior, smoothing=float(factor * best.prior.weight))
            yield replace(best, prior=prior, noise=factor * best.variance)

    def thin_plate(self, best: Optimum) -> Iterator[Optimum]:
        """It has no scale of its own to be misled about."""
        if best.prior.energy.order != 1:
            plain = replace(best.prior.energy, order=2, length=None, weights=None)
            # It starts as stiff as `best` is for the shortest waves that its freedom allows.
            domain, weights = self.optimiser.problem.basis.domain, weights_of(best.prior)
            wave = (np.pi * (max(best.edf, 1) / domain.measure) ** (1 / domain.tdim)) ** 2
            start = Prior(plain, float(np.polyval(weights[::-1], wave)) / wave ** (2 + plain.depth))
            yield replace(self.optimiser, open=()).run([start], best.noise)

    def two_scales(self, best: Optimum) -> Iterator[Optimum]:
        """Fine texture that dies out within a few spacings, on a broad field that has the data's
        variance. It is pursued only if the likelihood prefers even that start.
        """
        problem, energy, starts = self.optimiser.problem, best.prior.energy, []
        assert isinstance(energy, Smoothness)
        dim, length = problem.basis.domain.dim, 0.1
        spread = problem.data.squares / problem.strength / best.variance / problem.layout.columns
        weight = np.sum(1 / precisions(1.0, length, dim)) / 2**dim / spread
        for reach in self.spacing * np.array([3.0, 10.0]):
            weights = weights_of(best.prior)
            weights[0] = np.polyval(weights[::-1], reach**-2)
            fine = with_weights(best.prior, weights)
            broad = replace(fine.energy, broad=(weight / fine.weight, length))  # type: ignore[call-arg]
            starts.append(replace(fine, energy=broad))
        # The anisotropy stays, so its part of the score is left out of the comparison.
        optimiser = replace(self.optimiser, open=("weights", "length", "broad"))
        one, *two = optimiser.scores([best.prior, *starts], best.noise)
        if min(two) < one:
            yield optimiser.run([starts[int(np.argmin(two))]], best.noise)
