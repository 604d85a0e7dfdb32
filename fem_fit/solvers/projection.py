"""Independent constraints that make Bc the weighted least-squares fit to given targets.

The normal equations B'WB c = B'Wg always have a solution, but most of them repeat others, and a
saddle-point system needs independent ones. They are few, so one rank picks them.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from fem_fit.solvers.inputs import Constraints
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import Comm, joined, on_root, share

SHIFT = 1e-13  # of a unit diagonal: above rounding, and below the pivot of any independent row


def projection_constraints(
    comm: Comm,
    rows: Mat,
    targets: Floats,
    weights: Floats,
    exact: sparse.csr_array,
    exact_targets: Floats,
) -> Constraints:
    """Where the constraints settle a row of `exact`, the fit is made to meet it. Collective."""
    roots = np.sqrt(weights)[:, None]
    whole = matrices.joined_rows(comm, sparse.csr_array(roots * matrices.to_rows(rows)))
    goals = joined(comm, roots * targets)
    matrix, held = on_root(comm, lambda: _independent(whole, goals, exact, exact_targets))
    mine = share(comm, len(held))
    constraints = matrices.from_rows(comm, matrix[mine], rows.getLocalSize()[1])
    zeros = np.zeros(len(held[mine]))
    return Constraints(constraints, held[mine], zeros, zeros.astype(bool))


def _independent(
    rows: sparse.csr_array, targets: Floats, exact: sparse.csr_array, exact_targets: Floats
) -> tuple[sparse.csr_array, Floats]:
    """The chosen normal equations at unit length, and their right-hand sides."""
    # A basis function that vanishes on the boundary is left there with a trace of rounding.
    sizes = abs(rows).max(axis=1).toarray().repeat(np.diff(rows.indptr))
    rows.data[np.abs(rows.data) < 1e-11 * sizes] = 0
    rows.eliminate_zeros()
    gram, loads = sparse.csr_array(rows.T @ rows), rows.T @ targets
    chosen = _basis_of(gram)
    equations, loads = gram[chosen], loads[chosen]
    exact_targets, exact = (
        a[abs(exact) @ (gram.diagonal() == 0) < 1e-9] for a in (exact_targets, exact)
    )
    if len(exact_targets):
        crossing = exact[:, chosen].toarray()
        combinations = _factorised(equations[:, chosen]).solve(crossing.T).T
        settled = np.abs(combinations @ equations - exact.toarray()).max(axis=1) < 1e-7
        combinations, crossing = combinations[settled], crossing[settled]
        misses = exact_targets[settled] - combinations @ loads
        loads = loads + crossing.T @ np.linalg.lstsq(combinations @ crossing.T, misses, 1e-11)[0]
    lengths = np.sqrt(equations.power(2).sum(axis=1))[:, None]
    return sparse.csr_array(equations / lengths), loads / lengths


def _basis_of(gram: sparse.csr_array) -> Ints:
    """Independent rows that span all those of a positive semidefinite matrix.

    With a shift on the diagonal, the pivot of a row that repeats earlier ones is in proportion to
    the shift, while that of any other row hardly changes.
    """
    touched = np.flatnonzero(gram.diagonal())
    scales = sparse.diags_array(gram.diagonal()[touched] ** -0.5)
    unit, identity = scales @ gram[touched][:, touched] @ scales, sparse.eye_array(len(touched))
    factors = (_factorised(unit + shift * identity) for shift in (SHIFT, 100 * SHIFT))
    small, large = (factor.U.diagonal()[factor.perm_c] for factor in factors)
    return touched[large < 10 * small]


def _factorised(matrix: sparse.sparray) -> SuperLU:
    """In a symmetric order, with pivots on the diagonal."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
