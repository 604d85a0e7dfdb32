"""A dataset on one basis: the matrices that the solvers take."""

from typing import Self

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.energies import Energy
from fem_fit.observations import Dataset, Sample
from fem_fit.observations.assembly import add_normal_equations, constraint_rows
from fem_fit.parallel import total
from fem_fit.penalties import Penalties
from fem_fit.solvers import Constraints, NormalEquations
from fem_fit.spaces import Basis, ElementField
from fem_fit.workspace import Workspace


class Problem:
    """Owns its PETSc objects: use it in a `with` block, on all ranks. `whole` is `Workspace`'s."""

    def __init__(self, dataset: Dataset, basis: Basis, whole: bool = False) -> None:
        self.dataset, self.basis, self.layout = dataset, basis, dataset.layout
        walls = [dataset.boundary.sample(basis)] if dataset.boundary else []
        self._workspace = Workspace(basis, self.layout.block, whole)
        self.comm, self.each = self._workspace.comm, self._workspace.each
        self.size = basis.size * self.layout.block

        self._occupied = np.zeros(len(basis.cell_dofs), bool)
        noisy = [sample for sample in dataset.samples if not sample.exact]
        self.data = self._normal_equations(noisy)
        self.folds = [
            self._normal_equations([s[np.flatnonzero(s.folds == fold)] for s in noisy])
            for fold in range(dataset.folds)
        ]
        occupied, cells = total(basis.comm, [self._occupied.sum(), len(self._occupied)])
        self.capacity = self.size * occupied / cells  # the unknowns that the data could use
        if self.layout.depth and self.layout.block > 2:
            self.capacity *= 0.4  # the rest are gauge, or reach the domain only at its edge

        self.exact_count = dataset.equations(exact=True)
        exact = [sample for sample in dataset.samples if sample.exact and self.exact_count]
        self.constraints = self._constraints(exact)
        held = self._constraints(walls)
        self.penalties = Penalties(dataset, self._workspace, held and held.matrix)
        self.prepare, self.penalty = self.penalties.prepare, self.penalties.penalty

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the matrices. Collective."""
        self.penalties.close()
        held = [self.constraints.matrix] if self.constraints else []
        for matrix in (self._workspace.mass, *(d.gram for d in (self.data, *self.folds)), *held):
            matrix.destroy()

    def field(
        self, coefficients: Floats, energy: Energy, offset: Floats | None = None
    ) -> ElementField:
        """A solution plus `offset` as a field. Collective on the basis's ranks."""
        unseen, duals = self.penalties.gauge(energy)
        coefficients = coefficients - unseen @ matrices.inner(self.comm, duals, coefficients)
        if offset is not None and offset.any():
            coefficients = coefficients + self.penalties.ones @ offset.reshape(
                self.layout.block, -1
            )
        return ElementField(self.basis, self.layout, self._workspace.owned(coefficients))

    def _normal_equations(self, samples: list[Sample]) -> NormalEquations:
        workspace = self._workspace
        gram = workspace.mass.duplicate()
        sums = add_normal_equations(gram, self.basis, self.layout, samples, self._occupied)
        return NormalEquations(workspace.adopt(gram), workspace.rows(sums[0]), *sums[1:])

    def _constraints(self, samples: list[Sample]) -> Constraints | None:
        if not samples:
            return None
        matrix, targets = constraint_rows(self.basis, self.layout, samples)
        return Constraints(self._workspace.adopt(matrix), self._workspace.rows(targets))
