"""An energy on one basis: its matrix, and the fields that it does not see."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from scipy.linalg import null_space

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.energies import DivCurl, Energy, Seminorm
from fem_fit.matrices import Mat
from fem_fit.observations import Dataset
from fem_fit.parallel import joined
from fem_fit.pieces import Pieces
from fem_fit.solvers import Penalty
from fem_fit.spaces import Form, monomial_powers
from fem_fit.workspace import Workspace


class Penalties:
    """`prepare` is collective on the basis's ranks, all else on the workspace's.

    It takes over `walls`, the rows of the flow through them.
    """

    def __init__(self, dataset: Dataset, workspace: Workspace, walls: Mat | None) -> None:
        self._dataset, self._workspace, self._walls = dataset, workspace, walls
        self._comm, self._layout, self._dim = workspace.comm, dataset.layout, dataset.domain.dim
        self.pieces = Pieces(dataset, workspace.basis)
        self._piece_of = workspace.rows(self.pieces.of_dofs)
        self._terms: dict[Form, Mat] = {Seminorm(0): workspace.adopt(workspace.mass.copy())}
        self._monomials: dict[tuple[int, ...], Floats] = {}
        self._polynomials: dict[int, tuple[Floats, Floats]] = {}
        self.ones = np.kron(self._monomial((0,) * self._dim)[:, None], np.eye(self._layout.block))

    def prepare(self, energy: Energy) -> None:
        """Assemble all that the other methods will need of `energy`."""
        degree = energy.derivatives - 1
        plain = energy.length is None and len(self.pieces.free(degree)) == self.pieces.count
        for form in energy.terms(np.array([np.inf if plain else 1.0])):
            if form not in self._terms:
                self._terms[form] = self._workspace.assemble(form)
        for needed in (0, degree):
            self.polynomials(needed)

    def polynomials(self, degree: int) -> tuple[Floats, Floats]:
        """The polynomial fields up to `degree` on each free piece, as columns: those that data
        of the kinds at hand can see, and those that they cannot.
        """
        if degree not in self._polynomials:
            layout, pieces = self._layout, self.pieces.free(degree)
            wanted = monomial_powers(self._dim, degree + layout.depth)
            table = np.kron(np.column_stack([*map(self._monomial, wanted)]), np.eye(layout.block))
            masks = np.repeat(self._piece_of, layout.block)[:, None, None] == pieces[:, None]
            seen, unseen = (
                (masks * (table @ part)[:, None]).reshape(len(table), len(pieces) * part.shape[1])
                for part in layout.split_monomials(self._dim, degree, self._dataset.lowest)
            )
            self._polynomials[degree] = seen, unseen
        return self._polynomials[degree]

    def gauge(self, energy: Energy) -> tuple[Floats, Floats]:
        """The fields that no datum sees, and columns that give how much of each a field has."""
        unseen = self.polynomials(energy.free_degree)[1]
        weights = np.resize(energy.weights(self._layout.block), len(unseen))[:, None]
        duals = weights * matrices.apply(self._terms[Seminorm(0)], unseen)
        return unseen, duals @ np.linalg.pinv(matrices.inner(self._comm, unseen, duals), 1e-14)

    def stiffness(self, energy: Energy) -> float:
        """The size of the energy's highest term over that of its lowest, with weights of 1."""
        ends = (self._terms[Seminorm(order)] for order in (energy.derivatives + energy.depth, 0))
        top, bottom = (matrices.trace(self._comm, term) for term in ends)
        return top / bottom

    @contextmanager
    def penalty(self, energy: Energy) -> Iterator[Penalty]:
        """For an energy that has nothing left open."""
        assert energy.length != "auto"
        terms = energy.terms(self.pieces.lengths(energy.length, energy.free_degree))
        weights = energy.weights(self._layout.block)
        factors = {form: np.outer(w[self._piece_of], weights).ravel() for form, w in terms.items()}
        matrix = self._terms[next(iter(terms))].duplicate()
        try:
            for form, by_piece in terms.items():
                varies = np.ptp(by_piece) or np.ptp(weights)
                factor = factors[form] if varies else by_piece[0] * weights[0]
                matrices.add_scaled(matrix, factor, self._terms[form])
            if self._walls:
                self._add_walls(matrix, self._terms[next(iter(terms))], weights.min())
            if energy.length is not None:
                yield self._with_length(energy, matrix, factors)
            elif isinstance(energy, DivCurl) and not self._walls:
                yield self._lopsided(energy, matrix)
            else:
                yield self._plain(energy, matrix)
        finally:
            matrix.destroy()

    def close(self) -> None:
        """Free the matrices."""
        for matrix in (*self._terms.values(), *filter(None, [self._walls])):
            matrix.destroy()

    def _add_walls(self, matrix: Mat, highest: Mat, weight: float) -> None:
        assert self._walls
        rows, diagonal = (
            matrices.to_rows(self._walls),
            joined(self._comm, matrices.diagonal(highest)),
        )
        # As stiff as the energy is within one cell. Much more would stop the flow along a curved
        # coast too, as the elements cannot follow it exactly.
        stiffness = weight * (rows.power(2) @ diagonal)
        scaled = matrices.from_rows(self._comm, rows * stiffness[:, None], len(self.ones))
        term = self._walls.transposeMatMult(scaled)
        matrices.add_scaled(matrix, 1.0, term)
        for temporary in (scaled, term):
            temporary.destroy()

    def _with_length(self, energy: Energy, matrix: Mat, factors: dict[Form, Floats]) -> Penalty:
        """The field returns to a constant that is free, or between walls to rest."""
        background, unseen = self.polynomials(0)
        background = background[:, :0] if self._walls else background
        pull = np.zeros_like(background)
        for form in map(Seminorm, range(energy.depth + 1)):  # the other terms vanish on it
            pull += factors[form][:, None] * matrices.apply(self._terms[form], background)
        return Penalty(
            matrix, background[:, :0], background, pull, True, unseen, self._soft(energy)
        )

    def _plain(self, energy: Energy, matrix: Mat) -> Penalty:
        """What neither the data nor the energy see is fixed by penalising as many coefficients,
        which changes nothing else.
        """
        seen, unseen = self.polynomials(energy.free_degree)
        if unseen.shape[1]:
            pins = self._pins(unseen)
            matrices.add_diagonal(matrix, matrices.diagonal(matrix) * pins.sum(axis=1))
            at_pins = (matrices.inner(self._comm, pins, fields) for fields in (unseen, seen))
            seen = seen - unseen @ np.linalg.solve(*at_pins)
        if self._walls:
            flows = matrices.apply(self._walls, seen)
            seen = seen @ null_space(matrices.inner(self._comm, flows, flows), 1e-13)
        determinant = self._determinant(energy, matrix) if seen.shape[1] else None
        return Penalty(matrix, seen, seen, 0 * seen, False, unseen, 1.0, determinant)

    def _lopsided(self, energy: Energy, matrix: Mat) -> Penalty:
        """The rounding in a very stiff potential would drown its polynomials. So they are pinned
        in the matrix too, and come back as a free background.
        """
        seen, unseen = self.polynomials(energy.free_degree)
        springs = matrices.diagonal(matrix) * self._pins(np.hstack([seen, unseen])).sum(axis=1)
        matrices.add_diagonal(matrix, springs)
        pull, determinant = springs[:, None] * seen, self._determinant(energy, matrix)
        return Penalty(
            matrix, seen[:, :0], seen, pull, True, unseen, self._soft(energy), determinant
        )

    def _determinant(self, energy: Energy, matrix: Mat) -> float:
        """The part of its logarithm that depends on the weights of the potentials."""
        return matrix.getSize()[0] * float(np.log(energy.weights(self._layout.block)).mean())

    def _soft(self, energy: Energy) -> Floats:
        """1 on the unknowns of the softest potentials, and 0 on the rest."""
        weights = energy.weights(self._layout.block)
        return np.resize(weights < 100 * weights.min(), len(self.ones))[:, None].astype(float)

    def _pins(self, fields: Floats) -> Floats:
        """A unit column for each field, at well-supported coefficients that tell them apart."""
        comm, pins = self._comm, np.zeros_like(fields)
        left = fields * np.abs(
            matrices.apply(self._terms[Seminorm(0)], self.ones).sum(axis=1, keepdims=True)
        )
        for column in range(fields.shape[1]):  # Gaussian elimination, with pivoting over the ranks
            sizes = np.abs(left[:, column])
            owner = comm.allreduce((sizes.max(initial=-1), comm.rank), MPI.MAXLOC)[1]
            if comm.rank == owner:
                pins[sizes.argmax(), column] = 1
            row = comm.bcast(pins[:, column] @ left, owner)
            left = left - np.outer(left[:, column], row / row[column])
        return pins

    def _monomial(self, powers: tuple[int, ...]) -> Floats:
        if powers not in self._monomials:
            self._monomials[powers] = self._workspace.rows(self._workspace.basis.monomial(powers))
        return self._monomials[powers]
