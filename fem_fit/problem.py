"""A dataset on one basis: the matrices that the solvers take."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from mpi4py import MPI

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.energies import Energy, Seminorm
from fem_fit.matrices import Mat
from fem_fit.observations import Dataset, Sample
from fem_fit.observations.assembly import add_normal_equations, constraint_rows
from fem_fit.observations.polynomials import monomial_powers
from fem_fit.parallel import joined, together, total
from fem_fit.pieces import Pieces
from fem_fit.solvers import Constraints, NormalEquations, Penalty
from fem_fit.spaces import Basis, Field, Form


class Problem:
    """Owns its PETSc objects: use it in a `with` block, on all ranks.

    With `whole`, each rank gets a copy of all the matrices and `comm` is its own. Small systems
    solve faster so than in parallel, and the ranks can try different models at once.
    """

    def __init__(self, dataset: Dataset, basis: Basis, whole: bool = False) -> None:
        self.dataset, self.basis, self.layout = dataset, basis, dataset.layout
        self.whole = whole and basis.comm.size > 1
        self.comm = MPI.COMM_SELF if self.whole else basis.comm
        self.size = basis.size * self.layout.block
        self._mass = self._interleaved(basis.assemble(Seminorm(0)))
        self._terms: dict[Form, Mat] = {Seminorm(0): self._adopt(self._mass.copy())}
        self._monomials: dict[tuple[int, ...], Floats] = {}
        self.pieces = Pieces(dataset, basis)
        self._piece_of = self._rows(self.pieces.of_dofs)
        self._unknown_piece = np.repeat(self._piece_of, self.layout.block)
        self._ones = np.kron(
            self._monomial((0,) * basis.domain.dim)[:, None], np.eye(self.layout.block)
        )
        self._occupied = np.zeros(len(basis.cell_dofs), bool)
        noisy = [sample for sample in dataset.samples if not sample.exact]
        self.data = self._normal_equations(noisy)
        self.folds = [
            self._normal_equations(
                [sample[np.flatnonzero(sample.folds == fold)] for sample in noisy]
            )
            for fold in range(dataset.folds)
        ]
        occupied, cells = total(basis.comm, [self._occupied.sum(), len(self._occupied)])
        self.capacity = self.size * occupied / cells  # the unknowns that the data could use
        self.constraints = None
        if dataset.equations(exact=True):
            exact = [sample for sample in dataset.samples if sample.exact]
            matrix, targets = constraint_rows(basis, self.layout, exact)
            self.constraints = Constraints(self._adopt(matrix), self._rows(targets))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the matrices. Collective."""
        held = [self.constraints.matrix] if self.constraints else []
        grams = [data.gram for data in (self.data, *self.folds)]
        for matrix in (self._mass, *grams, *self._terms.values(), *held):
            matrix.destroy()

    @property
    def exact_count(self) -> int:
        """The rows of the constraints."""
        return self.constraints.count if self.constraints else 0

    def prepare(self, energy: Energy) -> None:
        """Assemble all that `penalty` will need of `energy`. Collective on the basis's ranks."""
        order = energy.derivatives
        plain = energy.length is None and len(self.pieces.free(order - 1)) == self.pieces.count
        for form in map(energy.form, [order] if plain else range(order + 1)):
            if form not in self._terms:
                self._terms[form] = self._adopt(self._interleaved(self.basis.assemble(form)))
        for degree in (0, order - 1):
            self.polynomials(degree)

    def stiffness(self, energy: Energy) -> float:
        """The size of the energy's highest term over that of its lowest, with weights of 1."""
        ends = (self._terms[energy.form(order)] for order in (energy.derivatives, 0))
        top, bottom = (matrices.trace(self.comm, term) for term in ends)
        return top / bottom

    def each[T, R](self, task: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """`task` of every item, which the ranks share out if each has the whole problem."""
        if not self.whole:
            return [task(item) for item in items]
        comm = self.basis.comm
        with together(comm):
            mine = [task(item) for item in items[comm.rank :: comm.size]]
        shares = comm.allgather(mine)
        return [shares[i % comm.size][i // comm.size] for i in range(len(items))]

    def polynomials(self, degree: int) -> Floats:
        """The polynomial fields up to `degree` on each free piece as columns, constants first."""
        masks = self._piece_of[:, None] == self.pieces.free(degree)
        wanted = monomial_powers(self.basis.domain.dim, degree)
        scalar = np.hstack([self._monomial(powers)[:, None] * masks for powers in wanted])
        return np.kron(scalar, np.eye(self.layout.block)).astype(float)

    def constants(self, energy: Energy) -> tuple[Floats, Floats]:
        """The constant fields that cost nothing, and columns that give a field's mean on each."""
        count = len(self.pieces.free(energy.free_degree)) * self.layout.block
        constants = self.polynomials(energy.free_degree)[:, :count]
        integrals = matrices.apply(self._terms[Seminorm(0)], constants)
        return constants, integrals / np.diag(matrices.inner(self.comm, integrals, constants))

    @contextmanager
    def penalty(self, energy: Energy) -> Iterator[Penalty]:
        """The matrix of an energy that has nothing left open."""
        assert energy.length != "auto"
        terms = energy.terms(self.pieces.lengths(energy.length, energy.free_degree))
        matrix = self._terms[next(iter(terms))].duplicate()
        try:
            for form, weights in terms.items():
                factor = weights[self._unknown_piece] if np.ptp(weights) else weights[0]
                matrices.add_scaled(matrix, factor, self._terms[form])
            (constants, means), seen = self.constants(energy), self.dataset.sees_level
            if energy.length is not None:
                pull = matrices.apply(self._terms[Seminorm(0)], constants)
                pull *= terms[Seminorm(0)][self._unknown_piece, None]
                yield Penalty(matrix, pull[:, :0], constants, pull, seen, not seen)
            elif seen:
                kernel = self.polynomials(energy.free_degree)
                yield Penalty(matrix, kernel, constants, 0 * constants, False)
            else:
                yield self._pinned(matrix, self.polynomials(energy.free_degree), constants, means)
        finally:
            matrix.destroy()

    def field(self, coefficients: Floats, energy: Energy, offset: Floats | float = 0.0) -> Field:
        """A solution plus `offset` as a field. Collective on the basis's ranks."""
        if not self.dataset.sees_level:
            constants, means = self.constants(energy)
            coefficients = coefficients - constants @ matrices.inner(self.comm, means, coefficients)
        level = np.broadcast_to(offset, self.layout.components).reshape(self.layout.block, -1)
        coefficients = coefficients + self._ones @ level
        if self.whole:
            block, owned = self.layout.block, self.basis.owned
            coefficients = coefficients[owned.start * block : owned.stop * block]
        return Field(self.basis, self.layout, coefficients)

    def _monomial(self, powers: tuple[int, ...]) -> Floats:
        if powers not in self._monomials:
            self._monomials[powers] = self._rows(self.basis.monomial(powers))
        return self._monomials[powers]

    def _normal_equations(self, samples: list[Sample]) -> NormalEquations:
        gram = self._mass.duplicate()
        sums = add_normal_equations(gram, self.basis, self.layout, samples, self._occupied)
        return NormalEquations(self._adopt(gram), self._rows(sums[0]), *sums[1:])

    def _pinned(
        self, matrix: Mat, polynomials: Floats, constants: Floats, means: Floats
    ) -> Penalty:
        """Slopes leave each level free: penalise one coefficient, which changes nothing else."""
        pins = np.zeros_like(constants)
        for column, strength in enumerate((means * constants).T):
            mine = (strength.max(initial=-np.inf), self.comm.rank)
            if self.comm.allreduce(mine, MPI.MAXLOC)[1] == self.comm.rank:
                pins[strength.argmax(), column] = 1
        stiffness = matrices.typical_diagonal(self.comm, matrix)
        matrices.add_diagonal(matrix, stiffness * pins.sum(axis=1))
        sloped = polynomials[:, constants.shape[1] :]
        kernel = sloped - constants @ matrices.inner(self.comm, pins, sloped)
        return Penalty(matrix, kernel, constants, stiffness * pins, False, True)

    def _interleaved(self, scalar: Mat) -> Mat:
        if self.layout.block == 1:
            return scalar
        matrix = matrices.interleaved(self.basis.comm, scalar, self.layout.block)
        scalar.destroy()
        return matrix

    def _adopt(self, matrix: Mat) -> Mat:
        if not self.whole:
            return matrix
        copy = matrices.gathered(self.basis.comm, matrix)
        matrix.destroy()
        return copy

    def _rows(self, owned: np.ndarray) -> np.ndarray:
        return joined(self.basis.comm, owned) if self.whole else owned
