"""Conjugate gradients with geometric multigrid, and the direct solver where that stalls."""

import logging
from collections.abc import Sequence

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.errors import SolverError
from fem_fit.matrices import Mat
from fem_fit.parallel import Comm, largest
from fem_fit.solvers.inputs import Constraints
from fem_fit.solvers.ksp import LinearSolver, Options
from fem_fit.solvers.saddle import SaddlePoint

TOLERANCE = 1e-9
OPTIONS = {
    "pc_type": "mg",
    "ksp_rtol": TOLERANCE,
    "ksp_max_it": 60,  # sparse data with little smoothing can take hundreds
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "cholesky",
    "mg_coarse_pc_factor_mat_solver_type": "mumps",
    "mg_coarse_mat_mumps_icntl_13": 1,
}
ICC = {
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_sub_pc_factor_shift_type": "positive_definite",
}
ICC_UP_TO = 300_000  # unknowns
PENALTY = 30.0  # on exact data, as a multiple of the diagonal; each round gains about this factor

logger = logging.getLogger(__name__)


class Multigrid(SaddlePoint):
    """Exact data are held by an augmented Lagrangian, whose systems are positive definite."""

    def __init__(
        self,
        comm: Comm,
        constraints: Constraints | None,
        options: Options | None,
        prolongations: Sequence[Mat],
    ) -> None:
        super().__init__(comm, constraints, options)
        self._prolongations, self._stalled = prolongations, False

    def factorise(self, gram: Mat | None, smoothing: float, energy: Mat, typical: float) -> None:
        assert gram
        self._arguments = gram, smoothing, energy, typical
        if self._stalled:
            return super().factorise(*self._arguments)
        self.close()
        self._owned = [hessian := matrices.like(gram)]
        gram.copy(hessian, hessian.Structure.SAME)
        matrices.add_scaled(hessian, smoothing, energy)
        if held := self._constraints:
            diagonal = matrices.diagonal(hessian)
            self._weights = (
                PENALTY * matrices.row_stiffness(self._comm, held.matrix, diagonal)[:, None]
            )
            matrices.add_gram(hessian, held.matrix, self._weights[:, 0])
        # A smoother that meets a negative pivot shifts the whole diagonal by one amount, which
        # would swamp the rows that have no data unless all are of one size.
        self._scales = scales = _equilibrate(hessian)
        levels: list[tuple[Mat, Mat]] = []
        for prolongation in reversed(self._prolongations):
            scaled = prolongation.copy()
            matrices.scale(scaled, rows=1 / scales)
            coarse = hessian.ptap(scaled)
            matrices.scale(scaled, columns=(scales := _equilibrate(coarse)))
            self._owned += [scaled, coarse]
            levels.insert(0, (hessian := coarse, scaled))
        # SOR needs no memory, and unlike ICC is not slowed by rows without data.
        lean = gram.getSize()[0] > ICC_UP_TO or largest(self._comm, matrices.diagonal(gram) == 0)
        options = OPTIONS | ({} if lean else ICC) | dict(self._options or {})
        try:
            self.solver = LinearSolver(self._owned[0], True, options, levels=levels)
        except Exception:
            self._destroy_matrices()
            raise
        self.solver.update()

    def solve(self, rhs: Floats, targets: Floats, tolerance: float = 0.0) -> Floats:
        if not self._stalled:
            try:
                return self._iterate(rhs, targets, tolerance)
            except SolverError:
                logger.info("multigrid stalled; factorising instead")
                self.close()
                self._stalled, self._options = True, None
                self.factorise(*self._arguments)
        return super().solve(rhs, targets)

    def log_determinant(self) -> float:
        return super().log_determinant() if self._stalled else np.nan

    def _solved(self, rhs: Floats, tolerance: float) -> Floats:
        rhs = self._scales[:, None] * rhs
        result = self.solver.solve(rhs, tolerance)
        # PETSc judges by the preconditioned residual, which a broken smoother can make small.
        misses = matrices.apply(self._owned[0], result) - rhs
        allowed = max(1e3 * tolerance, 1e-6) * largest(self._comm, rhs)
        # Under heavy smoothing the load is tiny beside the terms that cancel to give it.
        allowed += max(tolerance, TOLERANCE) * largest(self._comm, result)
        if not largest(self._comm, misses) <= allowed < np.inf:
            raise SolverError("Multigrid stopped short of the solution.")
        return self._scales[:, None] * result

    def _iterate(self, rhs: Floats, targets: Floats, tolerance: float) -> Floats:
        self.multipliers = np.zeros_like(targets)
        if not (held := self._constraints):
            return self._solved(rhs, tolerance)
        result, earlier = np.zeros_like(rhs), np.zeros_like(rhs)
        for round_ in range(20):
            load = rhs + matrices.apply(
                held.matrix, self._weights * targets - self.multipliers, True
            )
            result += self._solved(load - earlier, max(tolerance, 1e-6 * (round_ > 0)))
            misses, earlier = matrices.apply(held.matrix, result) - targets, load
            self.multipliers += self._weights * misses
            if largest(self._comm, misses) <= max(tolerance, 1e-11) * largest(self._comm, result):
                return result
        raise SolverError("The exact data lie too close together for multigrid.")


def _equilibrate(matrix: Mat) -> Floats:
    """Scale `matrix` from both sides to a unit diagonal, and return the factors."""
    scales = matrices.diagonal(matrix) ** -0.5
    matrices.scale(matrix, scales, scales)
    matrix.setOption(matrix.Option.SPD, True)
    return scales
