"""PETSc's conjugate gradients, for operators that are functions."""

from collections.abc import Callable
from contextlib import closing

from petsc4py import PETSc

from fem_fit.solvers.ksp import LinearSolver, Options
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import Comm

type Operator = Callable[[Floats], Floats]  # on this rank's rows of some columns

OPTIONS = {"pc_type": "mat", "ksp_rtol": 1e-7, "ksp_max_it": 2000, "ksp_norm_type": "natural"}


class _Product:
    def __init__(self, operator: Operator, columns: int) -> None:
        self._operator, self._columns = operator, columns

    def mult(self, _: Mat, source: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array[:] = self._operator(source.array_r.reshape(-1, self._columns)).ravel()


def shell(comm: Comm, rows: int, operator: Operator, columns: int = 1) -> Mat:
    """A matrix that applies `operator` to `columns` at once."""
    sizes = ((rows * columns, None),) * 2
    return PETSc.Mat().createPython(sizes, _Product(operator, columns), comm=comm).setUp()


def conjugate_gradients(
    comm: Comm, operator: Operator, preconditioner: Operator, rhs: Floats, options: Options
) -> tuple[Floats, int]:
    """The solution, and the iterations that it took. Collective."""
    matrix, inverse = (shell(comm, len(rhs), f, rhs.shape[1]) for f in (operator, preconditioner))
    try:
        with closing(LinearSolver(matrix, True, OPTIONS | dict(options), inverse)) as solver:
            return solver.solve(rhs.reshape(-1, 1)).reshape(rhs.shape), solver.iterations
    finally:
        matrix.destroy()
        inverse.destroy()
