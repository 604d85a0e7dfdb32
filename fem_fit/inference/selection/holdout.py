"""Judging a prior by holding out parts of the data.

The likelihood is ruled by the closest pairs of data. It does not judge how a fit bridges wide
gaps, and it takes errors that are correlated along tracks for signal.
"""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Self, cast

import numpy as np
from scipy.spatial import KDTree

from fem_fit.arrays import Floats, Ints, distinct_rows
from fem_fit.backends.covariance import SparseCovariance
from fem_fit.backends.problem import Problem
from fem_fit.errors import SolverError
from fem_fit.inference.folds import FOLDS
from fem_fit.inference.selection.optimiser import Optimum
from fem_fit.inference.survey import Survey, hashed, neighbours
from fem_fit.observations import Dataset, PointBlock
from fem_fit.parallel import joined, total
from fem_fit.priors import Prior
from fem_fit.solvers import NormalEquations

GAP = 3  # times the data's median spacing; random points leave 0.2% of the area further from all
NEAR_SHARE = 0.15  # the least that the places with data count, as the user chose to measure there
FEWEST_PIECES = 15  # with fewer, the choice would follow chance
TIE = 1e-3  # a smaller share of the squared error is no gain; ten times it is a loss
CLEAR = 0.1  # a larger gain counts even if a few pieces have all of it, and so its error is large
SURE = 3  # standard errors by which some folds must show a loss, for the rest to be left untried
SCATTERED_PIECES = 20 * FOLDS  # enough to tell how much a gain varies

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
    """Predicts each fold of a problem's groups, or of squares like its `gaps`, from the others.
    With neither, the folds are of scattered points.

    It owns PETSc objects: close it. Every method is collective.
    """

    def __init__(self, problem: Problem, gaps: Gaps | None = None) -> None:
        self._problem, dataset = problem, problem.model.dataset
        self._misses = cache(self._measured)
        self._share = min(gaps.share, 1 - NEAR_SHARE) if gaps else 1.0
        # From here on, a block's rows say which square or fold each point is in.
        blocks = [replace(b, rows=cast(Ints, b.folds)) for b in dataset.points if not b.exact]
        if gaps:
            at = [gaps.squares(block.points) for block in blocks]
            keys = [(each + 2**19) @ 2 ** (20 * np.arange(each.shape[1])) for each in at]
            used = np.unique(joined(dataset.comm, np.unique(np.concatenate(keys))))
            parts = zip(blocks, at, keys, strict=True)
            blocks = [
                replace(b, rows=np.searchsorted(used, k), folds=_folds(a)) for b, a, k in parts
            ]
        elif not dataset.folds:
            at = [hashed(b.points, dataset.domain) // 4096 % SCATTERED_PIECES for b in blocks]
            blocks = [replace(b, rows=a, folds=a % FOLDS) for b, a in zip(blocks, at, strict=True)]
        self._count = len(used) if gaps else dataset.folds or SCATTERED_PIECES
        count = dataset.folds or FOLDS
        self._folds = [[b[np.flatnonzero(b.folds == k)] for b in blocks] for k in range(count)]
        if gaps:  # a last fold of scattered points judges the fit near the data
            self._folds.append(
                [b[hashed(b.points, dataset.domain) // 4096 % 10 == 0] for b in blocks]
            )
        self._sums: dict[int, NormalEquations] = {}
        # What each piece's squares count for in the mean squared error that the output would have.
        counts = np.array(
            [self._by_piece(b, [np.ones(len(each)) for each in b]) for b in self._folds]
        )
        apart = counts[: count if gaps else None]
        self._weights = self._share * (apart > 0) / np.maximum(apart.sum(axis=0), 1)
        self._weights /= np.count_nonzero(apart.sum(axis=0))
        if gaps:
            near = np.full(self._count, (1 - self._share) / max(counts[-1].sum(), 1))
            self._weights = np.vstack([self._weights, near])
        self._system = problem.search_system()

    def close(self) -> None:
        self._system.close()
        for sums in self._sums.values():
            sums.gram.destroy()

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
        if best is start:
            return start
        least = self._errors(best.prior).sum()
        gains = self._errors(start.prior) - self._errors(best.prior)
        chance = min(errors * np.sqrt(len(gains)) * gains.std(), CLEAR * least)
        logger.debug("a gain of %.4g, where chance gives %.4g", gains.sum(), chance)
        correlated = start.noise or self._problem.model.dataset.folds
        return best if correlated or gains.sum() > chance else start

    def in_gaps(self, prior: Prior) -> Iterator[tuple[Floats, Floats, Floats, int]]:
        """For each fold of squares, with this rank's data in units of their sigma: the squared
        errors, the variances of their predictions, and their weights; and the count of its pieces.
        """
        problem = self._problem
        problem.prepare(prior.energy)
        for fold in range(len(self._folds) - 1):
            blocks, by_piece = self._folds[fold], self._weights[fold]
            with problem.data.without(self._summed(fold)) as rest:
                covariance = SparseCovariance(problem, prior, self._system, rest)
            field, rows = problem.field(covariance.solution, prior.energy), []
            for block in blocks:
                figures = np.broadcast_arrays(
                    block.weights * block.residuals(field) ** 2,
                    block.weights * covariance.of_data(block),
                    (block.weights > 0) * by_piece[block.rows, None, None],
                )
                rows.append(np.reshape(figures, (3, -1)))
            squares, variances, weights = np.hstack(rows)
            yield squares, variances, weights, int(np.count_nonzero(by_piece))

    def _summed(self, fold: int) -> NormalEquations:
        if fold not in self._sums:
            self._sums[fold] = self._problem.normal_equations(self._folds[fold])
        return self._sums[fold]

    def _errors(self, prior: Prior) -> Floats:
        """Each piece's part of the mean squared error that the output would have."""
        return np.sum([self._misses(prior, fold) for fold in range(len(self._folds))], axis=0)

    def _loses(self, candidate: Prior, best: Prior) -> bool:
        """Whether the first folds show it to be so much worse that the rest need not be tried."""
        losses, clear = np.zeros(self._count), 2 * CLEAR * self._errors(best).sum()
        for fold in range(len(self._folds) - 1):
            losses += self._misses(candidate, fold) - self._misses(best, fold)
            if losses.sum() > min(SURE * np.linalg.norm(losses), clear):
                return True
        return False

    def _measured(self, prior: Prior, fold: int) -> Floats:
        """The part of `_errors` that comes from one fold."""
        problem, blocks = self._problem, self._folds[fold]
        problem.prepare(prior.energy)
        with (
            problem.penalty(prior.energy) as penalty,
            problem.data.without(self._summed(fold)) as rest,
        ):
            solution = self._system.solve(rest, penalty, prior.weight)
        field = problem.field(solution, prior.energy)
        squares = [np.mean(b.weights * b.residuals(field) ** 2, axis=(1, 2)) for b in blocks]
        return self._weights[fold] * self._by_piece(blocks, squares)

    def _by_piece(self, blocks: list[PointBlock], figures: list[Floats]) -> Floats:
        """The sums of one figure for each point that is used."""
        sums = np.zeros(self._count)
        for block, each in zip(blocks, figures, strict=True):
            sums += np.bincount(block.rows, each * block.weights.any(axis=(1, 2)), self._count)
        return total(self._problem.basis.comm, sums)


def _folds(squares: Ints) -> Ints:
    """No two squares of a fold share a side."""
    return squares @ [1, 2, 3][: squares.shape[1]] % FOLDS
