"""The criterion that chose the smoothing, traced around its choice."""

from typing import Any

import numpy as np

from fem_fit.inference.posterior import Posterior
from fem_fit.inference.selection.smoothing import scoring
from fem_fit.io import ScoreCurve
from fem_fit.spaces import ElementField
from fem_fit.system.problem import Problem

_LABELS = {"reml": "REML", "gcv": "GCV", "cv": "cross-validation of groups"}


def selection_curve(posterior: Posterior) -> ScoreCurve:
    """Three decades either side; REML's curve if the smoothing was given. Collective."""
    model, chosen = posterior.model, posterior.smoothing
    criterion: Any = posterior.criterion or "reml"
    if not isinstance(posterior.field, ElementField):
        return ScoreCurve("not traced for Meshless", np.empty(0), np.empty(0), chosen)
    if model.dataset.timeline or model.energy.is_law:
        return ScoreCurve("not traced for a series or a law", np.empty(0), np.empty(0), chosen)
    with (
        Problem(model, posterior.field.basis) as problem,
        scoring(problem, posterior.solved.prior, criterion) as (trials, score),
    ):
        decades = np.array([-3, -2, -1, -0.5, 0, 0.5, 1, 2, 3])
        tried = [s for s in chosen * 10.0**decades if trials.step(s) in trials.steps]
        scores = [score(smoothing) for smoothing in tried]
    return ScoreCurve(_LABELS[criterion], np.array(tried), np.array(scores), chosen)
