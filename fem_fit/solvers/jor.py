"""Dyn and Ferguson's generalised JOR (their section 5).

It splits [[A, E], [E', 0]] into [[B, E], [E', 0]], with a diagonal B, and the rest. So it is
Richardson's iteration with that preconditioner, and every iterate keeps the totals.
"""

from scipy import sparse

from fem_fit.support.matrices import Mat, from_rows, to_rows
from fem_fit.support.parallel import Comm

OMEGA = 0.9


def jor_diagonal(comm: Comm, hessian: Mat) -> Mat:
    """B. For the paper's linear elements, half a row's absolute sum is the diagonal itself; for
    any others it still makes 2B - A positive, and so the iteration converge.
    """
    rows = to_rows(hessian)
    entries, start = abs(rows).sum(axis=1) / (2 * OMEGA), hessian.getOwnershipRange()[0]
    return from_rows(
        comm, sparse.diags_array(entries, offsets=start, shape=rows.shape), len(entries)
    )
