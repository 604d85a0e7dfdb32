"""Leave-one-out errors of data that have a multiplier: exact data, totals, and all of Meshless.

A row has no effect once its target is moved so that its multiplier m vanishes. With M the slope of
m against that target, the move is m / M, and its variance is 1 / |M| (Rippa's formula).
"""

from contextlib import closing
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fem_fit.backends.kernels.kriging import Kriging
from fem_fit.model import Model
from fem_fit.solvers import PenalisedSystem, Penalty
from fem_fit.spaces import Basis
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import joined, offsets
from fem_fit.system.problem import Problem

BATCH = 4_000_000  # numbers in the solutions of one solve
ESSENTIAL = 1e8  # times the usual variance: without such a row, the others predict nothing there


@dataclass(frozen=True)
class Missed:
    """By how much the other data miss each row of a block."""

    residuals: Floats  # (row, column, equation)
    variances: Floats  # of those, over the noise's: (row, 1, equation)

    @classmethod
    def of(cls, slopes: Floats, multipliers: Floats) -> "Missed":
        """From (row, equation, equation) and (row, equation, column)."""
        inverses = np.linalg.pinv(slopes, hermitian=True)
        variances = inverses.diagonal(0, 1, 2)[:, None]
        usual = np.median(np.abs(variances)) if len(variances) else 0
        known = np.where((variances > 0) & (variances < ESSENTIAL * usual), 1, np.nan)
        return cls(known * (inverses @ multipliers).mT, known * variances)

    def __getitem__(self, rows: Ints) -> "Missed":
        return Missed(self.residuals[rows], self.variances[rows])


def of_kernels(kriging: Kriging, first: int, groups: Ints, equations: int) -> Missed:
    """Of the rows whose equations start at `first`. Those in a group are left out together."""
    inverse, count = kriging.whole_inverse, len(kriging.equations.targets)
    own = first + np.arange(len(groups) * equations)
    places = (groups[:, None] * equations + np.arange(equations)).ravel()
    shape = ((groups.max(initial=-1) + 1) * equations, len(inverse))
    sums = sparse.csr_array((np.ones(len(own)), (places, own)), shape)
    summed, at = sums @ inverse, np.arange(shape[0]).reshape(-1, equations)
    slopes = (sums @ summed.T)[at[:, :, None], at[:, None]]
    weights = (summed[:, :count] @ kriging.equations.targets)[at]
    found = Missed.of(slopes, weights)[groups]
    return replace(found, variances=found.variances / kriging.smoothing)


def of_constraints(model: Model, basis: Basis) -> dict[int, tuple[Ints, Missed]]:
    """For each block that stays apart, the user's rows in order, and their errors. Collective."""
    with Problem(model, basis) as problem:
        problem.prepare(model.energy)
        with problem.penalty(model.energy) as penalty, closing(problem.system()) as system:
            multipliers = system.solve(problem.data, penalty, model.prior.weight).multipliers
            slopes = _slopes(problem, system, penalty)
            spare = model.equations(True) + model.equations(False) + problem.boundary.count
            slopes *= spare > penalty.free
        found = problem.labels, problem.lengths, slopes, multipliers[: len(slopes)]
        labels, lengths, slopes, multipliers = (joined(problem.comm, each) for each in found)
    order, result = np.lexsort(labels.T[::-1]), {}
    for number in np.unique(labels[:, 0]):
        own = order[labels[order, 0] == number]
        at = own.reshape(-1, labels[own, 2].max() + 1)
        missed = Missed.of(-slopes[at][:, :, : at.shape[1]], -multipliers[at])
        sizes = lengths[at][:, None]
        result[number] = (
            labels[at[:, 0], 1],
            Missed(missed.residuals * sizes, missed.variances * sizes**2),
        )
    return result


def _slopes(problem: Problem, system: PenalisedSystem, penalty: Penalty) -> Floats:
    """Of each of this rank's multipliers, against the target of each equation of its row."""
    comm, held, labels = problem.comm, problem.constraints, problem.labels
    assert held
    every, first = joined(comm, labels), offsets(comm, len(labels))[comm.rank]
    result, step = (
        np.zeros((len(labels), every[:, 2].max(initial=0) + 1)),
        max(BATCH // problem.size, 16),
    )
    moved, penalty, own = copy(system), replace(penalty, mean=0.0, load=0.0), problem.data.columns
    for start in range(0, len(every), step):
        some = np.arange(len(every))[start : start + step]
        targets = np.zeros((len(held.targets), len(some)))
        targets[: len(labels)] = first + np.arange(len(labels))[:, None] == some
        moved.constraints = replace(held, targets=np.c_[targets, held.targets[:, own:]])
        rhs = np.pad(problem.data.rhs[:, own:], ((0, 0), (len(some), 0)))
        products = np.pad(problem.data.products[own:, own:], (len(some), 0))
        data = replace(problem.data, rhs=rhs, products=products, columns=len(some))
        found = moved.solve(data, penalty, problem.model.prior.weight, same_matrix=True)
        rows, columns = np.nonzero(np.all(labels[:, None, :2] == every[some, :2], axis=2))
        result[rows, every[some[columns], 2]] = found.multipliers[rows, columns]
    return result
