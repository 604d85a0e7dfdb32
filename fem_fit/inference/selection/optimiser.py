"""Restricted maximum likelihood, by Newton's method with the average information.

Every step lies on a lattice. So the rounding that comes with another number of ranks, origin or
order of the rows changes no step, and the choice is the same.
"""

import logging
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from math import inf, log

import numpy as np
from scipy.optimize import lsq_linear

from fem_fit.backends.marginal import Marginal
from fem_fit.backends.solver import marginal_of
from fem_fit.errors import SolverError
from fem_fit.inference.selection.hyperparameters import (
    SETTINGS,
    Hyperparameter,
    Scales,
    cost,
    hyperparameters,
    stretch_of,
    weights_of,
    with_weights,
)
from fem_fit.observations.outweighing import dominance
from fem_fit.priors import Energy, Prior
from fem_fit.spaces import ElementField
from fem_fit.support.arrays import Floats, Mask
from fem_fit.system.problem import Problem
from fem_fit.system.trials import Trial, trials_of

REACH = 3.5  # of a step in the logarithm of a weight; the quadratic model is poor beyond it
LATTICE = 1 / 32  # of steps in a logarithm: far below what changes a fit, and far above rounding
NUDGE = 0.01  # for the difference that gives the change of the precision with a length or stretch
IDLE = 0.02  # degrees of freedom; a term that takes away fewer is not lowered, so it can come back
SATURATED = 0.7  # of the unknowns that the data reach
OUTRUN = 5  # cells this much longer than wide in the metric hide the detail across the grain
MAX_CONDITION = 1e12  # of the prior's matrix, which leaves its determinant four digits
# The gain that is not worth a step: this much, and this share of the edf. A gain of the whole edf
# is that of a fit with twice the squared error.
ENOUGH = (0.1, 0.015)
# The likelihood of a few hundred data hardly tells noise from spikes at the data. So the noise's
# variance has a prior that vanishes at 0 with a power that rises from 20 data to 120. Fewer are
# mostly gauges, which a map should pass through.
SOME_NOISE = ((20, 120), (0, 2))
SHORTEST, MOST_STEPS = 0.1, 25  # a model that fails over so short a step has met a limit

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Optimum:
    prior: Prior
    score: float  # -2 log likelihood
    noise: float  # the least variance that the noise was allowed
    variance: float  # and the one that it has
    trial: Trial
    field: ElementField
    leverages: Floats  # each unknown's share of the degrees of freedom
    effects: Floats  # the degrees of freedom that the term of each order takes away, if it is free
    needs: Floats | None = None  # and about how much the score would lose without that term

    @property
    def edf(self) -> float:
        return float(self.leverages.sum())


@dataclass(frozen=True)
class Optimiser:
    """Chooses the smoothing, and the settings of the energy that `open` names. Collective."""

    problem: Problem
    open: tuple[str, ...]
    scales: Scales
    # If a finer mesh can follow, the metric in which this one has square cells.
    coarse: Floats | None = None

    def start(self, energy: Energy) -> Prior:
        """With little smoothing, as a flat field is often a local optimum."""
        self.problem.prepare(energy)
        dataset = self.problem.model.dataset
        weight = self.problem.weight / dominance(dataset.comm, dataset.points)
        with trials_of(self.problem, energy) as trials:
            balanced = weight / trials.penalty.trace or trials.smoothing(0)
            return Prior(energy, trials.smoothing(trials.step(balanced)))

    def objective(self, prior: Prior) -> float:
        """The misfit and the energy together. The better mesh has less, under any one prior."""
        with closing(marginal_of(self.problem, rescale=True)) as marginal:
            return self.problem.basis.comm.bcast(marginal.solve(prior)[1].objective)

    def scores(self, priors: list[Prior], noise: float) -> list[float]:
        with closing(marginal_of(self.problem, rescale=False)) as marginal:
            return [self._solve(marginal, noise, prior)[0] for prior in priors]

    def run(self, starts: list[Prior], noise: float = 0.0, reach: float = REACH) -> Optimum:
        """From the best of `starts`. The noise's variance is at least `noise`. With no `reach`,
        it takes no step.
        """
        problem, energy = self.problem, starts[0].energy
        free = hyperparameters(energy, self.open, self.scales)
        columns = problem.layout.columns
        units = np.array([1.0 if each.is_weight else NUDGE for each in free])
        least, most = problem.model.dispersions
        plain = self.open == ("rho",) and not (energy.length or problem.boundary.rows)

        with closing(marginal_of(self.problem, rescale=plain or not self.open)) as marginal:
            solve = partial(self._solve, marginal, noise)
            tried = [solve(start) for start in starts[::-1]]
            now = min(tried, key=lambda state: state[0])
            # The derivatives are those of the last solve.
            now = now if now is tried[-1] and now[0] < inf else solve(now[1], strict=True)
            for _ in range(MOST_STEPS):
                score, prior, trial, variance = now
                nearby = [each.moved(prior, log(2) if each.is_weight else NUDGE) for each in free]
                found = marginal.derivatives(nearby)
                effects, pull = np.abs(found.determinant), found.objective / variance
                best = Optimum(
                    prior, score, noise, variance, trial, marginal.field(), found.leverages, effects
                )
                if not problem.model.dataset.count:
                    return best
                shrinkage = np.array([*map(self._shrinkage, nearby)]) - self._shrinkage(prior)
                slope = columns * found.determinant + pull + shrinkage
                curvature = found.information / variance
                if max(noise, least) < variance < most:  # it then moves with the prior
                    curvature -= np.outer(pull, pull) * variance / trial.objective
                slope, curvature = slope / units, curvature / np.outer(units, units)
                best = replace(best, needs=_needs(curvature))
                idle = np.array([each.order is not None for each in free]) & (effects < IDLE)
                idle[0] |= "weights" in self.open and self._shortfall(prior) > 0.5
                # What a saturated mesh cannot hold is aliased, and would pass for anisotropy.
                saturated = self._is_saturated(best)
                if "anisotropy" in self.open and (saturated or self._has_outrun(prior)):
                    slope = slope * (moving := units == 1)
                    curvature = curvature * np.outer(moving, moving)
                while now[0] >= score:
                    if reach < SHORTEST or (saturated and self.coarse is not None):
                        return best
                    steps, promise = problem.basis.comm.bcast(
                        _step(free, slope, curvature, effects, idle, reach)
                    )
                    logger.debug("score %.2f, edf %.1f, %s: %s", score, best.edf, prior, steps)
                    if promise < columns * (ENOUGH[0] + ENOUGH[1] * best.edf):
                        return best
                    ahead = prior
                    for each, step in zip(free, steps, strict=True):
                        ahead = each.moved(ahead, step) if step else ahead
                    gain = score - (now := solve(ahead))[0]
                    if gain < promise / 4:
                        reach = min(reach, _size(free, steps)) / 2.5
                    elif gain > promise / 2:
                        reach = min(REACH, 2 * reach)
        return best

    def finished(self, best: Optimum) -> Optimum:
        """If no finer mesh follows after all, take the steps that were left for one.

        A smoothing alone stays: with less, a saturated mesh would swing between the data.
        """
        stopped = self._is_saturated(best) or self._has_outrun(best.prior)
        if self.coarse is None or not (self.open and stopped):
            return best
        return replace(self, coarse=None).run([best.prior], best.noise)

    def _is_saturated(self, best: Optimum) -> bool:
        return self.problem.is_dense and best.edf > SATURATED * self.problem.capacity

    def _has_outrun(self, prior: Prior) -> bool:
        """Whether it is stretched so far beyond the cells that this mesh cannot judge any more."""
        if self.coarse is None:
            return False
        stretch, ratio = stretch_of(prior.energy, len(self.coarse)), np.linalg.cond
        return bool(ratio(self.coarse @ stretch) > OUTRUN and ratio(stretch) > ratio(self.coarse))

    def conditioned(self, prior: Prior) -> Prior:
        """With a length no longer than the rounding in the higher orders allows."""
        if "length" not in self.open or (shortfall := self._shortfall(prior)) <= 1:
            return prior
        factor, weights = 2 ** float(np.ceil(np.log2(shortfall))), weights_of(prior)
        if "weights" in self.open:
            return with_weights(prior, np.r_[weights[0] * factor, weights[1:]])
        shorter = SETTINGS["length"].numbers(prior.energy, self.scales)[0]
        return shorter.moved(prior, -log(factor) / (2 * len(weights) - 2))

    def _solve(
        self, marginal: Marginal, noise: float, prior: Prior, strict: bool = False
    ) -> tuple[float, Prior, Trial, float]:
        """The score, the prior as it was solved, its figures, and the noise's variance."""
        try:
            prior, trial = marginal.solve(self.conditioned(prior))
        except SolverError:
            if strict:
                raise
            return inf, prior, Trial(inf, inf, inf), inf
        columns = self.problem.layout.columns
        count = float(columns * max(marginal.trials.contrasts, 1))
        count -= float(np.interp(min(count, columns * marginal.trials.count), *SOME_NOISE))
        least, most = self.problem.model.dispersions
        score, variance = trial.laplace(count, columns, max(least, noise), max(most, noise))
        return self.problem.basis.comm.bcast(score + self._shrinkage(prior)), prior, trial, variance

    def _shortfall(self, prior: Prior) -> float:
        """By how many times the term of order 0 is too small."""
        self.problem.prepare(prior.energy)
        sizes = weights_of(prior) * self.problem.penalties.traces(prior.energy)[::-1]
        return float(sizes[1:].sum() / (MAX_CONDITION * sizes[0]))

    def _shrinkage(self, prior: Prior) -> float:
        return cost(prior.energy, self.open, self.scales)


def _step(
    free: list[Hyperparameter],
    slope: Floats,
    curvature: Floats,
    effects: Floats,
    idle: Mask,
    reach: float,
) -> tuple[Floats, float]:
    """The steps in the logarithms that minimise the quadratic model, and the gain that it promises.

    The model is linear in each weight, not in its logarithm, so an idle term can return at once.
    """
    weight = np.array([each.is_weight for each in free])
    lower = np.where(weight, np.expm1(-reach) * ~idle, -reach / REACH)
    upper = np.where(
        weight, np.expm1(reach) * np.maximum(1, IDLE / (effects + 1e-9)), reach / REACH
    )
    # Damping keeps the step small where the data say nothing.
    damping = np.where(weight, 0.01 * np.minimum(effects, 1) ** 2 + 1e-14, 2.0)
    scales = np.sqrt(np.abs(np.diag(curvature)) + damping)
    values, vectors = np.linalg.eigh((curvature + np.diag(damping)) / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(values, 1e-6))
    root, target = roots[:, None] * vectors.T, -(vectors.T @ (slope / scales)) / roots
    change = lsq_linear(root, target, (lower * scales, upper * scales), "bvls").x
    promise = (target @ target - np.sum((root @ change - target) ** 2)) / 2
    change /= scales
    steps = np.where(weight, np.log1p(np.where(weight, change, 0)), change)
    steps = LATTICE * np.round(steps / LATTICE)
    return steps, float(promise) * steps.any()


def _needs(curvature: Floats) -> Floats:
    """Wald's statistic for a weight of 0, with the other settings free to make up for it."""
    scales = np.sqrt(np.abs(np.diag(curvature))) + 1e-150
    scaled = curvature / np.outer(scales, scales) + 1e-3 * np.eye(len(scales))
    return scales**2 / np.abs(np.diag(np.linalg.pinv(scaled))) / 2


def _size(free: list[Hyperparameter], steps: Floats) -> float:
    return max(
        abs(s) * (1 if each.is_weight else REACH) for each, s in zip(free, steps, strict=True)
    )
