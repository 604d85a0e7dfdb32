"""The null modes of an energy on one basis: the polynomials and folds that cost nothing."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from fem_fit.model import Model
from fem_fit.priors import Energy
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat
from fem_fit.system.pieces import Pieces
from fem_fit.system.workspace import Workspace


class NullSpace:
    """The first call for each degree is collective on the basis's ranks."""

    def __init__(self, model: Model, workspace: Workspace, mass: Callable[[], Mat]) -> None:
        self._model, self._workspace, self._mass = model, workspace, mass
        self._comm, self._layout, self._dim = workspace.comm, model.layout, model.dataset.domain.dim
        self.pieces = Pieces(model, workspace.basis)
        self.piece_of = workspace.rows(self.pieces.of_dofs)
        self._monomials: dict[tuple[int, ...], Floats] = {}
        self.ones: np.ndarray = np.kron(
            self._monomial((0,) * self._dim)[:, None], np.eye(self._layout.block)
        )
        self._found: dict[int, tuple[np.ndarray, np.ndarray]] = {
            -1: (self.ones[:, :0], self.ones[:, :0])
        }

    def __call__(self, degree: int) -> tuple[Floats, Floats]:
        """The polynomial fields up to `degree` on each free piece, as columns: those that data
        of the kinds at hand can see, and the gauge, which they cannot.
        """
        if degree not in self._found:
            layout, pieces = self._layout, self.pieces.free(degree)
            wanted = layout.powers(self._dim, degree)
            table = np.kron(np.column_stack([*map(self._monomial, wanted)]), np.eye(layout.block))
            masks = np.repeat(self.piece_of, layout.block)[:, None, None] == pieces[:, None]
            seen, gauge = (
                (masks * (table @ part)[:, None]).reshape(len(table), len(pieces) * part.shape[1])
                for part in layout.split_monomials(self._dim, degree, self._model.lowest)
            )
            if degree > 0 and (hinges := self.pieces.hinges):
                folds = (self._workspace.rows(hinges.folds(piece)) for piece in pieces)
                seen = np.hstack([seen, *(np.kron(each, np.eye(layout.block)) for each in folds)])
            self._found[degree] = seen, gauge
        return self._found[degree]

    def gauge(self, energy: Energy) -> tuple[Floats, Floats]:
        """The fields that no datum sees, and columns that give how much of each a field has."""
        gauge = self(energy.free_degree)[1]
        weights = np.resize(energy.potential_weights(self._layout.block), len(gauge))[:, None]
        return gauge, self.duals(gauge, weights)

    def normalised(self, coefficients: Floats, energy: Energy, shifted: bool) -> Floats:
        """With no part in the gauge, and if `shifted` with the data's offset put back."""
        (gauge, duals), offset = self.gauge(energy), self._model.dataset.offset
        coefficients = coefficients - gauge @ matrices.inner(self._comm, duals, coefficients)
        if shifted and offset.any():
            coefficients += self.ones @ offset.reshape(self._layout.block, -1)
        return coefficients

    def duals(self, fields: Floats, weights: Floats | float = 1.0) -> Floats:
        """Columns that give how much of each of `fields` another has, by a weighted integral."""
        if not fields.shape[1]:
            return fields
        duals = weights * self._weighed(fields)
        return duals @ np.linalg.pinv(matrices.inner(self._comm, fields, duals), 1e-14)

    def anchors(self, fields: Floats) -> Floats:
        """A unit column for each field, at well-supported coefficients that tell them apart."""
        comm, anchors = self._comm, np.zeros_like(fields)
        left = fields * np.abs(self._weighed(self.ones).sum(axis=1, keepdims=True))
        for column in range(fields.shape[1]):  # Gaussian elimination, with pivoting over the ranks
            sizes = np.abs(left[:, column])
            owner = comm.allreduce((sizes.max(initial=-1), comm.rank), MPI.MAXLOC)[1]
            if comm.rank == owner:
                anchors[sizes.argmax(), column] = 1
            row = comm.bcast(anchors[:, column] @ left, owner)
            left = left - np.outer(left[:, column], row / row[column])
        return anchors

    def _weighed(self, fields: Floats) -> Floats:
        return matrices.apply_to_each(self._mass(), fields, self._layout.block)

    def _monomial(self, powers: tuple[int, ...]) -> Floats:
        if powers not in self._monomials:
            self._monomials[powers] = self._workspace.rows(self._workspace.basis.monomial(powers))
        return self._monomials[powers]
