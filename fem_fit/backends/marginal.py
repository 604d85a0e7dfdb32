"""The restricted likelihood of a prior on one problem, and its exact derivatives.

With u the fitted field less its free part, and P and S its posterior and prior covariances, a
change D of the prior's precision changes the two log determinants by tr((P - S) D) and the least
objective by u'Du. D is sparse, so the selected inverses have all the entries that this needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from fem_fit.backends.covariance import Inverse, SparseCovariance
from fem_fit.priors import Prior
from fem_fit.solvers import NormalEquations
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces import ElementField, Form
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import joined, largest, total
from fem_fit.system.problem import Problem
from fem_fit.system.trials import Trial, Trials


@dataclass(frozen=True)
class Derivatives:
    """Along each of some changes D of the precision."""

    determinant: Floats  # tr((P - S) D)
    objective: Floats  # u'Du
    information: Floats  # u'D (S - P) D'u: the average information, times the noise's variance
    leverages: Floats  # each unknown's share of the degrees of freedom, on every rank


@dataclass(frozen=True, eq=False)
class Fold:
    """Rows to leave out: a mask for each of the dataset's blocks of points."""

    masks: list[Mask]


class Marginal(ABC):
    """One problem, factorised under one prior after another. Every method is collective."""

    problem: Problem
    trials: Trials  # of the last prior solved

    def close(self) -> None:  # noqa: B027
        """Free its PETSc objects."""

    @abstractmethod
    def solve(self, prior: Prior) -> tuple[Prior, Trial]:
        """At `prior`, or at the nearest smoothing that rounding allows, which is given back."""

    @abstractmethod
    def field(self) -> ElementField:
        """Of the last solve, less the data's offset."""

    @abstractmethod
    def covariance(self) -> SparseCovariance:
        """Of the last solve."""

    @abstractmethod
    def derivatives(self, nearby: Sequence[Prior]) -> Derivatives:
        """Along the changes from the last prior solved to each of `nearby`."""

    @abstractmethod
    def without(self, fold: Fold, prior: Prior) -> ElementField:
        """The field of all the other data, less their offset."""

    def change(self, at: Prior, other: Prior) -> dict[Form | None, Floats]:
        """The precision of `other` less that `at` a prior, as factors on the rows of each form's
        matrix. None stands for the whole matrix, which also holds the boundary's penalties.
        """
        self.problem.prepare(other.energy)
        ours, theirs = (self.problem.penalties.factors(prior.energy) for prior in (at, other))
        parts: dict[Form | None, Any] = {
            None: np.full(len(next(iter(ours.values()))), other.weight - at.weight)
        }
        for form in ours | theirs:
            factors = other.weight * np.subtract(theirs.get(form, 0), ours.get(form, 0))
            if largest(self.problem.comm, factors):
                parts[form] = factors
        return parts


class SparseMarginal(Marginal):
    """Keeps the symbolic factorisations from one prior to the next.

    If the priors only `rescale` the functions of one energy, S D is known with no factorisation.
    """

    def __init__(self, problem: Problem, rescale: bool) -> None:
        self.problem, self._rescale, self._comm = problem, rescale, problem.comm
        self._posterior, self._current = problem.search_system(), ExitStack()
        self._prior = SaddlePoint(self._comm, problem.boundary.constraints, factors=problem.factors)
        self._folds: dict[Fold, NormalEquations] = {}
        self._rest = problem.quickest_system()  # for the data without a fold

    def close(self) -> None:
        for each in (self._current, self._posterior, self._prior, self._rest):
            each.close()
        for sums in self._folds.values():
            sums.gram.destroy()

    def without(self, fold: Fold, prior: Prior) -> ElementField:
        with self._others(fold, prior) as rest, self.problem.penalty(prior.energy) as penalty:
            solution = self._rest.solve(rest, penalty, prior.weight)
        return self.problem.field(solution, prior.energy)

    def covariance_without(self, fold: Fold, prior: Prior) -> SparseCovariance:
        with self._others(fold, prior) as rest:
            return SparseCovariance(self.problem, prior, self._rest, rest)

    @contextmanager
    def _others(self, fold: Fold, prior: Prior) -> Iterator[NormalEquations]:
        problem = self.problem
        problem.prepare(prior.energy)
        if fold not in self._folds:
            pairs = zip(problem.model.dataset.points, fold.masks, strict=True)
            self._folds[fold] = problem.normal_equations([b[at] for b, at in pairs if not b.exact])
        with problem.data.without(self._folds[fold]) as rest:
            yield rest

    def solve(self, prior: Prior) -> tuple[Prior, Trial]:
        problem, energy = self.problem, prior.energy
        self._current.close()
        problem.prepare(energy, alone=True)
        self._penalty = penalty = self._current.enter_context(problem.penalty(energy))
        self.trials = trials = Trials(problem, self._posterior, energy, penalty)
        self._at = prior = replace(prior, smoothing=trials.clipped(prior.weight))
        self.solution = self._posterior.solve(problem.data, penalty, prior.weight)
        trial, determinant = trials.figures(self.solution, prior.weight), penalty.log_determinant
        if not self._rescale:
            anchored = self._current.enter_context(problem.penalties.anchored(penalty))
            self._prior.factorise(None, 1.0, anchored, penalty.typical)
            anchors = problem.penalties.null_space.anchors(penalty.kernel).any(axis=1)
            weights = total(self._comm, np.log(matrices.diagonal(anchored)[anchors]).sum())
            determinant = self._prior.log_determinant() - float(weights)
        determinant = (determinant or 0) + float(np.log(penalty.precisions).sum())
        return prior, replace(trial, log_determinant=trial.log_determinant - determinant)

    def field(self) -> ElementField:
        return self.problem.field(self.solution, self._at.energy)

    def covariance(self) -> SparseCovariance:
        return SparseCovariance(self.problem, self._at, self._posterior)

    def derivatives(self, nearby: Sequence[Prior]) -> Derivatives:
        problem, comm, penalty, solution = self.problem, self._comm, self._penalty, self.solution
        smoothing, block = self._at.weight, problem.layout.block
        covariance = Inverse.of(problem, self._posterior.saddle, penalty.kernel)
        gram, own = matrices.to_rows(problem.data.gram), solution.spread[:, : solution.backgrounds]
        leverages = covariance.diagonal_of(gram) + np.sum(gram @ joined(comm, own) * own, axis=1)
        if held := problem.constraints:  # each of their rows takes about one degree of freedom
            mine = slice(*penalty.matrix.getOwnershipRange())
            leverages += total(comm, held.is_data @ matrices.to_rows(held.matrix).power(2))[mine]
        covariance.add(spread := joined(comm, solution.rough_spread), spread)
        if not self._rescale:
            prior = Inverse.of(problem, self._prior, penalty.kernel[:, :0], data=False)
            covariance.entries -= prior.entries / smoothing
        rough = joined(comm, solution.rough)
        # With boundary values or a source, the prior's mean moves with the shape of the energy.
        both = rough + 2 * joined(comm, penalty.mean + 0 * solution.rough)

        def effects(form: Form | None) -> tuple[Floats, Floats, Floats]:
            """For each unknown, its terms of the trace, of Du and of u'Du."""
            rows = problem.penalties.rows_of(form) if form else matrices.to_rows(penalty.matrix)
            du, moved = (
                (rows @ u.reshape(rows.shape[1], -1)).reshape(solution.rough.shape)
                for u in (rough, both if form else rough)
            )
            trace = covariance.diagonal_of(rows, block if form else 1)
            return trace, du, np.sum(moved * solution.rough, axis=1)

        traces, loads, squares, effect = [], [], [], cache(effects)
        changes = [self._change(other) for other in nearby]
        for change in changes:
            traces.append(sum(factors @ effect(form)[0] for form, factors in change.items()))
            loads.append(
                sum(factors[:, None] * effect(form)[1] for form, factors in change.items())
            )
            squares.append(sum(factors @ effect(form)[2] for form, factors in change.items()))
        traces, squares = total(comm, [traces, squares])
        stacked = np.hstack(loads)
        if self._rescale:
            scales = np.array([change[None] / smoothing for change in changes])
            fixed = penalty.kernel.shape[1] + problem.boundary.count
            traces = traces - total(comm, scales.sum(axis=1)) * (1 - fixed / problem.size)
            responses = np.hstack([scale[:, None] * solution.rough for scale in scales])
        else:
            zeros = np.zeros((problem.boundary.local_count, stacked.shape[1]))
            responses = self._prior.solve(stacked, zeros) / smoothing
        responses -= self._posterior.respond(stacked)
        shape = (len(nearby), problem.layout.columns)

        def paired(left: Floats, right: Floats) -> Floats:
            return np.einsum(
                "nic,njc->ij", left.reshape(len(left), *shape), right.reshape(len(left), *shape)
            )

        # The amplitudes of a broad field are further unknowns, with a diagonal prior.
        precisions, border = smoothing * penalty.precisions, solution.border
        cosines = slice(solution.backgrounds - len(precisions), solution.backgrounds)
        amplitudes, root = border.estimates[cosines], border.root[cosines]
        broad = np.array(
            [o.weight * problem.penalties.precisions(o.energy) - precisions for o in nearby]
        )
        traces = traces + broad @ (np.sum(root**2, axis=1) - 1 / precisions)
        squares = squares + broad @ np.sum(amplitudes**2, axis=1)
        pulls = np.hstack([change[:, None] * amplitudes for change in broad])
        seen = matrices.inner(comm, solution.rough_spread, stacked) + root.T @ pulls
        information = total(comm, paired(stacked, responses)) - paired(seen, seen)
        information += paired(pulls, pulls / precisions[:, None])
        leverages, information = joined(comm, leverages), (information + information.T) / 2
        return Derivatives(traces, squares, information, leverages)

    def _change(self, other: Prior) -> dict[Form | None, Floats]:
        if not self._rescale:
            return self.change(self._at, other)
        ours, theirs = (self.problem.penalties.factors(p.energy) for p in (self._at, other))
        top = next(iter(ours))
        return {None: other.weight * theirs[top] / ours[top] - self._at.weight}
