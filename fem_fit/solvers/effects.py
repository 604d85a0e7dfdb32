"""Fixed effects by a Schur complement, which keeps their dense columns out of the sparse system.

The system smooths each covariate as if it were data. The effects are then the regression of what
the smoothing leaves of the data on what it leaves of the covariates (Green and Silverman).
"""

from dataclasses import dataclass

import numpy as np

from fem_fit.arrays import Floats


@dataclass(frozen=True)
class Regression:
    """The effects, in a system that is solved for the data's columns and then for those of X."""

    estimates: Floats  # (column of X, column of the data)
    root: Floats  # root @ root.T is their covariance, over the noise's variance
    log_determinant: float

    @classmethod
    def of(cls, left: Floats, sizes: Floats) -> "Regression":
        """From X'W times what smoothing has `left` of [z X], and the diagonal of X'WX.

        An effect that the data do not determine, as in a fold that lacks a level, is 0.
        """
        columns = left.shape[1] - len(left)
        schur = (left[:, columns:] + left[:, columns:].T) / 2
        scales = np.sqrt(np.maximum(sizes + np.abs(np.diag(schur)), 1e-150))
        values, vectors = np.linalg.eigh(schur / np.outer(scales, scales))
        known, values = values > 1e-12, np.maximum(values, 1e-12)
        root = known * vectors / np.sqrt(values) / scales[:, None]
        return cls(root @ root.T @ left[:, :columns], root, float(np.log(values * scales**2).sum()))

    def of_data(self, solved: Floats) -> Floats:
        """From something linear in the right-hand sides, that for the data less the effects."""
        columns = self.estimates.shape[1]
        return solved[:, :columns] - solved[:, columns:] @ self.estimates

    def spread(self, solved: Floats) -> Floats:
        """What the effects' uncertainty adds to its covariance is spread @ spread.T."""
        return solved[:, self.estimates.shape[1] :] @ self.root
