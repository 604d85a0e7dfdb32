"""A dataset on one basis: the matrices that the solvers take."""

from dataclasses import replace
from itertools import compress
from typing import Self

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.backends.penalties import Penalties
from fem_fit.backends.workspace import Workspace
from fem_fit.errors import InputError
from fem_fit.matrices import Mat
from fem_fit.observations import Dataset, Sample
from fem_fit.observations.assembly import Rows, add_normal_equations, rows_of
from fem_fit.observations.moments import has_moments, normal_equations
from fem_fit.observations.operator import PointOperator
from fem_fit.parallel import joined, largest, share, total
from fem_fit.priors import Energy
from fem_fit.solvers import Constraints, NormalEquations, Options, PenalisedSystem
from fem_fit.spaces import Basis, ElementField
from fem_fit.spaces.coarsening import prolongations
from fem_fit.spaces.grid import GridBasis


class Problem:
    """Owns its PETSc objects: use it in a `with` block, on all ranks. `whole` is `Workspace`'s."""

    def __init__(self, dataset: Dataset, basis: Basis, whole: bool = False) -> None:
        self.dataset, self.basis, self.layout = dataset, basis, dataset.layout
        self.workspace = Workspace(basis, self.layout.block, whole)
        self.comm, self.each = self.workspace.comm, self.workspace.each
        self.size = basis.size * self.layout.block
        self.penalties = Penalties(dataset, self.workspace)
        self.penalty, self._prolongations = self.penalties.penalty, list[Mat]()

        self._occupied = np.full(len(basis.cell_dofs), bool(dataset.tallies))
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

        self.exact_count, self.constraints = dataset.equations(exact=True), None
        weights = matrices.diagonal(self.data.gram)
        if self.exact_count or dataset.tallies:
            self.constraints = held = self._constraints()
            if regions := sum(int(np.count_nonzero(t.variances)) for t in dataset.tallies):
                self.data = replace(self.data, count=self.data.count + regions)
                noisy_rows = held.variances > 0
                squares = matrices.to_rows(held.matrix)[noisy_rows].power(2)
                own = slice(*self.data.gram.getOwnershipRange())
                weights += total(self.comm, (1 / held.variances[noisy_rows]) @ squares)[own]
        # Of the diagonal that the noisy data add to the system.
        self.heaviest, self.weight = (
            largest(self.comm, weights),
            float(total(self.comm, weights.sum())),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the matrices. Collective."""
        self.penalties.close()
        held = [self.constraints.matrix] if self.constraints else []
        for matrix in (*(d.gram for d in (self.data, *self.folds)), *held, *self._prolongations):
            matrix.destroy()

    def prepare(self, energy: Energy) -> None:
        """Make ready for `energy`. Collective on the basis's ranks."""
        self.penalties.prepare(energy)
        if self.dataset.has_edge or self.dataset.has_equation:
            free = self.penalties.polynomials(energy.free_degree)[0]
            self._require_seen(self.penalties.forcing.unheld(free), energy)

    @property
    def is_dense(self) -> bool:
        """Whether the data outnumber the unknowns that they reach."""
        times = 1.5 if self.capacity > 0.5 * self.size else 4  # tracks fill few cells, unevenly
        return self.data.count > times * self.capacity and not self.dataset.tallies

    @property
    def is_filled(self) -> bool:
        """Whether they are dense, and reach most cells."""
        return self.is_dense and self.capacity > 0.5 * self.size

    @property
    def is_plain(self) -> bool:
        """Its grid is whole, and it has no stiff or wide rows."""
        dataset = self.dataset
        return type(self.basis) is GridBasis and not (
            dataset.tallies or dataset.has_edge or dataset.has_equation
        )

    @property
    def suits_multigrid(self) -> bool:
        several = self.layout.has_several_potentials
        return self.is_plain and not several and self.comm.size == self.basis.comm.size

    def system(self, options: Options | None = None, multigrid: bool = False) -> PenalisedSystem:
        """A solver, for the caller to close."""
        if multigrid and not self._prolongations:
            assert isinstance(self.basis, GridBasis)
            self._prolongations = prolongations(self.basis, self.layout.block)
        levels = self._prolongations if multigrid else []
        return PenalisedSystem(self.comm, self.constraints, options, levels)

    def probed_edf(self, system: PenalisedSystem, probes: int = 8) -> float:
        """The trace of the last solve's hat matrix, from random signs as data, to within
        sqrt(2 * edf / probes). For samples that have moments; collective on the basis's ranks.
        """
        assert isinstance(self.basis, GridBasis)
        parts = (PointOperator(self.basis, self.layout, sample) for sample in self.dataset.samples)
        loads = self.workspace.rows(
            np.sum([part.transposed(part.noise(probes)) for part in parts], axis=0)
        )
        return matrices.dot(self.comm, loads, system.respond(loads)) / probes

    def field(self, coefficients: Floats, energy: Energy, finished: bool = False) -> ElementField:
        """A solution as a field; if `finished`, with the data's offset back and within the bounds.
        Collective on the basis's ranks.
        """
        dataset, (unseen, duals) = self.dataset, self.penalties.gauge(energy)
        coefficients = coefficients - unseen @ matrices.inner(self.comm, duals, coefficients)
        if finished and dataset.offset.any():
            offset = dataset.offset.reshape(self.layout.block, -1)
            coefficients = coefficients + self.penalties.ones @ offset
        bounds = dataset.bounds if finished and dataset.is_bounded else None
        return ElementField(self.basis, self.layout, self.workspace.owned(coefficients), bounds)

    def _normal_equations(self, samples: list[Sample]) -> NormalEquations:
        basis, layout, workspace = self.basis, self.layout, self.workspace
        quick = [has_moments(basis, sample) for sample in samples]
        parts = []
        for sample in compress(samples, quick):
            assert isinstance(basis, GridBasis)
            parts.append(normal_equations(basis, layout, sample, self._occupied))
        if not all(quick) or not parts:
            gram = basis.pattern(layout.block)
            rest = [sample for sample, done in zip(samples, quick, strict=True) if not done]
            parts.append((gram, *add_normal_equations(gram, basis, layout, rest, self._occupied)))
        gram, rhs, squares, count = parts[0]
        for other in parts[1:]:
            matrices.add_scaled(gram, 1.0, other[0])
            other[0].destroy()
            rhs, squares, count = rhs + other[1], squares + other[2], count + other[3]
        # Copies weigh in the sums as one datum of more weight would.
        distinct = round(count * (1 - self.dataset.copies))
        return NormalEquations(workspace.adopt(gram), workspace.rows(rhs), squares, distinct)

    def _constraints(self) -> Constraints:
        """The exact samples, then the tallies. Sets `labels`, as `Rows` has them."""
        dataset, basis, workspace, parts = self.dataset, self.basis, self.workspace, []
        for number, sample in enumerate(dataset.samples):
            if sample.exact:
                parts += rows_of(
                    basis, self.layout, replace(sample, weights=0 * sample.weights), number
                )
        for number, tally in enumerate(dataset.tallies, len(dataset.samples)):
            matrix, mine = tally.matrix(basis), share(basis.comm, len(tally))
            ones = joined(basis.comm, basis.monomial((0,) * basis.domain.dim))
            targets = tally.totals[mine] - dataset.offset[0] * (matrix @ ones)
            labels = np.column_stack(np.broadcast_arrays(number, tally.rows[mine], 0))
            parts.append(Rows(matrix, targets[:, None], tally.variances[mine], labels))
        rows = Rows.stacked(parts, self.size, self.layout.columns)
        self.labels = workspace.rows(rows.labels)
        variances = workspace.rows(rows.weights) / self.labels[:, 3] ** 2
        return Constraints(workspace.matrix(rows.matrix), workspace.rows(rows.targets), variances)

    def _require_seen(self, fields: Floats, energy: Energy) -> None:
        if not fields.shape[1]:
            return
        seen = matrices.inner(self.comm, fields, matrices.apply(self.data.gram, fields))
        seen /= self.weight or 1.0
        if self.constraints:
            held = matrices.apply(self.constraints.matrix, fields)
            seen += matrices.inner(self.comm, held, held) / self.constraints.matrix.getSize()[0]
        if np.linalg.eigvalsh(seen).min() < 1e-13 * largest(self.comm, fields) ** 2:
            raise InputError(
                f"Neither the data nor the boundary conditions fix the polynomials up to degree "
                f"{energy.free_degree}, which {energy} does not see, on every piece of the domain. "
                "Add data, or a Boundary with a value."
            )
