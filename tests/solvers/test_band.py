"""The banded factorisation, against dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fem_fit import SolverError, matrices
from fem_fit.solvers.band import BandSolver, Envelope


def factorised(rows):
    rows = sparse.csr_array(rows)
    matrix = matrices.from_rows(MPI.COMM_SELF, rows, rows.shape[1])
    solver = BandSolver(matrix, Envelope.of(rows))
    try:
        solver.update()
    finally:
        matrix.destroy()
    return solver


def plate(rows, columns, shift):
    lines = [np.diff(np.eye(n), axis=0) for n in (columns, rows)]
    laplacian = sparse.kronsum(*(sparse.csr_array(line.T @ line) for line in lines))
    return laplacian @ laplacian + shift * sparse.eye_array(rows * columns)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("shape", "shift"), [((3, 5), 1), ((12, 40), 1e-2), ((250, 6), 1e-7)])
def test_solves_determinant_and_inverse(shape, shift, shuffled, rng):
    """On the long strip, rounding has many panels in which to grow."""
    order = (rng.permutation if shuffled else np.arange)(np.prod(shape))
    rows = sparse.csr_array(plate(*shape, shift))[order][:, order]
    solver, dense, loads = factorised(rows), rows.toarray(), rng.normal(size=(len(order), 3))
    inverse, found = np.linalg.inv(dense), solver.inverse().tocoo()
    assert_allclose(found.data, inverse[found.row, found.col], atol=1e-6 * inverse.max())
    assert_allclose(solver.solve(loads), inverse @ loads, atol=1e-5 * inverse.max())
    assert solver.log_determinant() == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-5)


def test_separate_pieces_and_an_indefinite_matrix():
    pieces = sparse.block_diag([plate(6, 8, 1), plate(7, 9, 2)])
    assert_allclose(
        factorised(pieces).inverse().diagonal(), np.diag(np.linalg.inv(pieces.toarray()))
    )
    with pytest.raises(SolverError, match="singular"):
        factorised(plate(9, 9, -0.1))
