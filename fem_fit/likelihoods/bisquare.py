"""Tukey's bisquare loss, which gives gross outliers no weight."""

import numpy as np
from scipy import special

from fem_fit.likelihoods.likelihood import Fitted, Likelihood, Working
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm, joined

# In standard deviations. The first two keep 95% of least squares' efficiency on clean data.
HUBER, BISQUARE, OUTLIER = 1.345, 4.685, 3.5
MAD_TO_SD = 1.4826  # for normal errors


class Bisquare(Likelihood):
    """The first stage uses Huber's loss, which has only one minimum and so gives a safe start."""

    stages = (6, 4, 25)

    def working(self, fitted: Fitted, stage: int) -> Working:
        scores = _deviates(fitted)
        huber = HUBER / np.maximum(scores, HUBER)
        bisquare = (1 - np.minimum(scores / BISQUARE, 1) ** 2) ** 2
        return Working(fitted.data, bisquare if stage else huber, scores > OUTLIER)


def _deviates(fitted: Fitted) -> Floats:
    """How far each point is from what the others predict, as a normal deviate.

    Plain residuals would not do: a flexible fit bends to an outlier and hides it.
    """
    roots, variances = np.sqrt(fitted.weights), fitted.loo_variances
    left_out = fitted.residuals * roots * (1 + fitted.last.factors[:, None, None] * variances)
    deviations = np.abs(left_out) / np.sqrt(1 + variances)
    rounding = 1e-6 * _median(fitted.comm, np.abs(fitted.data) * roots) + 1e-150
    scale = np.maximum(MAD_TO_SD * _median(fitted.comm, deviations), rounding)
    # A vector is judged whole: its chi-square becomes the equally improbable deviate.
    squares = np.sum((deviations / scale) ** 2, axis=(1, 2))
    tail = special.chdtrc(scale.size, squares)
    return np.where(tail > 1e-300, -special.ndtri(tail / 2), np.sqrt(squares))


def _median(comm: Comm, rows: Floats) -> Floats:
    rows = joined(comm, rows)
    return np.median(rows, axis=0) if len(rows) else np.ones(rows.shape[1:])
