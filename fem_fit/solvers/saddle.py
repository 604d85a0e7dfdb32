"""The normal equations, bordered by Lagrange multipliers where there are exact data."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_fit.errors import SolverError
from fem_fit.solvers.factor import Factors, FactorSolver
from fem_fit.solvers.inputs import Constraints
from fem_fit.solvers.jor import jor_diagonal
from fem_fit.solvers.ksp import LinearSolver, Options
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat, add_scaled, bordered, dot, from_diagonal, stored, to_rows
from fem_fit.support.parallel import Comm

# On the multipliers' diagonal, relative to the energy. It keeps the matrix regular when
# data repeat each other, and `solve` iterates its effect away.
SLACK = 1e-12


class SaddlePoint:
    """[[G + smoothing * R, C'], [C, -variances]], or its first block if there is no C.

    With `factors`, that block alone goes to the multifrontal factor and not to a KSP.
    """

    def __init__(
        self,
        comm: Comm,
        constraints: Constraints | None,
        options: Options | None = None,
        factors: Factors | None = None,
    ) -> None:
        self._factors = factors
        self._comm, self._constraints, self._options = comm, constraints, options
        self._owned: list[Mat] = []
        self._scale = 1.0
        self.solver: LinearSolver | FactorSolver
        self.multipliers = np.empty((0, 1))  # of the last solve

    def factorise(self, gram: Mat | None, smoothing: float, energy: Mat, typical: float) -> None:
        """Set the matrix's values; its structure is reused while that of the energy stays.

        `typical` is the size of the energy's diagonal.
        """
        jor = (self._options or {}).get("pc_type") == "jor"
        fresh = not self._owned or stored(self.hessian) != stored(energy) or jor
        if fresh:
            self.close()
            self.hessian: Mat = energy.duplicate()
            self._owned = [self.hessian]
        if self._constraints is not None:
            # MUMPS pivots well only if the two blocks are of one size.
            self._scale = smoothing * typical
        self.hessian.zeroEntries()
        add_scaled(self.hessian, smoothing / self._scale, energy)
        if gram:
            add_scaled(self.hessian, 1 / self._scale, gram)
        if self._constraints is not None:
            whole = self._bordered(self.hessian)
            if fresh:
                self._owned.append(whole)
            else:
                whole.copy(self._owned[-1], PETSc.Mat.Structure.SAME)
                whole.destroy()
        if fresh:
            definite = self._constraints is None
            matrix, splitting = self._owned[-1], None
            if jor:
                self._owned.append(splitting := jor_diagonal(self._comm, self.hessian))
                if not definite:
                    self._owned.append(splitting := self._bordered(splitting))
            try:
                self.solver = self._solver_for(matrix, definite, splitting)
            except Exception:
                self._destroy_matrices()
                raise
        try:
            self.solver.update()
        except SolverError:
            self.close()  # PETSc would remember the failure at the next factorisation
            if not isinstance(self.solver, FactorSolver):
                raise
            self._factors = None  # MUMPS goes on past a pivot that rounding has made negative
            self.factorise(gram, smoothing, energy, typical)

    def solve(self, rhs: Floats, targets: Floats, tolerance: float = 0.0) -> Floats:
        """The coefficients that minimise c'Hc - 2 rhs'c subject to Cc = targets.

        An iterative solver may stop early, at `tolerance`.
        """
        if self._constraints is None:
            self.multipliers = rhs[:0]
            return self.solver.solve(rhs)
        multipliers, previous = np.zeros_like(targets), np.inf
        slack = SLACK * self._constraints.is_data[:, None]
        for _ in range(30):
            both = self.solver.solve(np.vstack([rhs / self._scale, targets - slack * multipliers]))
            coefficients, step = both[: len(rhs)], both[len(rhs) :] - multipliers
            multipliers = both[len(rhs) :]
            violation = np.sqrt(dot(self._comm, slack * step, slack * step))
            size = np.sqrt(dot(self._comm, coefficients, coefficients))
            if violation <= 1e-15 * size or violation > 0.9 * previous:
                break
            previous = violation
        self.multipliers = self._scale * multipliers
        return coefficients

    def unused_options(self) -> list[str]:
        return self.solver.unused_options()

    def precision(self) -> sparse.csr_array:
        """This rank's rows of the first block."""
        return self._scale * to_rows(self.hessian)

    def log_determinant(self) -> float:
        """log |det| of the system in the data's own units."""
        constraints = 0 if self._constraints is None else self._constraints.matrix.getSize()[0]
        free = self.hessian.getSize()[0] - constraints
        return self.solver.log_determinant() + free * float(np.log(self._scale))

    def close(self) -> None:
        """Free the matrices and the factorisation. Collective."""
        if self._owned:
            self.solver.close()
        self._destroy_matrices()

    def _solver_for(
        self, matrix: Mat, definite: bool, splitting: Mat | None
    ) -> LinearSolver | FactorSolver:
        if definite and self._factors:
            return FactorSolver(matrix, self._factors)
        return LinearSolver(matrix, definite, self._options, splitting)

    def _destroy_matrices(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def _bordered(self, hessian: Mat) -> Mat:
        assert self._constraints
        held = self._constraints
        corner = from_diagonal(self._comm, -SLACK * held.is_data - self._scale * held.variances)
        result = bordered(hessian, held.matrix, corner)
        corner.destroy()
        return result
