"""Krylov iterations with multigrid, and the direct solver where they stall."""

import logging
from contextlib import ExitStack, closing

import numpy as np

from fem_fit.errors import SolverError
from fem_fit.solvers.cycle import Cycle, equilibrate
from fem_fit.solvers.inputs import Constraints
from fem_fit.solvers.ksp import LinearSolver, Options
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.solvers.shell import shell
from fem_fit.spaces.coarsening import Coarsening
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import Comm, largest

TOLERANCE = 1e-9
MINRES = {"ksp_type": "minres", "ksp_rtol": 1e-11}  # constraints must be met more closely
ICC = {
    "mg_levels_pc_type": "bjacobi",
    "mg_levels_sub_pc_type": "icc",
    "mg_levels_sub_pc_factor_shift_type": "positive_definite",
}
ICC_UP_TO = 300_000  # unknowns
# For meshes. A sweep over each rank's own rows would weaken as the ranks multiply; this is the same
# on any number, and as quick. It damps all above a fiftieth of the largest eigenvalue.
CHEBYSHEV = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 6,
    "mg_levels_pc_type": "jacobi",
    "mg_levels_ksp_chebyshev_esteig": "0,0.02,0,1.1",
    "mg_levels_ksp_chebyshev_esteig_steps": 20,  # enough to find one that belongs to a few cells
}
# Iterations on a grid and on a mesh. Sparse data with little smoothing can take many hundreds.
PATIENCE = {True: 60, False: 120}

logger = logging.getLogger(__name__)


class Multigrid(SaddlePoint):
    """Conjugate gradients, or MINRES if there are constraints."""

    def __init__(
        self,
        comm: Comm,
        constraints: Constraints | None,
        options: Options | None,
        coarsening: Coarsening,
    ) -> None:
        super().__init__(comm, constraints, options)
        self._coarsening, self.has_stalled, self._stack = coarsening, False, ExitStack()

    def factorise(self, gram: Mat | None, smoothing: float, energy: Mat, typical: float) -> None:
        assert gram
        self._arguments = gram, smoothing, energy, typical
        if self.has_stalled:
            return super().factorise(*self._arguments)
        self.close()
        comm, stack, held = self._comm, self._stack, self._constraints
        self._matrix = hessian = matrices.like(max(gram, energy, key=matrices.stored))
        stack.callback(hessian.destroy)
        matrices.add_scaled(hessian, 1.0, gram)
        matrices.add_scaled(hessian, smoothing, energy)
        self._scales, self._rows = equilibrate(hessian), None
        if held:
            self._rows = held.matrix.copy(), held.variances
            stack.callback(self._rows[0].destroy)
            matrices.scale(self._rows[0], columns=self._scales)

        given = {key.lstrip("-"): value for key, value in (self._options or {}).items()}
        outer = {key: value for key, value in given.items() if key.startswith("ksp_")}
        # SOR needs no memory, and unlike ICC is not slowed by rows without data.
        lean = gram.getSize()[0] > ICC_UP_TO or largest(comm, matrices.diagonal(gram) == 0)
        inner: Options = CHEBYSHEV if not self._coarsening.is_grid else {} if lean else ICC
        inner = dict(inner) | {key: value for key, value in given.items() if key not in outer}
        self._cycle = Cycle(comm, hessian, self._scales, gram, self._coarsening, self._rows, inner)
        stack.callback(self._cycle.close)
        count = len(self._scales) + (len(held.variances) if held else 0)
        product, inverse = (shell(comm, count, each) for each in (self._product, self._cycle))
        stack.callback(product.destroy)
        stack.callback(inverse.destroy)
        most = PATIENCE[self._coarsening.is_grid] * (4 if held else 1)
        usual = {"pc_type": "mat", "ksp_rtol": TOLERANCE, "ksp_max_it": most}
        self.solver = LinearSolver(product, True, usual | (MINRES if held else {}) | outer, inverse)
        self.solver.name = self.solver.name.replace(" mat", " mg")
        stack.enter_context(closing(self.solver))
        self._given = given

    def solve(self, rhs: Floats, targets: Floats, tolerance: float = 0.0) -> Floats:
        if not self.has_stalled:
            try:
                return self._iterate(rhs, targets, tolerance)
            except SolverError:
                logger.info("multigrid stalled; factorising instead")
                self.close()
                self._coarsening.before_giving_way()
                self.has_stalled, self._options = True, None
                self.factorise(*self._arguments)
        return super().solve(rhs, targets)

    def unused_options(self) -> list[str]:
        if self.has_stalled:
            return []
        unused = self.solver.unused_options() + self._cycle.solver.unused_options()
        return [key for key in unused if key in self._given]

    def log_determinant(self) -> float:
        return super().log_determinant() if self.has_stalled else np.nan

    def close(self) -> None:
        self._stack.close()
        super().close()

    def _product(self, columns: Floats) -> Floats:
        field, multipliers = np.split(columns, [len(self._scales)])
        result = matrices.apply(self._matrix, field)
        if not self._rows:
            return result
        rows, variances = self._rows
        result += matrices.apply(rows, multipliers, transposed=True)
        return np.vstack([result, matrices.apply(rows, field) - variances[:, None] * multipliers])

    def _iterate(self, rhs: Floats, targets: Floats, tolerance: float) -> Floats:
        comm, count, scales = self._comm, len(rhs), self._scales[:, None]
        both = np.vstack([scales * rhs, targets]) if self._rows else scales * rhs
        result = self.solver.solve(both, tolerance / (100 if self._rows else 1))
        field, self.multipliers = np.split(result, [count])
        # PETSc judges by the preconditioned residual, which a broken smoother can make small.
        misses, slack = self._product(result) - both, max(1e3 * tolerance, 1e-6)
        # Under heavy smoothing the load is tiny beside the terms that cancel to give it.
        allowed = slack * largest(comm, both[:count])
        allowed += max(tolerance, TOLERANCE) * largest(comm, field)
        kept = max(1e2 * tolerance, TOLERANCE) * largest(comm, np.vstack([scales * field, targets]))
        if not (
            largest(comm, misses[:count]) <= allowed < np.inf
            and largest(comm, misses[count:]) <= kept
        ):
            raise SolverError("Multigrid stopped short of the solution.")
        return scales * field
