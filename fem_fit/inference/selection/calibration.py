"""How large a prior must be for its intervals to cover the data of held-out gaps.

The likelihood takes the field's roughness from the closest pairs of data. Along contours or tracks
those differ far less than the field does between the lines, so its intervals there are too narrow.
"""

import numpy as np
from scipy.special import ndtri

from fem_fit.arrays import Floats
from fem_fit.backends.problem import Problem
from fem_fit.inference.selection.holdout import HoldOut
from fem_fit.inference.selection.optimiser import Optimum
from fem_fit.parallel import total

COVERED = 0.95
ENOUGH_PIECES = 100  # after these, no further fold is tried
FACTORS = 2.0 ** (np.arange(-64, 161) / 8)  # on a variance; a lattice, so that rounding cannot tell


def amplitude(problem: Problem, held: HoldOut, best: Optimum) -> float:
    """The factor that takes the inverse of the energy to the prior's covariance. Collective.

    By the likelihood, it would be the noise's variance over the smoothing.
    """
    left = problem.layout.noisy_columns * (problem.data.count - best.edf)
    noise = best.trial.misfit / left if left > 0.05 * problem.data.count else best.variance
    shares, pieces = np.zeros(len(FACTORS) + 1), 0
    for squares, variances, weights, count in held.in_gaps(best.prior):
        # As if the noise were widened too. Where it rules, its own tails would otherwise call for
        # a vast factor on the field's small share.
        needed: Floats = squares / (ndtri((1 + COVERED) / 2) ** 2 * noise * (1 + variances))
        shares += np.bincount(np.searchsorted(FACTORS, needed), weights, len(shares))
        if (pieces := pieces + count) >= ENOUGH_PIECES:
            break
    covered = np.cumsum(total(problem.basis.comm, shares))
    step = min(int(np.searchsorted(covered, (COVERED - 1e-9) * covered[-1])), len(FACTORS) - 1)
    return float(FACTORS[step] * noise / best.prior.weight)
