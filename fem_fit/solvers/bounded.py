"""Penalised least squares with lower <= Bc <= upper, by a primal-dual active-set method.

The active bounds are penalties of an augmented Lagrangian. The systems then stay regular when
constraints repeat the bounds, and weights that start small move the set many cells in a step.
That is quickest at order 1. At higher orders it can cycle, so an interior-point method is the
safeguard, and the active set then only sharpens its answer.
"""

import logging
from contextlib import closing
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fem_fit.solvers.inputs import NormalEquations, Penalty
from fem_fit.solvers.penalised import PenalisedSystem, Solution
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat, apply, dot
from fem_fit.support.parallel import largest, total

STIFF, STIFFEST = 10, 1e8  # penalty weights, as multiples of the system's diagonal
TOLERANCE = 1e-13  # beside the largest coefficient
PATIENCE, INTERIOR_STEPS = 14, 80  # factorisations

logger = logging.getLogger(__name__)


def solve_within(
    system: PenalisedSystem,
    data: NormalEquations,
    penalty: Penalty,
    smoothing: float,
    start: Solution,
    hull: Mat,
    bounds: Floats,
) -> tuple[Solution, float]:
    """From the minimiser with no bounds, the one within them, and by how much it misses them,
    beside its size. If that is not small, the constraints leave no room. Collective.
    """
    comm, values = system.comm, apply(hull, start.coefficients)
    excess, size = values - np.clip(values, *bounds), largest(comm, values) or 1.0
    if largest(comm, excess) <= TOLERANCE * size:
        return start, 0.0
    with closing(_Bounded(system, data, penalty, smoothing, hull, bounds, size)) as problem:
        # At first, the excess costs a tenth of the whole fit.
        cost = start.misfit + smoothing * start.energy
        soft = float(np.clip(0.1 * cost / dot(comm, problem.own * excess, excess), 1e-12, 1.0))
        first = _Iterate(start, values, 0 * values)
        found = problem.active_set(first, soft, PATIENCE)
        if found.miss > TOLERANCE:
            logger.info("the active set has not settled; going through the interior")
            found = problem.interior(first, cost)
            if found.miss < 1e-9:
                found = min(
                    problem.active_set(found, 1e4, 4),
                    found,
                    key=lambda state: state.miss > TOLERANCE,
                )
    best = found.solution
    energy = dot(comm, best.rough, apply(penalty.matrix, best.rough))
    misfit = system.misfit(data, best.coefficients, best.effects)
    return replace(best, misfit=misfit, energy=energy), found.miss


@dataclass(frozen=True)
class _Iterate:
    solution: Solution
    values: Floats  # Bc
    forces: Floats  # the bounds' multipliers: above 0 at an upper bound
    miss: float = np.inf


class _Bounded:
    def __init__(
        self,
        system: PenalisedSystem,
        data: NormalEquations,
        penalty: Penalty,
        smoothing: float,
        hull: Mat,
        bounds: Floats,
        size: float,
    ) -> None:
        self._system, self._arguments, self._comm = system, (penalty, smoothing), system.comm
        self._data, self._hull, self._bounds, self._size = data, hull, bounds, size
        diagonal = matrices.diagonal(data.gram) + smoothing * matrices.diagonal(penalty.matrix)
        self.own = 1 / matrices.row_stiffness(self._comm, hull, 1 / diagonal)[:, None]
        self._gram, self._factorised = data.gram.duplicate(), np.full_like(self.own, -1)
        self._fixed, self._factorisations = bounds[0] == bounds[1], 0

    def close(self) -> None:
        logger.debug("bounds: %d factorisations", self._factorisations)
        self._gram.destroy()

    def active_set(self, state: _Iterate, stiffness: float, patience: int) -> _Iterate:
        """Until it settles, or has factorised `patience` times."""
        last = self._factorisations + patience
        for _ in range(4 * patience):
            weights, before = stiffness * self.own, self._factorisations
            shifted = state.values + state.forces / weights
            nearest = np.clip(shifted, *self._bounds)
            held = (shifted != nearest) | self._fixed
            solution, values = self._solve(
                weights * held, held * (weights * nearest - state.forces)
            )
            forces = held * (state.forces + weights * (values - nearest))
            # It is 0 only within the bounds, with no force where there is room.
            miss = largest(self._comm, values - np.clip(values + forces / weights, *self._bounds))
            earlier, state = state, _Iterate(solution, values, forces, miss / self._size)
            if state.miss <= TOLERANCE or self._factorisations == last:
                break
            same = self._factorisations == before
            if state.miss > 0.2 * earlier.miss if same else stiffness < STIFF:
                stiffness = min(10 * stiffness, STIFFEST)
        return state

    def interior(self, start: _Iterate, fitted: float) -> _Iterate:
        """Mehrotra's predictor and corrector. Arrays have a layer for each side's bound."""
        comm, solution, values = self._comm, start.solution, start.values
        signs, limits = (
            np.array([1.0, -1.0])[:, None, None],
            np.nan_to_num(self._bounds, posinf=0, neginf=0),
        )
        fixed = np.stack([self._fixed, np.zeros_like(self._fixed)])
        sides = np.isfinite(self._bounds) & ~self._fixed
        count = float(total(comm, sides.sum())) or 1.0
        typical = float(total(comm, np.abs(values).sum())) / self._hull.getSize()[0]
        room = np.where(sides, np.abs(values - limits) + 0.1 * typical, 1.0)
        excess = np.abs(values - np.clip(values, *self._bounds))
        # Too weak a first push takes tiny steps for ever; too strong a one, only a few more.
        cost = fitted + dot(comm, self.own * excess, excess)
        push = np.where(sides, 10 * cost / count / room, 0.0)

        def direction(target: Floats | float) -> tuple[Solution, Floats, Floats, Floats, float]:
            aim = np.divide(target, push, out=np.zeros_like(push), where=sides)
            pull = signs * (push + weights * aim) + weights * limits
            found, ahead = self._solve(weights.sum(axis=0), pull.sum(axis=0))
            more = weights * (aim - signs * (ahead - limits))
            wider = sides * (aim - room - more * slackness)
            falls = np.r_[-wider[sides] / room[sides], -more[sides] / push[sides]]
            fastest = float(total(comm, falls.max(initial=0), MPI.MAX))
            return found, ahead, wider, more, min(1.0, 0.995 / max(fastest, 1e-9))

        for _ in range(INTERIOR_STEPS):
            gap = dot(comm, sides * room, push)
            cost = fitted + dot(comm, sides * push, np.broadcast_to(excess, push.shape))
            miss = largest(comm, values - np.clip(values, *self._bounds)) / self._size
            if miss <= TOLERANCE and gap < 1e-14 * cost:
                break
            slackness = np.divide(room, push, out=np.zeros_like(push), where=sides)
            weights = (sides | fixed) / (slackness + 1 / (STIFFEST * self.own))
            _, _, wider, more, step = direction(0.0)
            centring = (dot(comm, sides * (room + step * wider), push + step * more) / gap) ** 3
            target = max(centring * gap, 1e-15 * cost) / count - step * wider * more
            found, ahead, wider, more, step = direction(target)
            solution, values = _between(solution, found, step), values + step * (ahead - values)
            room, push = room + step * wider, push + step * more
        settled = gap < 1e-9 * cost
        return _Iterate(
            solution,
            values,
            -(signs * push).sum(axis=0),
            miss if settled else max(miss, gap / cost),
        )

    def _solve(self, weights: Floats, pull: Floats) -> tuple[Solution, Floats]:
        """With B' diag(weights) B added to the matrix, and B' pull to the right-hand side."""
        same = not largest(self._comm, weights - self._factorised)
        if not same:
            self._data.gram.copy(self._gram)
            matrices.add_gram(self._gram, self._hull, weights[:, 0])
            self._factorised, self._factorisations = weights, self._factorisations + 1
        rhs = self._data.rhs + apply(self._hull, pull, transposed=True)
        data = replace(self._data, gram=self._gram, rhs=rhs)
        solution = self._system.solve(data, *self._arguments, same)
        return solution, apply(self._hull, solution.coefficients)


def _between(start: Solution, end: Solution, share: float) -> Solution:
    names = ("coefficients", "rough", "multipliers")
    blend = {n: (1 - share) * getattr(start, n) + share * getattr(end, n) for n in names}
    return replace(end, **blend)
