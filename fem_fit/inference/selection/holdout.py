"""Judging a prior by holding out parts of the data.

The likelihood is ruled by the closest pairs of data. It does not judge how a fit bridges wide
gaps, and it takes errors that are correlated along tracks for signal.
"""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from math import inf
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from fem_fit.backends.marginal import Fold, SparseMarginal
from fem_fit.backends.solver import marginal_of
from fem_fit.errors import SolverError
from fem_fit.inference.selection.optimiser import Optimum
from fem_fit.inference.survey import Survey, hashed, neighbours
from fem_fit.observations import Dataset, PointBlock
from fem_fit.observations.dataset import FOLDS
from fem_fit.priors import Prior
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows
from fem_fit.support.parallel import joined, total
from fem_fit.system.problem import Problem

GAP = 3  # times the data's median spacing; random points leave 0.2% of the area further from all
NEAR_SHARE = 0.15  # the least that the places with data count, as the user chose to measure there
FEWEST_PIECES = 15  # with fewer, the choice would follow chance
TIE = 1e-3  # a smaller share of the squared error is no gain; ten times it is a loss
CLEAR = 0.1  # a larger gain counts even if a few pieces have all of it, and so its error is large
SURE = 3  # standard errors by which some folds must show a loss, for the rest to be left untried
SCATTERED_PIECES = 20 * FOLDS  # enough to tell how much a gain varies
COVERED, ENOUGH_PIECES = 0.95, 100  # of held-out data, by their intervals; and to judge that by
FACTORS = 2.0 ** (np.arange(-64, 161) / 8)  # on a variance; a lattice, so that rounding cannot tell

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Gaps:
    """The parts of the data's convex hull that are far from any datum, in the metric."""

    share: float
    spacing: float  # of the data
    depth: float  # the mean distance to the data from within a gap
    squares: Callable[[Floats], Ints]  # the indices of the square that each point is in

    @classmethod
    def of(cls, dataset: Dataset, survey: Survey, metric: Floats) -> Self | None:
        """None if they are too few to matter or too wide to imitate."""
        if not survey.blocks or len(survey.points) < 10 * FEWEST_PIECES:
            return None
        centre, probes = survey.points.mean(axis=0), survey.within_hull()
        scaled, probes = (
            (survey.points - centre) @ metric.T,
            probes[dataset.domain.contains(probes)],
        )
        distances = KDTree(scaled).query((probes - centre) @ metric.T)[0]
        spacing = float(np.median(neighbours(survey.points, metric, [2])[0]))
        far = distances[distances > GAP * spacing]
        if len(far) <= 0.05 * len(distances):
            return None

        def squares(points: Floats) -> Ints:
            # The shift is irrational, so that no edge runs through the points of a regular grid.
            return np.floor((points - centre) @ metric.T / width + 0.618).astype(int)

        # The widest squares whose points are as near the other folds as the gaps are to data.
        for width in far.mean() * 2.0 ** np.arange(3, 0, -0.5):  # noqa: B007
            folds, (_, pieces) = _folds(at := squares(survey.points)), distinct_rows(at)
            apart = np.zeros(len(folds))
            for fold in np.unique(folds) if np.ptp(folds) else ():
                apart[folds == fold] = KDTree(scaled[folds != fold]).query(scaled[folds == fold])[0]
            depths = np.bincount(pieces, apart) / np.bincount(pieces)
            if len(depths) >= FEWEST_PIECES and depths.mean() < far.mean():
                break
        found = cls(len(far) / len(distances), spacing, float(far.mean()), squares)
        return found if len(depths) >= FEWEST_PIECES else None


class HoldOut:
    """Predicts each fold of a problem's noisy points from all the other data.

    The points lie in pieces, such as tracks or squares, which count alike. It owns PETSc objects:
    close it. Every method is collective.
    """

    def __init__(self, problem: Problem, pieces: list[Ints], folds: list[Ints], count: int) -> None:
        """With the piece and the fold of each row of each block of points, and so many folds."""
        self._problem, self._marginal, self._pieces = problem, marginal_of(problem), pieces
        self._count = 1 + problem.basis.comm.allreduce(
            max(p.max(initial=0) for p in pieces), MPI.MAX
        )
        self._folds, self._squares = list[Fold](), cache(self._measured)
        counts = np.array([self._added([each == k for each in folds]) for k in range(count)])
        # What each piece's squares count for in the mean squared error that the output would have.
        self._weights = (counts > 0) / np.maximum(counts, 1) / np.count_nonzero(counts)

    @classmethod
    def of_groups(cls, problem: Problem) -> Self:
        folds = [np.maximum(np.asarray(b.folds), 0) for b in problem.model.dataset.points]
        return cls(problem, folds, folds, problem.model.dataset.folds)

    @classmethod
    def of_points(cls, problem: Problem) -> Self:
        pieces = _scattered(problem.model.dataset, SCATTERED_PIECES)
        return cls(problem, pieces, [each % FOLDS for each in pieces], FOLDS)

    @classmethod
    def of_gaps(cls, problem: Problem, gaps: Gaps) -> Self:
        """Squares like the gaps; and a last fold of scattered points, for the fit near the data."""
        dataset, share = problem.model.dataset, min(gaps.share, 1 - NEAR_SHARE)
        at = [gaps.squares(block.points) for block in dataset.points]
        keys = [(each + 2**19) @ 2 ** (20 * np.arange(each.shape[1])) for each in at]
        used = np.unique(joined(dataset.comm, np.unique(np.concatenate(keys))))
        held = cls(
            problem, [np.searchsorted(used, each) for each in keys], [*map(_folds, at)], FOLDS
        )
        near = held._added([each == 0 for each in _scattered(dataset, 10)])
        held._weights = np.vstack(
            [share * held._weights, 0 * near + (1 - share) / max(near.sum(), 1)]
        )
        return held

    def close(self) -> None:
        self._marginal.close()

    def misfit(self, prior: Prior) -> float:
        """The weighted sum of the squared errors over all the folds."""
        with suppress(SolverError):
            return sum(float(self._squares(prior, fold).sum()) for fold in self._folds)
        return inf

    def best(
        self,
        start: Optimum,
        families: Iterable[Callable[[Optimum], Iterable[Optimum]]],
        errors: float = 1,
    ) -> Optimum:
        """Follow each family from the best so far, for as long as its members predict better.

        A gain within so many standard `errors` does not overrule the likelihood, which chose
        `start`, as long as the noise is independent, as that assumes.
        """
        best = start
        for family in families:
            with suppress(SolverError):  # a candidate that cannot be solved ends its family
                for candidate in family(best):
                    if self._loses(candidate.prior, best.prior):
                        break
                    error, least = (self._errors(each.prior).sum() for each in (candidate, best))
                    logger.debug(
                        "held out: %.4g against %.4g for %s", error, least, candidate.prior
                    )
                    if error < least * (1 - TIE):
                        best = candidate
                    elif error > least * (1 + 10 * TIE):
                        break
        if best is start or start.noise:
            return best
        gains = self._errors(start.prior) - (left := self._errors(best.prior))
        chance = min(errors * np.sqrt(len(gains)) * gains.std(), CLEAR * left.sum())
        logger.debug("a gain of %.4g, where chance gives %.4g", gains.sum(), chance)
        return best if gains.sum() > chance else start

    def amplitude(self, best: Optimum) -> float:
        """The factor that takes the inverse of the energy to a prior covariance whose intervals
        cover the held-out gaps. By the likelihood, it would be the noise over the smoothing.

        That takes the field's roughness from the closest pairs of data. Along contours or tracks
        those differ far less than the field does between the lines.
        """
        problem, marginal = self._problem, self._marginal
        assert isinstance(marginal, SparseMarginal)
        left = problem.layout.noisy_columns * (problem.data.count - best.edf)
        noise = best.trial.misfit / left if left > 0.05 * problem.data.count else best.variance
        shares, before = (
            np.zeros(len(FACTORS) + 1),
            np.cumsum([0, *np.count_nonzero(self._weights, axis=1)]),
        )
        for k in np.flatnonzero(before[:FOLDS] < ENOUGH_PIECES):
            covariance = marginal.covariance_without(self._folds[k], best.prior)
            field = problem.field(covariance.solution, best.prior.energy)
            for block, pieces in self._rows(self._folds[k]):
                # As if the noise were widened too. Where it rules, its own tails would otherwise
                # call for a vast factor on the field's small share.
                spread = noise * (1 + block.weights * covariance.of_data(block))
                needed = (
                    block.weights
                    * (block.residuals(field) / ndtri((1 + COVERED) / 2)) ** 2
                    / spread
                )
                weights = (block.weights > 0) * self._weights[k, pieces, None, None] + 0 * needed
                shares += np.bincount(
                    np.searchsorted(FACTORS, needed.ravel()), weights.ravel(), len(shares)
                )
        covered = np.cumsum(total(problem.basis.comm, shares))
        step = min(int(np.searchsorted(covered, (COVERED - 1e-9) * covered[-1])), len(FACTORS) - 1)
        return float(FACTORS[step] * noise / best.prior.weight)

    def _added(self, masks: list[Mask]) -> Floats:
        """Make these rows a further fold, and count those in each piece."""
        blocks = self._problem.model.dataset.points
        self._folds.append(
            fold := Fold([m & (not b.exact) for b, m in zip(blocks, masks, strict=True)])
        )
        return self._by_piece(fold, lambda block: block.weights.any(axis=(1, 2)))

    def _errors(self, prior: Prior) -> Floats:
        """Each piece's part of the mean squared error that the output would have."""
        return np.sum(self._weights * [self._squares(prior, fold) for fold in self._folds], axis=0)

    def _loses(self, candidate: Prior, best: Prior) -> bool:
        """Whether the first folds show it to be so much worse that the rest need not be tried."""
        losses, clear = np.zeros(self._count), 2 * CLEAR * self._errors(best).sum()
        for fold, weights in zip(self._folds[:-1], self._weights, strict=False):
            losses += weights * (self._squares(candidate, fold) - self._squares(best, fold))
            if losses.sum() > min(SURE * np.linalg.norm(losses), clear):
                return True
        return False

    def _measured(self, prior: Prior, fold: Fold) -> Floats:
        field = self._marginal.without(fold, prior)
        return self._by_piece(
            fold, lambda b: np.sum(b.weights * b.residuals(field) ** 2, axis=(1, 2))
        )

    def _by_piece(self, fold: Fold, figure: Callable[[PointBlock], np.ndarray]) -> Floats:
        """The sums of a figure for each of the fold's rows."""
        sums = [np.bincount(at, figure(block), self._count) for block, at in self._rows(fold)]
        return total(self._problem.basis.comm, np.sum(sums, axis=0))

    def _rows(self, fold: Fold) -> list[tuple[PointBlock, Ints]]:
        """Its rows of each block, and their pieces."""
        parts = zip(self._problem.model.dataset.points, self._pieces, fold.masks, strict=True)
        return [(block[mask], pieces[mask]) for block, pieces, mask in parts]


def _scattered(dataset: Dataset, count: int) -> list[Ints]:
    """One of so many numbers for each row, which rows at the same position share."""
    return [(hashed(b.points, dataset.domain) // 4096 % count).astype(int) for b in dataset.points]


def _folds(squares: Ints) -> Ints:
    """No two squares of a fold share a side."""
    return squares @ [1, 2, 3][: squares.shape[1]] % FOLDS
