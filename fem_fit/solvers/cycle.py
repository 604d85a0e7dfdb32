"""One V-cycle of PETSc's multigrid, with Galerkin coarse levels, as a preconditioner."""

from collections.abc import Sequence
from contextlib import ExitStack, closing

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_fit.solvers.ksp import LinearSolver, Options
from fem_fit.spaces.coarsening import Coarsening
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import Comm, largest, offsets

OPTIONS = {
    "ksp_type": "preonly",
    "pc_type": "mg",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_mat_mumps_icntl_13": 1,
    "mg_coarse_mat_mumps_icntl_14": 100,
}
SOFTNESS = 4.0  # of a level, beside what its diagonal alone says; from 1 to 16 will do
DEPENDENCE = 1e-10  # on the coarsest unit diagonal, as splines that hold few nodes repeat others
REPEATS = 1e-10  # on the unit diagonal of the multipliers' block, as exact data may repeat


class Cycle:
    """For [[H, C'], [C, -V]], or for H alone. `hessian` has a unit diagonal. All is collective.

    The two fields are split. With S = V + the sum of C C' over the levels that are smoothed, the
    multipliers get the inverse of S, and the field a cycle for H + C' inv(S) C. Only the coarsest
    level feels that second term, and there it stays sparse as a border. So H may be singular, and
    neither the number of constraints nor their widths slow the iteration.
    """

    def __init__(
        self,
        comm: Comm,
        hessian: Mat,
        scales: Floats,
        pattern: Mat,
        coarsening: Coarsening,
        held: tuple[Mat, Floats] | None,
        options: Options,
    ) -> None:
        """`scales` gave `hessian` its diagonal, and `pattern` links the unknowns of each cell.
        `held` has C, for the scaled unknowns, and the diagonal of V.
        """
        self._comm, self._count = comm, len(scales)
        self._schur: LinearSolver | None = None
        self._stiff: tuple[LinearSolver, Mat] | None = None
        with ExitStack() as self._stack:
            levels, matrix = list[tuple[Mat, Mat]](), hessian
            # A level with fewer unknowns than constraints would fill S.
            while not (levels and held and matrix.getSize()[0] < 4 * held[0].getSize()[0]):
                if not (prolongation := coarsening(len(levels), matrix if levels else pattern)):
                    break
                matrices.scale(scaled := self._own(prolongation.copy()), rows=1 / scales)
                matrix = self._own(matrices.galerkin(matrix, scaled))
                matrices.scale(scaled, columns=(scales := equilibrate(matrix)))
                levels.insert(0, (matrix, scaled))
            matrix.shift(DEPENDENCE * (not coarsening.is_grid))
            if held:
                levels[0] = self._bordered(levels, *held)
            if largest(comm, stiff := np.array(coarsening.stiff, ndmin=1)):
                self._rows = np.flatnonzero(stiff)
                self._stiff = self._factorised_part(hessian)
            self.solver = self._solver(hessian, OPTIONS | dict(options), levels)
            self._stack = self._stack.pop_all()

    def __call__(self, residual: Floats) -> Floats:
        """This rank's rows of the field, and then of the multipliers."""
        field = self._field(residual[: self._count])
        if not self._schur:
            return field
        return np.vstack([field, self._schur.solve(residual[self._count :])])

    def close(self) -> None:
        self._stack.close()

    def _field(self, residual: Floats) -> Floats:
        """The stiff unknowns are solved for exactly, before the cycle and after it."""
        if not self._stiff:
            return self.solver.solve(residual)
        (exact, coupling), rows = self._stiff, self._rows
        first = exact.solve(residual[rows])
        result = self.solver.solve(residual - matrices.apply(coupling, first, transposed=True))
        result[rows] += exact.solve(residual[rows] - matrices.apply(coupling, result))
        return result

    def _factorised_part(self, hessian: Mat) -> tuple[LinearSolver, Mat]:
        """A solver for the stiff unknowns alone, and their whole rows."""
        first, count = hessian.getOwnershipRange()[0], self._count
        some, every = (
            self._own(PETSc.IS().createGeneral((first + each).astype(PETSc.IntType), self._comm))
            for each in (self._rows, np.arange(count))
        )
        block, rows = (self._own(hessian.createSubMatrix(some, each)) for each in (some, every))
        return self._solver(block), rows

    def _bordered(
        self, levels: list[tuple[Mat, Mat]], rows: Mat, variances: Floats
    ) -> tuple[Mat, Mat]:
        """The coarsest level, with multipliers that its prolongation drops."""
        comm, (matrix, last) = self._comm, levels[0]
        schur = self._own(matrices.from_diagonal(comm, variances))
        for _, prolongation in reversed(levels):
            transpose = rows.transpose(PETSc.Mat())
            schur.axpy(SOFTNESS, term := matrices.product(rows, transpose))
            rows = self._own(matrices.product(rows, prolongation))
            transpose.destroy()
            term.destroy()
        sizes = matrices.diagonal(schur)
        matrices.add_diagonal(schur, REPEATS * sizes)
        self._schur = self._solver(schur)
        corner = self._own(schur.copy())
        matrices.scale(corner, -(sizes**-0.5), sizes**-0.5)
        matrices.scale(rows, rows=sizes**-0.5)
        bordered = self._own(matrices.bordered(matrix, rows, corner))
        bordered.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        count = matrix.getLocalSize()[0]
        starts = offsets(comm, count + len(sizes))
        kept = sparse.eye_array(count, starts[-1], k=starts[comm.rank])
        drop = self._own(matrices.from_rows(comm, kept, count + len(sizes)))
        return bordered, self._own(matrices.product(last, drop))

    def _solver(
        self, matrix: Mat, options: Options | None = None, levels: Sequence[tuple[Mat, Mat]] = ()
    ) -> LinearSolver:
        solver = LinearSolver(matrix, True, options, levels=levels)
        self._stack.enter_context(closing(solver)).update()
        return solver

    def _own[T: PETSc.Object](self, made: T) -> T:
        self._stack.callback(made.destroy)
        return made


def equilibrate(matrix: Mat) -> Floats:
    """Scale `matrix` from both sides to a unit diagonal, and return the factors.

    A smoother that meets a negative pivot shifts the whole diagonal by one amount, which would
    swamp the rows that have no data unless all are of one size.
    """
    scales = matrices.diagonal(matrix) ** -0.5
    matrices.scale(matrix, scales, scales)
    matrix.setOption(matrix.Option.SPD, True)
    return scales
