"""The multifrontal factor of a PETSc matrix, in the place of a KSP."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fem_fit.errors import SolverError
from fem_fit.solvers.cholesky import Cholesky
from fem_fit.solvers.dissection import Dissection
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat, joined_rows, to_rows
from fem_fit.support.parallel import Comm, joined


class Factors:
    """Lends out factors of the matrices on one set of unknowns. Every method is collective.

    A search often comes back to the matrix that it last factorised, so returned factors are kept.
    """

    def __init__(self, comm: Comm, positions: Callable[[], Floats]) -> None:
        self.comm, self._positions = comm, positions
        self._dissections, self._idle = list[Dissection](), list[Cholesky]()

    @property
    def are_in_use(self) -> bool:
        return bool(self._dissections)

    def dissection(self, rows: sparse.csr_array, first: int | None = None) -> Dissection:
        """Of a whole matrix, or of one of which this rank has the `rows` from the `first` on."""
        for known in self._dissections:
            if all(self.comm.allgather(known.suits(rows, first or 0))):
                return known
        whole = rows if first is None else joined_rows(self.comm, rows)
        self._dissections.append(Dissection(whole, self._positions()))
        return self._dissections[-1]

    def lend(self, dissection: Dissection, entries: Floats) -> Cholesky | None:
        """The factor of the matrix with these entries; None if that is not positive definite."""
        suited = [each for each in self._idle if each.dissection is dissection]
        same = [each for each in suited if np.array_equal(each.entries, entries)]
        factor = next(iter(same + suited), None) or Cholesky(self.comm, dissection)
        self._idle = [each for each in self._idle if each is not factor]
        if not same:
            factor.factorise(entries)
        return factor if np.isfinite(factor.log_determinant) else None

    def take_back(self, factor: Cholesky) -> None:
        self._idle.append(factor)

    def release(self) -> None:
        """Free the memory of those that are not lent out."""
        self._idle = []

    def close(self) -> None:
        self._dissections, self._idle = [], []


class FactorSolver:
    """For a positive definite matrix, all of whose entries each rank then holds. Collective."""

    name, iterations = "multifrontal cholesky", 1

    def __init__(self, matrix: Mat, factors: Factors) -> None:
        self._matrix, self._factors, self._comm = matrix, factors, factors.comm
        self._own, self._factor = slice(*matrix.getOwnershipRange()), list[Cholesky]()
        self._dissection = factors.dissection(to_rows(matrix), self._own.start)

    @property
    def factor(self) -> Cholesky:
        return self._factor[0]

    def update(self) -> None:
        self.close()
        entries = joined(self._comm, self._matrix.getValuesCSR()[2])
        if not (factor := self._factors.lend(self._dissection, entries)):
            raise SolverError(
                "The system is too close to singular. Use fewer cells, a lower order or more "
                "smoothing."
            )
        self._factor.append(factor)

    def log_determinant(self) -> float:
        return self.factor.log_determinant

    def solve(self, columns: Floats, tolerance: float = 0.0) -> Floats:
        return self.factor.solve(joined(self._comm, columns))[self._own]

    def unused_options(self) -> list[str]:
        return []

    def close(self) -> None:
        while self._factor:
            self._factors.take_back(self._factor.pop())
