"""A few values whose sigma is far smaller than that of the rest. Every function is collective."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from fem_fit.observations.point_block import PointBlock
from fem_fit.support.parallel import Comm, total

FEW = 0.1  # of the values
# Times the usual weight. A value so heavy is already met to eight digits, and one that is heavier
# only drowns the others in rounding.
HEAVIEST = 1e8
EXPONENTS = np.arange(-1100, 1100)  # of 2, for all floats


def with_sigma_floor(comm: Comm, blocks: list[PointBlock]) -> tuple[list[PointBlock], int]:
    """With each sigma that stands for zero raised to what rounding allows, and their number."""
    ceiling, result, raised = HEAVIEST * _usual_weight(comm, blocks), [], 0
    for block in blocks:
        if _is_noisy_value(block) and (block.distinct_weights > ceiling).any():
            raised += int((block.weights > ceiling).any(axis=(1, 2)).sum())
            block = replace(block, weights=np.minimum(block.weights, ceiling))
        result.append(block)
    return result, comm.allreduce(raised)


def dominance(comm: Comm, blocks: list[PointBlock]) -> float:
    """By how many times a few values inflate the sum of all weights. It is mostly 1."""
    ceiling = 1e3 * _usual_weight(comm, blocks)
    weights = [block.weights for block in blocks if _is_noisy_value(block)]
    whole, excess = total(
        comm,
        [sum(w.sum() for w in weights), sum((w[w > ceiling] - ceiling).sum() for w in weights)],
    )
    return float(whole / (whole - excess)) if excess else 1.0


def _is_noisy_value(block: PointBlock) -> bool:
    return not block.exact and not block.derivative


def _usual_weight(comm: Comm, blocks: list[PointBlock]) -> float:
    """The power of 2 that only a few weights reach, and so the same on any number of ranks."""
    counts, size = np.zeros(len(EXPONENTS)), 0.0
    for block in filter(len, filter(_is_noisy_value, blocks)):
        weights = np.minimum(block.distinct_weights, 1e300).ravel()
        found = np.bincount(np.frexp(weights)[1] - EXPONENTS[0], minlength=len(counts))
        counts += found * len(block) / len(weights)
        size = max(size, block.data.max(), -block.data.min())
    shares = np.cumsum(total(comm, counts))
    if not shares[-1]:
        return np.inf
    usual = 2.0 ** int(EXPONENTS[np.searchsorted(shares, (1 - FEW) * shares[-1])])
    # Where most sigmas stand for infinity, to mask their rows, the rest do not stand for zero.
    size = float(total(comm, size, MPI.MAX))
    return max(usual, (100 * size) ** -2) if size > 1e-100 else usual
