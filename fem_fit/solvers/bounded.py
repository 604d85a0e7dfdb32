"""Penalised least squares with lower <= Bc <= upper, by an active-set method.

The plain primal-dual method can cycle, and its systems are singular when a total of 0 repeats the
bounds. Here the active bounds are springs of an augmented Lagrangian. Its line search always
descends, and springs that start soft let the set move many cells in one step.
"""

import logging
from dataclasses import replace

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.matrices import Mat, apply, dot
from fem_fit.parallel import largest, total
from fem_fit.solvers.inputs import NormalEquations, Penalty
from fem_fit.solvers.penalised import PenalisedSystem, Solution

STIFFEST = 1e6  # springs, beside the system's own diagonal
TOLERANCE = 1e-13  # beside the largest coefficient
GROWTH, STIFF = 10, 10  # of the springs in each step, and up to where unless the steps stall
BOLD_STEPS, MOST_STEPS = 12, 300  # the first are taken whole, which is faster if it converges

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
    comm, best = system.comm, start
    values = apply(hull, start.coefficients)
    excess, size = values - np.clip(values, *bounds), largest(comm, values) or 1.0
    if largest(comm, excess) <= TOLERANCE * size:
        return start, 0.0
    diagonal = matrices.diagonal(data.gram) + smoothing * matrices.diagonal(penalty.matrix)
    own = 1 / matrices.row_stiffness(comm, hull, 1 / diagonal)[:, None]
    # At first, the excess costs a tenth of the whole fit.
    cost = start.misfit + smoothing * start.energy
    stiffness = float(np.clip(0.1 * cost / dot(comm, own * excess, excess), 1e-12, 1.0))
    forces, factorised, stalls, miss = np.zeros_like(values), np.full_like(values, -1), 0, np.inf
    gram = data.gram.duplicate()
    try:
        for step in range(MOST_STEPS):
            springs, careful = stiffness * own, step > BOLD_STEPS
            shifted = values + forces / springs
            nearest = np.clip(shifted, *bounds)
            weights = springs * ((shifted != nearest) | (bounds[0] == bounds[1]))
            same = not largest(comm, weights - factorised)
            if not same:
                data.gram.copy(gram)
                matrices.add_gram(gram, hull, weights[:, 0])
                factorised = weights
            rhs = data.rhs + apply(hull, weights * (nearest - forces / springs), transposed=True)
            target = system.solve(replace(data, gram=gram, rhs=rhs), penalty, smoothing, same)
            change, length = apply(hull, target.coefficients) - values, 1.0
            small = largest(comm, change) < 1e-9 * size  # a search would judge only rounding
            if careful and not small and not same:
                slope, curvature = _along(system, data, penalty, smoothing, best, target)
                length = _line_search(system, slope, curvature, shifted, change, springs, bounds)
            best = _between(best, target, length)
            values = apply(hull, best.coefficients)
            logger.debug(
                "bounds: springs %.0e, length %.2g, refactorised %s", stiffness, length, not same
            )
            if length < 0.9:
                continue
            # Only the springs that were in the system have a force to keep.
            forces = weights * (values - nearest) + forces * (weights > 0)
            shifted = values + forces / springs
            # It is 0 only within the bounds, with no force where there is room.
            miss, before = largest(comm, values - np.clip(shifted, *bounds)) / size, miss
            stalls = stalls + 1 if careful and 0.9 * before < miss < 1.1 * before else 0
            if miss <= TOLERANCE or (stalls > 5 and stiffness == STIFFEST):
                break
            if stalls > 1 or (miss > 0.2 * before if same else stiffness < STIFF):
                stiffness = min(stiffness * GROWTH, STIFFEST)
    finally:
        gram.destroy()
    energy = dot(comm, best.rough, apply(penalty.matrix, best.rough))
    return replace(best, misfit=system.misfit(data, best.coefficients), energy=energy), miss


def _along(
    system: PenalisedSystem,
    data: NormalEquations,
    penalty: Penalty,
    smoothing: float,
    start: Solution,
    end: Solution,
) -> tuple[float, float]:
    """The slope and curvature of half the objective, on the way from one solution to another."""
    comm, step, rough = system.comm, end.coefficients - start.coefficients, end.rough - start.rough
    seen, bent = apply(data.gram, step), smoothing * apply(penalty.matrix, rough)
    slope = dot(comm, seen, start.coefficients) - dot(
        comm, step, data.rhs + smoothing * penalty.load
    )
    slope, curvature = (
        slope + dot(comm, bent, start.rough),
        dot(comm, seen, step) + dot(comm, bent, rough),
    )
    if held := system.constraints:
        noisy = held.variances > 0
        moved, misses = (
            apply(held.matrix, step),
            apply(held.matrix, start.coefficients) - held.targets,
        )
        weighted = moved[noisy] / held.variances[noisy, None]
        slope += dot(comm, weighted, misses[noisy])
        curvature += dot(comm, weighted, moved[noisy])
    return slope, curvature


def _line_search(
    system: PenalisedSystem,
    slope: float,
    curvature: float,
    values: Floats,
    change: Floats,
    springs: Floats,
    bounds: Floats,
) -> float:
    """The best share of the step: the objective is convex and piecewise quadratic along it."""

    def rises(length: float) -> bool:
        moved = values + length * change
        pull = np.vdot(springs * change, moved - np.clip(moved, *bounds))
        return bool(slope + length * curvature + total(system.comm, pull) > 0)

    low, high = 0.0, 1.0
    if not rises(1 - 1e-6):
        return 1.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (low, middle) if rises(middle) else (middle, high)
    return high


def _between(start: Solution, end: Solution, share: float) -> Solution:
    names = ("coefficients", "rough", "multipliers")
    blend = {n: (1 - share) * getattr(start, n) + share * getattr(end, n) for n in names}
    return replace(end, **blend)
