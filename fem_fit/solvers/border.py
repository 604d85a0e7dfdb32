"""The few unknowns whose columns are dense, eliminated by a Schur complement.

They are a free level, the cosines of a broad field, the effects of covariates, and what all the
frames of a series share. The large system smooths each of their columns as if it were data. They
are then the regression of what that leaves of the data on what it leaves of the columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from fem_fit.support.arrays import Floats

UNSEEN = 1e-12  # of a column's size: what is left of it below this is rounding


@dataclass(frozen=True)
class Border:
    """Of a system that is solved for the data's columns, and then for those of the border."""

    estimates: Floats  # (unknown, column of the data)
    root: Floats  # root @ root.T is their covariance, over the noise's variance
    log_determinant: float

    @classmethod
    def of(cls, left: Floats, sizes: Floats, starts: Sequence[int] = ()) -> Self:
        """From each unknown's equation, with the data's columns first and the Schur complement
        after them; and from the `sizes` of its diagonal before any smoothing.

        The runs of unknowns between the `starts` are eliminated in turn, so the first columns of
        the root belong to the first run alone. An unknown that the data do not determine, such as
        the effect of a level that a fold lacks, is 0.
        """
        count = len(left)
        loads, schur = np.hsplit(left, [left.shape[1] - count])
        root, determinant = np.zeros((count, count)), 0.0
        for run in (slice(*ends) for ends in pairwise([0, *starts, count])):
            shared = root.T @ schur[:, run]
            own = schur[run, run] - shared.T @ shared
            scales = np.sqrt(np.maximum(sizes[run] + np.abs(np.diag(own)), 1e-150))
            values, vectors = np.linalg.eigh((own + own.T) / 2 / np.outer(scales, scales))
            known, values = np.abs(values) > UNSEEN, np.maximum(np.abs(values), UNSEEN)
            root[run, run] = known * vectors / np.sqrt(values) / scales[:, None]
            root[:, run] -= root @ shared @ root[run, run]
            determinant += float(np.log(values * scales**2).sum())
        return cls(root @ (root.T @ loads), root, determinant)

    def of_data(self, solved: Floats) -> Floats:
        """From something linear in the right-hand sides, that for the data less the border."""
        columns = self.estimates.shape[1]
        return solved[:, :columns] - solved[:, columns:] @ self.estimates

    def spread(self, solved: Floats) -> Floats:
        """Its error is spread @ e if that of the border is root @ e."""
        return -solved[:, self.estimates.shape[1] :] @ self.root
