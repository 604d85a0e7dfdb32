"""The bounds of a field as rows over its coefficients."""

import numpy as np
from scipy import sparse

from fem_fit.observations.region_block import RegionBlock
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import joined, total
from fem_fit.system.problem import Problem


def bounded_rows(problem: Problem) -> tuple[Mat, Floats]:
    """A new matrix, and the lower and upper limit (2, rows, 1) of each of this rank's rows.

    Collective on the basis's ranks.
    """
    basis, workspace = problem.basis, problem.workspace
    bounds = problem.model.bounds - problem.model.dataset.offset[0]
    ones = joined(problem.comm, problem.penalties.null_space.ones[:, 0])
    fixed, levels = _fixed(problem, bounds, ones)
    hull = basis.hull()
    hull = hull[abs(hull) @ ~fixed > 0]
    own = np.flatnonzero(fixed[basis.owned.start : basis.owned.stop]) + basis.owned.start
    rows = sparse.vstack([hull, sparse.eye_array(basis.size, format="csr")[own]], format="csr")
    limits = np.vstack([np.tile(bounds, (hull.shape[0], 1)), np.tile(levels[own, None], 2)])
    return workspace.matrix(rows), workspace.rows(limits).T[:, :, None]


def _fixed(problem: Problem, bounds: Floats, ones: Floats) -> tuple[np.ndarray, Floats]:
    """The coefficients that exact data at a bound settle, and their values.

    A total of 0 under a bound of 0 empties every cell that its region touches. Left to the
    iteration, a cell that it barely touches would need a multiplier without limit.
    """
    counts = np.zeros((2, problem.size))
    if held := problem.constraints:
        rows, blocks = matrices.to_rows(held.matrix), problem.model.dataset.blocks
        plain = [i for i, b in enumerate(blocks) if isinstance(b, RegionBlock) and not b.weight]
        averages = np.isin(problem.labels[:, 0], plain) | ((rows < -1e-14).sum(axis=1) == 0)
        averages &= (held.variances == 0) & (rows @ ones > 1e-9)
        for count, bound in zip(counts, bounds, strict=True):
            if np.isfinite(bound):
                at = np.isclose(held.targets[:, 0], bound * (rows @ ones), rtol=1e-12, atol=0)
                count += (abs(rows[averages & at]) > 1e-15).sum(axis=0)
    low, high = total(problem.comm, counts) > 0
    return low | high, np.select([low, high], bounds) * ones
