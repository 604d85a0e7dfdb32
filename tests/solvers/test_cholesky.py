"""The multifrontal factor, against dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from fem_fit.solvers.cholesky import Cholesky
from fem_fit.solvers.factor import Factors


def plate(rows, columns, shift):
    lines = [np.diff(np.eye(n), axis=0) for n in (columns, rows)]
    laplacian = sparse.kronsum(*(sparse.csr_array(line.T @ line) for line in lines))
    matrix = sparse.csr_array(laplacian @ laplacian + shift * sparse.eye_array(rows * columns))
    return matrix, np.indices((rows, columns), float).reshape(2, -1).T


def factorised(matrix, positions, comm=MPI.COMM_SELF):
    matrix.sort_indices()
    factors = Factors(comm, lambda: positions)
    return factors.lend(factors.dissection(matrix), matrix.data)


def check(matrix, positions, comm=MPI.COMM_SELF):
    factor, dense = factorised(matrix, positions, comm), matrix.toarray()
    inverse, found = np.linalg.inv(dense), factor.inverse().tocoo()
    assert_allclose(found.data, inverse[found.row, found.col], atol=1e-6 * inverse.max())
    for count in (1, 3):
        loads = np.random.default_rng(0).normal(size=(len(dense), count))
        assert_allclose(factor.solve(loads), inverse @ loads, atol=1e-5 * inverse.max())
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-5)
    root = factor.root_times(np.eye(len(dense)))
    assert_allclose(root @ root.T, dense, atol=1e-9)


def pieces():
    """No unknown separates them, so the first front is empty."""
    (left, here), (right, there) = plate(9, 12, 1), plate(12, 9, 2)
    return sparse.block_diag([left, right], format="csr"), np.r_[here, there + 100]


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(("shape", "shift"), [((3, 5), 1), ((22, 30), 1e-2), ((200, 6), 1e-7)])
def test_solves_determinant_inverse_and_root(shape, shift, shuffled, rng):
    """On the long strip, rounding has many fronts in which to grow."""
    order = (rng.permutation if shuffled else np.arange)(np.prod(shape))
    matrix, positions = plate(*shape, shift)
    check(matrix[order][:, order], positions[order])


def test_positions_only_guide_the_order(rng):
    matrix, positions = plate(15, 20, 0.1)
    for misleading in (0 * positions, positions + rng.normal(0, 2, positions.shape)):
        check(matrix, misleading)


def test_separate_pieces_and_an_indefinite_matrix():
    check(*pieces())
    assert factorised(*plate(15, 15, -0.1)) is None


def test_a_returned_factor_is_made_again_only_for_other_entries(monkeypatch):
    (matrix, positions), calls, factorise = plate(12, 12, 1), [], Cholesky.factorise
    matrix.sort_indices()
    monkeypatch.setattr(Cholesky, "factorise", lambda *given: calls.append(factorise(*given)))
    factors = Factors(MPI.COMM_SELF, lambda: positions)
    for scale, count in ((1, 1), (1, 1), (2, 2)):
        factor = factors.lend(factors.dissection(matrix), scale * matrix.data)
        expected = np.linalg.slogdet(scale * matrix.toarray())[1]
        assert (len(calls), factor.log_determinant) == (count, pytest.approx(expected))
        factors.take_back(factor)


def test_five_ranks_share_four_branches():
    from helpers import mpirun  # which the ranks, who run this file, could not find

    done = mpirun(5, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    for case in (plate(3, 5, 1), plate(22, 30, 1e-2), pieces()):
        check(*case, MPI.COMM_WORLD)
    assert factorised(*plate(20, 20, -0.1), MPI.COMM_WORLD) is None
