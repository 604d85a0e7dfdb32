"""Minimisation over whole numbers, which stand for eighths of a decade.

A search that can only land on a lattice makes the same choice whatever rounding the number of
ranks, a shift of the coordinates or a change of units brings.
"""

from collections.abc import Callable
from math import isfinite, log10

STEPS_PER_DECADE = 8
FLAT = 0.01  # scores are like -2 log likelihood: a smaller gain is not worth a step

type Score = Callable[[int], float]


def to_factor(step: float) -> float:
    return 10 ** (step / STEPS_PER_DECADE)


def to_step(factor: float) -> int:
    return round(STEPS_PER_DECADE * log10(factor))


def scan(score: Score, steps: range, stride: int) -> int:
    """The best multiple of `stride`; among near ties, the largest."""
    tried = [step for step in steps if step % stride == 0] or [steps[-1]]
    least = min(map(score, tried))
    return max(step for step in tried if score(step) <= least + FLAT)


def descend(score: Score, steps: range, start: int, stride: int, flat: float = FLAT) -> int:
    """A local minimum near `start`, to within `flat`. `score` should remember its values."""

    def clip(step: int) -> int:
        return min(max(step, steps[0]), steps[-1])

    best = clip(start)
    for direction in (1, -1):
        reach = stride
        while True:
            ahead = clip(best + direction * reach)
            # An infinite score means too little smoothing to judge: the way out is up.
            lost = direction > 0 and ahead != best and not isfinite(score(best))
            if lost or score(ahead) < score(best) - flat * reach / stride:
                best, reach = ahead, reach + stride
            elif reach > stride:
                reach = stride
            else:
                break
    left, right = clip(best - stride), clip(best + stride)
    if left < best < right and isfinite(score(left) + score(right)):
        slopes = [(score(step) - score(best)) / (step - best) for step in (left, right)]
        if slopes[1] - slopes[0] > FLAT / stride:
            share = min(max(-slopes[0] / (slopes[1] - slopes[0]), 0), 1)
            vertex = round((left + best + share * (right - left)) / 2)
            curvature = (slopes[1] - slopes[0]) / (right - left)
            promising = curvature * (vertex - best) ** 2 > (flat - FLAT) / 2
            if promising and score(vertex) < score(best) - (flat - FLAT):
                return vertex
    return best
