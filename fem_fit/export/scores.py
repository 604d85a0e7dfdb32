"""The criterion that chose the smoothing, traced around its choice."""

import numpy as np

from fem_fit.backends.problem import Problem
from fem_fit.inference.estimate import Estimate
from fem_fit.inference.selection import open_curve
from fem_fit.io import ScoreCurve
from fem_fit.spaces import ElementField

_LABELS = {"reml": "REML", "gcv": "GCV", "cv": "cross-validation of groups"}


def selection_curve(estimate: Estimate) -> ScoreCurve:
    """Three decades either side; REML's curve if the smoothing was given. Collective."""
    energy, criterion = estimate.choice.energy, estimate.choice.criterion or "reml"
    if not isinstance(estimate.field, ElementField):
        return ScoreCurve("not traced for Meshless", np.empty(0), np.empty(0), estimate.solved_with)
    with Problem(estimate.dataset, estimate.basis) as problem:
        problem.prepare(energy)
        with open_curve(problem, energy) as curve:
            decades = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])
            tried = [
                s for s in estimate.solved_with * 10.0**decades if curve.step(s) in curve.steps
            ]
            scores = [curve.score(criterion, smoothing) for smoothing in tried]
    return ScoreCurve(_LABELS[criterion], np.array(tried), np.array(scores), estimate.solved_with)
