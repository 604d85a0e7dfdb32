"""One linear system, through PETSc's KSP."""

import re
from collections.abc import Mapping, Sequence
from itertools import count
from math import log
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_fit.errors import InputError, SolverError
from fem_fit.solvers import mumps
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat

type Options = Mapping[str, Any]

_SERIAL_NUMBERS = count()
_FACTORISATIONS = ("cholesky", "lu")


class LinearSolver:
    """Solves with `matrix`, by MUMPS unless `options` say otherwise.

    After a change to the matrix's values, `update` factorises again and keeps the ordering.
    The preconditioner is made from `splitting`, if there is one. For multigrid, `levels` has
    each coarser matrix with its prolongation, coarsest first.
    """

    def __init__(
        self,
        matrix: Mat,
        definite: bool,
        options: Options | None = None,
        splitting: Mat | None = None,
        levels: Sequence[tuple[Mat, Mat]] = (),
        symmetric: bool = True,
    ) -> None:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        matrix.setOption(PETSc.Mat.Option.SPD, definite)
        self._matrix, self._splitting, self.iterations = matrix, splitting, 0
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix, splitting)
        self._prefix = f"fem_fit_{next(_SERIAL_NUMBERS)}_"
        self._ksp.setOptionsPrefix(self._prefix)
        self._given = {key.lstrip("-"): value for key, value in (options or {}).items()}
        if jor := self._given.get("pc_type") == "jor":
            assert splitting
            splitting.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            iteration = {"ksp_type": "richardson", "ksp_max_it": 10**6, "ksp_rtol": 1e-13}
            self._given = iteration | self._given | {"pc_type": "cholesky"}
        self._options = _defaults(self._given, definite) | self._given
        if levels:
            pc = self._ksp.getPC()
            pc.setType("mg")
            pc.setMGLevels(len(levels) + 1)
            for level, (coarse, prolongation) in enumerate(levels):
                pc.getMGSmoother(level).setOperators(coarse)
                pc.setMGInterpolation(level + 1, prolongation)
        database = PETSc.Options(self._prefix)
        for key, value in self._options.items():
            database[key] = value
        try:
            self._ksp.setFromOptions()
        except PETSc.Error as error:
            self.close()
            raise InputError(self._refusal(error)) from None
        pc = self._ksp.getPC()
        self.direct = pc.getType() in _FACTORISATIONS and pc.getFactorSolverType() == "mumps"
        method = pc.getFactorSolverType() if pc.getType() in _FACTORISATIONS else None
        names = (self._ksp.getType().replace("preonly", ""), pc.getType(), method)
        self.name = " ".join(filter(None, names))
        if jor:
            self.name = f"{names[0]} jor".removeprefix("richardson ")

    def update(self) -> None:
        """Factorise, or set up the preconditioner for, the matrix's present values."""
        pc = self._ksp.getPC()
        try:
            pc.setUp()
            for _ in range(mumps.RETRIES):
                if not self.direct or self._status() not in mumps.OUT_OF_WORKSPACE:
                    break
                # Delayed pivots outgrew MUMPS's estimate, as they may in saddle-point systems.
                key = "mat_mumps_icntl_14"
                self._options[key] = mumps.more_workspace(int(self._options.get(key, 50)))
                PETSc.Options(self._prefix)[key] = self._options[key]
                self._ksp.reset()
                self._ksp.setOperators(self._matrix, self._splitting)
                pc.setUp()
        except PETSc.Error as error:
            raise SolverError(self._refusal(error)) from None
        if self.direct and self._status() < 0:
            raise SolverError(mumps.explain(self._status()))

    def log_determinant(self) -> float:
        """log |det|, which only the direct solver knows."""
        if not self.direct or self._splitting:
            return np.nan
        factor = self._ksp.getPC().getFactorMatrix()
        mantissa = abs(factor.getMumpsRinfog(12))
        return log(mantissa) + factor.getMumpsInfog(34) * log(2) if mantissa else np.nan

    def negative_pivots(self) -> int:
        """As many as the matrix has negative eigenvalues. Only for the direct solver."""
        return self._ksp.getPC().getFactorMatrix().getMumpsInfog(12)

    def solve(self, columns: Floats, tolerance: float = 0.0) -> Floats:
        """The solution for each column, all with the same factorisation."""
        self._ksp.setTolerances(rtol=max(float(self._options["ksp_rtol"]), tolerance))
        if (
            self.direct
            and not self._splitting
            and columns.shape[1] > 2
            and self._ksp.getType() == "preonly"
        ):
            return self._solve_together(columns)
        solution, rhs = self._matrix.createVecs()
        result = np.empty_like(columns)
        try:
            for j, column in enumerate(columns.T):
                rhs.array[:] = column
                self._ksp.solve(rhs, solution)
                self._check_convergence()
                self.iterations = max(self.iterations, self._ksp.getIterationNumber())
                result[:, j] = solution.array_r
        except PETSc.Error as error:
            raise SolverError(self._refusal(error)) from None
        finally:
            solution.destroy()
            rhs.destroy()
        return result

    def unused_options(self) -> list[str]:
        """The user's options that PETSc has not looked at: misspelt, or for another solver."""
        return [key for key in self._given if not PETSc.Options().used(self._prefix + key)]

    def close(self) -> None:
        """Free the factorisation. Collective."""
        self._ksp.destroy()
        database = PETSc.Options(self._prefix)
        for key in self._options:
            del database[key]

    def _solve_together(self, columns: Floats) -> Floats:
        """MUMPS takes many columns several times faster at once than one by one."""
        sizes = self._matrix.getSizes()[0], (None, columns.shape[1])
        rhs, solution = (
            PETSc.Mat().createDense(sizes, comm=self._matrix.comm).setUp() for _ in "ab"
        )
        try:
            rhs.getDenseArray()[:] = columns
            rhs.assemble()
            solution.assemble()
            self._ksp.matSolve(rhs, solution)
            self.iterations = 1
            return np.array(solution.getDenseArray(), order="C")
        except PETSc.Error as error:
            raise SolverError(self._refusal(error)) from None
        finally:
            rhs.destroy()
            solution.destroy()

    def _status(self) -> int:
        return self._ksp.getPC().getFactorMatrix().getMumpsInfog(1)

    def _check_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(
                f"The solver ({self.name}) did not converge: {names.get(reason, reason)} after "
                f"{self._ksp.getIterationNumber()} iterations. Raise ksp_max_it, choose another "
                "pc_type, or leave petsc_options out to use the direct solver."
            )

    def _refusal(self, error: Exception) -> str:
        # PETSc raises for MUMPS's failures in the analysis and in the solve.
        if code := re.search(r"INFOG\(1\)=(-\d+)", str(error)):
            return mumps.explain(int(code[1]))
        details = [line.partition("] ")[2] for line in str(error).splitlines() if "() " not in line]
        return (
            f"PETSc could not run the solver with {self._options}: {' '.join(details).strip()}. "
            "Correct petsc_options, or leave them out to use the direct solver."
        )


def _defaults(given: Options, definite: bool) -> dict[str, Any]:
    """MUMPS, or whatever completes the user's own choice of method to full accuracy."""
    preconditioner = given.get("pc_type", "cholesky")
    options: dict[str, Any] = {"pc_type": preconditioner, "ksp_rtol": 1e-12}
    if preconditioner not in _FACTORISATIONS:
        return options | {"ksp_type": "cg" if definite else "gmres"}
    return options | {
        "ksp_type": "preonly",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_33": 1,  # the determinant
        "mat_mumps_icntl_13": 1,  # no ScaLAPACK root, whose Cholesky stops at a rounded pivot
        "mat_mumps_icntl_14": 50 if definite else 200,  # spare workspace, per cent
    }
