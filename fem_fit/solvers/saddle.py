"""The normal equations, bordered by Lagrange multipliers where there are exact data."""

import numpy as np
from petsc4py import PETSc

from fem_fit.arrays import Floats
from fem_fit.matrices import Mat, add_scaled, dot, stored, typical_diagonal
from fem_fit.parallel import Comm
from fem_fit.solvers.ksp import LinearSolver, Options

# On the multipliers' diagonal, relative to the energy. It keeps the matrix regular when
# constraints repeat each other, and `solve` iterates its effect away.
SLACK = 1e-12


class SaddlePoint:
    """[[G + smoothing * R, C'], [C, 0]], or its first block alone if `constraints` is None."""

    def __init__(self, comm: Comm, constraints: Mat | None, options: Options | None) -> None:
        self._comm, self._constraints, self._options = comm, constraints, options
        self._owned: list[Mat] = []
        self._scale = 1.0
        self.solver: LinearSolver

    def factorise(self, gram: Mat, smoothing: float, energy: Mat) -> None:
        """Set the matrix's values; its structure is reused while that of `energy` stays."""
        fresh = not self._owned or stored(self.hessian) != stored(energy)
        if fresh:
            self.close()
            self.hessian: Mat = energy.duplicate()
            self._owned = [self.hessian]
        if self._constraints is not None:
            # MUMPS pivots well only if the two blocks are of one size.
            self._scale = smoothing * typical_diagonal(self._comm, energy)
        self.hessian.zeroEntries()
        add_scaled(self.hessian, smoothing / self._scale, energy)
        add_scaled(self.hessian, 1 / self._scale, gram)
        if self._constraints is not None:
            bordered = self._bordered(self._constraints)
            if fresh:
                self._owned.append(bordered)
            else:
                bordered.copy(self._owned[-1], PETSc.Mat.Structure.SAME)
                bordered.destroy()
        if fresh:
            definite = self._constraints is None
            try:
                self.solver = LinearSolver(self._owned[-1], definite, self._options)
            except Exception:
                self._destroy_matrices()
                raise
        self.solver.update()

    def solve(self, rhs: Floats, targets: Floats) -> Floats:
        """The coefficients that minimise c'Hc - 2 rhs'c subject to Cc = targets."""
        if self._constraints is None:
            return self.solver.solve(rhs)
        multipliers, previous = np.zeros_like(targets), np.inf
        for _ in range(30):
            both = self.solver.solve(np.vstack([rhs / self._scale, targets - SLACK * multipliers]))
            coefficients, step = both[: len(rhs)], both[len(rhs) :] - multipliers
            multipliers = both[len(rhs) :]
            violation = SLACK * np.sqrt(dot(self._comm, step, step))
            size = np.sqrt(dot(self._comm, coefficients, coefficients))
            if violation <= 1e-14 * size or violation > 0.9 * previous:
                break
            previous = violation
        return coefficients

    def log_determinant(self) -> float:
        """log |det| of the system in the data's own units."""
        constraints = 0 if self._constraints is None else self._constraints.getSize()[0]
        free = self.hessian.getSize()[0] - constraints
        return self.solver.log_determinant() + free * float(np.log(self._scale))

    def close(self) -> None:
        """Free the matrices and the factorisation. Collective."""
        if self._owned:
            self.solver.close()
        self._destroy_matrices()

    def _destroy_matrices(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def _bordered(self, constraints: Mat) -> Mat:
        sizes = (constraints.getSizes()[0],) * 2
        corner = PETSc.Mat().createAIJ(sizes, nnz=(1, 0), comm=self._comm)
        corner.assemble()
        corner.shift(-SLACK)
        transpose = constraints.transpose(PETSc.Mat())
        nest = PETSc.Mat().createNest(
            [[self.hessian, transpose], [constraints, corner]], comm=self._comm
        )
        bordered = nest.convert("aij", PETSc.Mat())
        for temporary in (nest, transpose, corner):
            temporary.destroy()
        return bordered
