"""Poisson and binomial counts, by penalised quasi-likelihood."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from fem_fit.likelihoods.likelihood import Fitted, Likelihood, Working
from fem_fit.likelihoods.links import Link
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm, total

# This many events are spread evenly over all the data. That keeps the field finite where the
# likelihood alone has no maximum: with no events at all, or with perfect separation.
PRIOR_EVENTS = 0.5
LONGEST_STEP = 3.0  # in the link; Newton's method overshoots an exponential from further away
# A working residual is kept below this by a larger weight. That leaves the maximum where it is,
# and stops one event at a very low rate from passing for overdispersion.
FARTHEST = 20.0


@dataclass(frozen=True)
class Counting(Likelihood):
    """The data are counts, and a block's `sizes` their exposures or trials."""

    stages = (60,)
    judges_points = False
    pooled: float = 1.0  # the rate of all the data together
    events: float = 0.0  # the rarer outcome's, in all
    is_binary: bool = False

    @property
    def level(self) -> Floats:
        return self.link(np.array([self.pooled]))

    @property
    def dispersions(self) -> tuple[float, float]:
        """One trial cannot show overdispersion."""
        return 1.0, 1.0 if self.is_binary else np.inf

    def start(self, data: Floats, sizes: Floats | None) -> Working:
        """About each point's own rate, drawn to the pooled one by a prior worth one event."""
        assert sizes is not None
        counts, prior = data[:, 0, 0] + self.level, 1 / self._rarer(self.pooled, 1.0)
        rates = (counts + prior * self.pooled) / (sizes + prior)
        return self._about(self.link(rates), counts, sizes)

    def working(self, fitted: Fitted, stage: int) -> Working:
        counts, last = fitted.data[:, 0, 0] + self.level, fitted.last.field
        assert fitted.sizes is not None and last is not None
        step = counts - fitted.residuals[:, 0, 0] - last
        return self._about(last + np.clip(step, -LONGEST_STEP, LONGEST_STEP), counts, fitted.sizes)

    def moves(self, earlier: Working, later: Working) -> tuple[Floats, Floats]:
        assert earlier.field is not None and later.field is not None
        change = np.abs(later.field - earlier.field)
        return change / 1e-5, change / 0.05

    @abstractmethod
    def _rarer(self, count: float, size: float) -> float:
        """How often the rarer outcome occurred."""

    def _about(self, field: Floats, counts: Floats, sizes: Floats) -> Working:
        doubt = PRIOR_EVENTS / (self.events + PRIOR_EVENTS)
        counts = counts + doubt * (self.pooled * sizes - counts)
        misses = counts - sizes * self.link.inverse(field)
        weights = np.maximum(sizes * self.link.slope(field), np.abs(misses) / FARTHEST)
        response = field + misses / weights - self.level
        return Working(response[:, None, None], weights, field=field)


class Poisson(Counting):
    link = Link("log")

    def for_data(self, comm: Comm, data: Floats, sizes: Floats) -> Self:
        events, exposure = total(comm, [data.sum(), sizes.sum()])
        return replace(self, pooled=max(events, PRIOR_EVENTS) / exposure, events=events)

    def _rarer(self, count: float, size: float) -> float:
        return count


class Binomial(Counting):
    link = Link("logit")

    def for_data(self, comm: Comm, data: Floats, sizes: Floats) -> Self:
        successes, trials = total(comm, [data.sum(), sizes.sum()])
        return replace(
            self,
            pooled=np.clip(successes, PRIOR_EVENTS, trials - PRIOR_EVENTS) / trials,
            events=self._rarer(successes, trials),
            is_binary=comm.allreduce(bool(np.all(sizes == 1)), MPI.LAND),
        )

    def _rarer(self, count: float, size: float) -> float:
        return min(count, size - count)
