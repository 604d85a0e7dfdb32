"""Resistance to outliers, by iteratively reweighted least squares."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from scipy import special

from fem_fit.arrays import Floats, Mask
from fem_fit.backends.problem import Problem
from fem_fit.inference.estimate import Estimate, estimate
from fem_fit.inference.posterior import Posterior
from fem_fit.inference.selection import Selection
from fem_fit.observations import Dataset
from fem_fit.parallel import joined
from fem_fit.solvers import Options, PenalisedSystem
from fem_fit.spaces import Space

# In standard deviations. The first two keep 95% of least squares' efficiency on clean data.
HUBER, BISQUARE, SUSPECT = 1.345, 4.685, 3.5
ROUNDS = 3  # of choosing the settings again, without the outliers found so far

logger = logging.getLogger(__name__)


def fit_robustly(
    dataset: Dataset, solve: Callable[[Dataset], Estimate], options: Options | None
) -> tuple[Estimate, list[Mask]]:
    """The fit under a bisquare loss, and the suspects of each sample. Collective.

    `solve` chooses the settings. The result depends on those alone, not on the way to them.
    """
    plain = solve(dataset)
    factors, suspects = _reweight(dataset, plain)
    for _ in range(ROUNDS if plain.searched else 0):
        earlier = suspects
        plain = solve(_weighted(dataset, [~mask for mask in suspects]))
        factors, suspects = _reweight(dataset, plain)
        changed = sum(np.sum(old != new) for old, new in zip(earlier, suspects, strict=True))
        if dataset.comm.allreduce(changed) <= 0.002 * dataset.used:
            break

    def refit(factors: list[Floats] | list[Mask]) -> Estimate:
        with _problem(_weighted(dataset, factors), plain) as problem:
            choice = replace(plain.choice, edf=None)
            assert isinstance(plain.space, Space)
            selection = Selection(problem, plain.space, choice, plain.limited, plain.searched)
            return estimate(selection, options)

    # Down-weighting shrinks the squares of good residuals too, which would understate the noise.
    final, clean = refit(factors), refit([~mask for mask in suspects])
    return replace(clean, field=final.field, edf=final.edf), suspects


def _reweight(dataset: Dataset, settings: Estimate) -> tuple[list[Floats], list[Mask]]:
    """Huber's loss, which has one minimum, gives the bisquare loss its start."""
    comm, dataset = dataset.comm, dataset.without_folds()
    factors = [np.ones(len(sample)) for sample in dataset.samples]
    for loss, most in ((_huber, 6), (_bisquare, 4), (_bisquare, 25)):
        doubts = _doubts(dataset, settings, factors)
        for _ in range(most):
            scores = _scores(dataset, settings, factors, doubts)
            previous, factors = factors, [loss(score) for score in scores]
            moved = max(
                np.abs(a - b).max(initial=0) for a, b in zip(previous, factors, strict=True)
            )
            if comm.allreduce(moved, MPI.MAX) < 0.02:
                break
    suspects = [score > SUSPECT for score in scores]
    logger.info("%d suspected outliers", comm.allreduce(sum(map(np.sum, suspects))))
    return factors, suspects


def _doubts(dataset: Dataset, settings: Estimate, factors: list[Floats]) -> list[Floats]:
    """The variance of predicting each datum from the others, over that of its noise."""
    posterior = Posterior(replace(settings, dataset=_weighted(dataset, factors)))
    result = []
    for sample, factor in zip(dataset.samples, factors, strict=True):
        variance = posterior.of_data(sample) * sample.weights
        result.append(variance / np.maximum(1 - factor[:, None, None] * variance, 1e-9))
    return result


def _scores(
    dataset: Dataset, settings: Estimate, factors: list[Floats], doubts: list[Floats]
) -> list[Floats]:
    """How far each point is from what the others predict, as a normal deviate.

    Plain residuals would not do: a flexible fit bends to an outlier and hides it.
    """
    with (
        _problem(_weighted(dataset, factors), settings) as problem,
        problem.penalty(settings.choice.energy) as penalty,
        closing(PenalisedSystem(problem.comm, problem.constraints)) as system,
    ):
        solution = system.solve(problem.data, penalty, settings.solved_with)
        field = problem.field(solution.coefficients, settings.choice.energy)
    scores = []
    for sample, residual, factor, doubt in zip(
        dataset.samples, dataset.residuals(field), factors, doubts, strict=True
    ):
        if sample.exact:
            scores.append(np.zeros(len(sample)))
            continue
        left_out = residual * np.sqrt(sample.weights) * (1 + factor[:, None, None] * doubt)
        deviations = np.abs(left_out) / np.sqrt(1 + doubt)
        floor = 1e-6 * _median(dataset, np.abs(sample.data) * np.sqrt(sample.weights)) + 1e-150
        scale = np.maximum(1.4826 * _median(dataset, deviations), floor)
        # A vector is judged whole: its chi-square becomes the equally improbable deviate.
        squares = np.sum((deviations / scale) ** 2, axis=(1, 2))
        tail = special.chdtrc(scale.size, squares)
        scores.append(np.where(tail > 1e-300, -special.ndtri(tail / 2), np.sqrt(squares)))
    return scores


def _median(dataset: Dataset, rows: Floats) -> Floats:
    rows = joined(dataset.comm, rows)
    return np.median(rows, axis=0) if len(rows) else np.ones(rows.shape[1:])


def _huber(scores: Floats) -> Floats:
    return HUBER / np.maximum(scores, HUBER)


def _bisquare(scores: Floats) -> Floats:
    return (1 - np.minimum(scores / BISQUARE, 1) ** 2) ** 2


def _weighted(dataset: Dataset, factors: list[Floats] | list[Mask]) -> Dataset:
    pairs = zip(dataset.samples, (np.asarray(f, float) for f in factors), strict=True)
    return dataset.replaced([replace(s, weights=s.weights * f[:, None, None]) for s, f in pairs])


def _problem(dataset: Dataset, settings: Estimate) -> Problem:
    problem = Problem(dataset, settings.basis)
    problem.prepare(settings.choice.energy)
    return problem
