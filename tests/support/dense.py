"""The same problem on the unit square, solved densely with SciPy's B-splines."""

from math import comb

import numpy as np
from scipy.interpolate import BSpline


class Dense:
    """Cubic splines; the energy has a free constant background if it has a `length`."""

    def __init__(self, cells, order, length=None):
        self.line = BSpline(np.arange(-3, cells + 4) / cells, np.eye(cells + 3), 3)
        nodes, weights = np.polynomial.legendre.leggauss(4)
        x = ((np.arange(cells)[:, None] + (nodes + 1) / 2) / cells).ravel()
        w = np.tile(weights, cells) / (2 * cells)
        grams = [self.line(x, k).T @ (w[:, None] * self.line(x, k)) for k in range(4)]

        def seminorm(m):
            return sum(comb(m, k) * np.kron(grams[k], grams[m - k]) for k in range(m + 1))

        self.means = seminorm(0).sum(axis=0)
        self.energy = seminorm(order)
        if length:
            full = sum(
                comb(order, k) * length ** (2 * (k - order)) * seminorm(k) for k in range(order + 1)
            )
            self.proper, pull = full, full.sum(axis=0)
            self.energy = full - np.outer(pull, pull) / pull.sum()

    def rows(self, points, dx=0, dy=0):
        x, y = self.line(points[:, 0], dx), self.line(points[:, 1], dy)
        return (x[:, :, None] * y[:, None, :]).reshape(len(points), -1)

    def covariance(self, rows, smoothing, held=None):
        """The inverse of the normal matrix, on the null space of the rows `held`."""
        return self._inverse(rows, smoothing, held)[: rows.shape[1], : rows.shape[1]]

    def solve(self, rows, data, smoothing, held=None, targets=()):
        rhs = np.concatenate([rows.T @ data, targets])
        return (self._inverse(rows, smoothing, held) @ rhs)[: rows.shape[1]]

    def hat(self, rows, smoothing):
        return rows @ self.covariance(rows, smoothing) @ rows.T

    def gcv(self, rows, data, smoothing):
        rest = np.eye(len(data)) - self.hat(rows, smoothing)
        return np.sum((rest @ data) ** 2) / np.trace(rest) ** 2

    def reml(self, rows, data, smoothing, free):
        """Wahba's generalised maximum likelihood score."""
        rest = np.eye(len(data)) - self.hat(rows, smoothing)
        return np.log(data @ rest @ data) - np.log(np.linalg.eigvalsh(rest)[free:]).mean()

    def _inverse(self, rows, smoothing, held):
        matrix = rows.T @ rows + smoothing * self.energy
        if held is not None:
            matrix = np.block([[matrix, held.T], [held, np.zeros((len(held),) * 2)]])
        return np.linalg.inv(matrix)
