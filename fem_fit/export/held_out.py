"""What the report shows of predicting each datum from the others."""

import numpy as np

from fem_fit.export.data import MOST_POINTS
from fem_fit.inference.left_out import has_left_out, leave_one_out
from fem_fit.inference.posterior import Posterior
from fem_fit.io.shapes import HeldOut
from fem_fit.observations import PointObservation
from fem_fit.support.parallel import gathered

MOST_SOLVED = 3e8  # exact data and totals times unknowns, as each of them costs a solve


def held_out(posterior: Posterior) -> HeldOut | None:
    """Of the first observation at points, on rank 0; thinned if it is very large. Collective."""
    dataset = posterior.dataset
    number = next(
        (i for i, o in enumerate(dataset.observations) if isinstance(o, PointObservation)), None
    )
    solves = posterior.model.equations(exact=True) + dataset.count - dataset.used
    if (
        number is None
        or not has_left_out(posterior)
        or solves * posterior.field.unknowns > MOST_SOLVED
    ):
        return None
    found, observation = leave_one_out(posterior), dataset.observations[number]
    assert isinstance(observation, PointObservation)
    rows = np.column_stack(
        [
            each.ravel()
            for each in (observation.block.data, found.residuals[number], found.scores[number])
        ]
    )
    rows = rows[np.isfinite(rows).all(axis=1)][:: dataset.used // MOST_POINTS + 1]
    measured, residuals, scores = gathered(dataset.holders, rows).T
    return HeldOut(measured, measured - residuals, scores) if len(scores) else None
