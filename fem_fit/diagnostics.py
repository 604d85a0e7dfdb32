"""What a user should be told about a fit before relying on it."""

import numpy as np
from scipy.spatial import KDTree

from fem_fit.arrays import Floats
from fem_fit.errors import warn
from fem_fit.estimate import Estimate
from fem_fit.observations import Dataset
from fem_fit.parallel import joined

CHECKED_ROWS = 50_000
CORRELATED = 0.15  # independent errors leave neighbouring residuals at or below 0


def warn_of_dropped_rows(dataset: Dataset) -> None:
    """Say how many rows were left out, and why."""
    given = dataset.used + dataset.missing + dataset.outside
    if dataset.missing:
        warn(f"Dropped {dataset.missing} of {given} points: they have missing numbers.")
    if dataset.outside:
        warn(f"Dropped {dataset.outside} of {given} points: they are outside the domain.")


def warn_of_weak_fit(estimate: Estimate, residuals: list[Floats]) -> None:
    """Check the mesh, and the assumption of independent errors of one size. Collective."""
    dataset = estimate.dataset
    if estimate.limited and estimate.searched:
        warn(
            f"The mesh limits this fit: the data hold finer detail than {estimate.space} can "
            "show. Give more cells, or fit a smaller region."
        )
    sizes = []
    for observation, residual in zip(dataset.observations, residuals, strict=True):
        sample, rows = observation.sample, CHECKED_ROWS
        if sample.exact:
            continue
        width = int(np.prod(observation.data_shape))
        table = np.column_stack([sample.points[:rows], residual[:rows].reshape(-1, width)])
        table = joined(dataset.comm, table)[:rows] if dataset.distributed else table
        table = table[np.isfinite(table).all(axis=1)]
        points, errors = np.hsplit(table, [dataset.domain.dim])
        if len(errors) >= 10 and not observation.has_sigma:
            sizes.append(np.sqrt(np.mean(errors**2)))
        if estimate.choice.criterion in ("gcv", "reml") and estimate.noisy:
            _check_independence(points, errors)
    if len(sizes) > 1 and estimate.noisy and max(sizes) > 10 * min(sizes):
        warn(
            f"The observations have no sigma, so they count equally, but their residuals are "
            f"{min(sizes):.2g} and {max(sizes):.2g}. Give each its sigma."
        )


def _check_independence(points: Floats, residuals: Floats) -> None:
    # Rows that repeat a position are often copies, which say nothing about the errors.
    points, first = np.unique(points, axis=0, return_index=True)
    if len(points) < 100:
        return
    signs = np.sign(residuals[first])
    nearest = KDTree(points).query(points, k=[2])[1][:, 0]
    # For normal errors, this turns the agreement of signs into their correlation.
    correlation = np.sin(np.pi / 2 * np.mean(signs * signs[nearest]))
    if correlation > max(CORRELATED, 6 / np.sqrt(len(points))):
        warn(
            f"Neighbouring residuals are correlated ({correlation:.2f}), as errors along tracks "
            "are, so the fit may follow the noise and its std may be too small. Choose the "
            'smoothing by cross-validation: groups=labels or groups="blocks" (--groups, --blocks).'
        )
