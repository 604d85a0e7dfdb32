"""Where the matrices of one basis are kept: spread over the ranks, or whole on each."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_fit.spaces import Basis, Form
from fem_fit.spaces.cells import cells_of
from fem_fit.support import matrices
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import joined


class Workspace:
    """If `replicated`, each rank gets a copy of all the matrices, and `comm` is its own. Small
    systems solve faster that way.

    Every method is collective on the basis's ranks.
    """

    def __init__(self, basis: Basis, block: int, replicated: bool) -> None:
        self.basis, self._block, self.is_replicated = (
            basis,
            block,
            replicated and basis.comm.size > 1,
        )
        self.comm = MPI.COMM_SELF if self.is_replicated else basis.comm

    def assemble(self, form: Form) -> Mat:
        """The matrix of a form on one scalar function."""
        basis, stiffness = self.basis, getattr(form, "stiffness", None)
        factors = stiffness.at(basis.domain, cells_of(basis)[0]) if stiffness else None
        return self.adopt(basis.assemble(form, factors))

    def adopt(self, matrix: Mat) -> Mat:
        """Take over a matrix that is spread over the ranks."""
        if not self.is_replicated:
            return matrix
        copy = matrices.gathered(self.basis.comm, matrix)
        matrix.destroy()
        return copy

    def matrix(self, rows: sparse.csr_array) -> Mat:
        """From each rank's rows, which act on the unknowns."""
        return self.adopt(
            matrices.from_rows(self.basis.comm, rows, len(self.basis.owned) * self._block)
        )

    def rows(self, owned: np.ndarray) -> np.ndarray:
        """Take over the rows of a vector."""
        return joined(self.basis.comm, owned) if self.is_replicated else owned

    def owned(self, rows: np.ndarray) -> np.ndarray:
        """The basis's own part of a solution."""
        mine = self.basis.owned
        return (
            rows[mine.start * self._block : mine.stop * self._block] if self.is_replicated else rows
        )
