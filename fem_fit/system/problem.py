"""A model on one basis: the matrices that the solvers take."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from operator import is_not
from typing import Self

import numpy as np

from fem_fit.errors import InputError
from fem_fit.model import Model
from fem_fit.observations import (
    Block,
    Dataset,
    GridOperator,
    Operator,
    PointBlock,
    Rows,
    operator_for,
)
from fem_fit.observations.covariates import dependent
from fem_fit.priors import Energy
from fem_fit.solvers import (
    Constraints,
    NormalEquations,
    Options,
    PenalisedSystem,
    Solution,
)
from fem_fit.solvers.factor import Factors
from fem_fit.spaces import Basis, ElementField
from fem_fit.spaces.coarsening import Coarsening, Grids
from fem_fit.spaces.design import Effects
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.overlay import Overlay
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined, largest, total
from fem_fit.system import capacity
from fem_fit.system.boundary import BoundaryTerms
from fem_fit.system.penalties import Penalties
from fem_fit.system.workspace import Workspace


class Problem:
    """Serves any prior of its model's kind. It owns PETSc objects: close it on all ranks.

    If `replicated`, each rank holds all of the matrices.
    """

    def __init__(self, model: Model, basis: Basis, replicated: bool = False) -> None:
        self.model, self.basis, self.layout = model, basis, model.layout
        self.size, self.exact_count = basis.size * self.layout.block, model.equations(exact=True)
        if self.exact_count > self.size and not model.dataset.timeline:
            raise InputError(
                f"The {self.exact_count} exact data outnumber the {self.size} unknowns of "
                f"{model.space}. Use more cells, or fit them as noisy data, without exact."
            )
        self.workspace = Workspace(basis, self.layout.block, replicated)
        self.comm, dataset = self.workspace.comm, model.dataset
        self.columns = self.layout.columns + model.effect_count  # of the data, and of X
        rows = self.rows_of([block for block in dataset.blocks if block.stays_apart])
        self.boundary = BoundaryTerms(model, self.workspace, rows)
        self.penalties = Penalties(model, self.workspace, self.boundary)
        self.penalty = self.penalties.penalty
        self.factors = Factors(self.comm, lambda: self.positions)
        self._coarsening: Coarsening | None = None
        self._occupied = np.full(len(basis.cell_dofs), bool(dataset.regions))
        self._hold(rows)
        self._sum()
        occupied, cells = total(basis.comm, [self._occupied.sum(), len(self._occupied)])
        self.capacity = self.size * occupied / cells  # the unknowns that the data could use
        if self.layout.depth and self.layout.block > 2:
            self.capacity *= 0.4  # the rest are gauge, or reach the domain only at its boundary

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free the matrices. Collective."""
        self.factors.close()
        self.penalties.close()
        self.boundary.close()
        self.data.gram.destroy()
        if self.constraints:
            self.constraints.matrix.destroy()
        if self._coarsening:
            self._coarsening.close()

    def reweigh(self, dataset: Dataset) -> None:
        """Take the same rows with other data or weights. Collective."""
        earlier, self.model = self.model.dataset, replace(self.model, dataset=dataset)
        if self.constraints and any(map(is_not, earlier.regions, dataset.regions)):
            self.constraints.matrix.destroy()
            self._hold(self.rows_of([block for block in dataset.blocks if block.stays_apart]))
        self.data.gram.destroy()
        self._sum()

    def _sum(self) -> None:
        dataset = self.model.dataset
        self.data = self.normal_equations([b for b in dataset.points if not b.stays_apart])
        weights = matrices.diagonal(self.data.gram)
        if (held := self.constraints) and (count := int(total(self.comm, held.is_noisy.sum()))):
            self.data = replace(self.data, count=self.data.count + count)
            squares = matrices.to_rows(held.matrix)[held.is_noisy].power(2)
            own = slice(*self.data.gram.getOwnershipRange())
            weights += total(self.comm, (1 / held.variances[held.is_noisy]) @ squares)[own]
        # Copies weigh in the sums as one datum of more weight would, and count as one.
        self.data = replace(self.data, count=round(self.data.count * (1 - dataset.copies)))
        # The largest entry, and the sum, of the diagonal that the noisy data add to the system.
        self.heaviest = largest(self.comm, weights)
        self.weight = float(total(self.comm, weights.sum()))
        extent, comm = dataset.domain.extent, dataset.comm
        self.strength = sum(block.strength(extent, comm) for block in dataset.blocks) or 1.0

    def prepare(self, energy: Energy, alone: bool = False) -> None:
        """Make ready for `energy`. Collective on the basis's ranks."""
        self.penalties.prepare(energy, alone)
        if self.model.has_boundary or energy.has_equation:
            free = self.penalties.null_space(energy.free_degree)[0]
            self._require_seen(self.boundary.left_free(free), energy)

    def check_effects(self, energy: Energy) -> None:
        """Refuse covariates that a prepared `energy` fits at no cost."""
        if not (design := self.model.dataset.design):
            return
        with self.penalty(energy) as penalty, closing(self.system()) as system:
            free = np.hstack([penalty.kernel, penalty.polynomials])[:, : penalty.free]
            left, sizes = system.beyond(self.data, free)
        if labels := dependent(design, left[:, self.layout.columns :], sizes):
            raise InputError(
                f"The covariate {labels} is collinear with a trend that {energy} fits freely, or "
                "with the level of a separate piece of the domain. Leave it out."
            )

    @cached_property
    def positions(self) -> Floats:
        """Of all the unknowns. The first use is collective on the basis's ranks."""
        return joined(self.basis.comm, self.basis.places()).repeat(self.layout.block, axis=0)

    @property
    def is_dense(self) -> bool:
        """Whether the data outnumber the unknowns that they reach."""
        times = 1.5 if self.capacity > 0.5 * self.size else 4  # tracks fill few cells, unevenly
        return self.data.count > times * self.capacity and not self.model.dataset.regions

    @property
    def is_filled(self) -> bool:
        """Whether they are dense, and reach most cells."""
        return self.is_dense and self.capacity > 0.5 * self.size

    def system(self, options: Options | None = None, multigrid: bool = False) -> PenalisedSystem:
        """A solver, for the caller to close."""
        if multigrid and not self._coarsening:
            basis, block = self.basis, self.layout.block
            if isinstance(basis, SimplexBasis):
                order = self.model.energy.order
                derivatives = 2 if order == "auto" else order + self.layout.depth
                self._coarsening = Overlay(basis, block, derivatives)
            else:
                assert isinstance(basis, GridBasis)
                self._coarsening = Grids(basis, block)
            self._coarsening.before_giving_way = partial(capacity.check_stalled, self.model)
        levels = self._coarsening if multigrid else None
        return PenalisedSystem(self.comm, self.constraints, options, levels)

    def search_system(self) -> PenalisedSystem:
        """The same for many matrices in a row, each of which every rank then holds whole."""
        return PenalisedSystem(self.comm, self.constraints, factors=self.factors)

    def quickest_system(self) -> PenalisedSystem:
        """Where a search has been, there is room for its factor."""
        return self.search_system() if self.factors.are_in_use else self.system()

    def probed_trace(self, system: PenalisedSystem, probes: int = 8) -> float:
        """Of the last solve's hat matrix, from random signs as data, to within
        sqrt(2 trace / probes). The data need a `GridOperator`. Collective on the basis's ranks.
        """
        parts = (GridOperator(b, self.basis, self.layout) for b in self.model.dataset.points)
        loads = np.sum([part.transposed(part.random_signs(probes)) for part in parts], axis=0)
        loads = self.workspace.rows(loads)
        return matrices.dot(self.comm, loads, system.respond(loads)) / probes

    def field(self, solution: Solution, energy: Energy, finished: bool = False) -> ElementField:
        """A solution as a field; if `finished`, with the data's offset back and within the bounds.
        Collective on the basis's ranks.
        """
        coefficients = self.penalties.null_space.normalised(solution.coefficients, energy, finished)
        bounds = self.model.bounds if finished and self.model.is_bounded else None
        owned, effects = self.workspace.owned(coefficients), self.effects(solution.effects)
        return ElementField(self.basis, self.layout, owned, bounds, effects)

    def effects(self, estimates: Floats) -> Effects | None:
        design = self.model.dataset.design
        return Effects(design, estimates.reshape(len(design.labels), -1)) if design else None

    def operator(self, block: Block) -> Operator:
        return operator_for(block, self.basis, self.layout, self.model.dataset.design)

    def rows_of(self, blocks: Sequence[Block]) -> Rows:
        """Each is labelled with its place among the dataset's blocks, if it is one of them."""
        numbers = {id(block): i for i, block in enumerate(self.model.dataset.blocks)}
        parts = [self.operator(block).rows(numbers.get(id(block), -1)) for block in blocks]
        return Rows.stacked(parts, self.size, self.columns)

    def normal_equations(self, blocks: Sequence[PointBlock]) -> NormalEquations:
        parts = (self.operator(block).normal_equations(self._occupied) for block in blocks)
        summed = next(parts, None) or NormalEquations(
            self.basis.pattern(self.layout.block),
            np.zeros((len(self.basis.owned) * self.layout.block, self.columns)),
            np.zeros((self.columns, self.columns)),
            0,
            self.layout.columns,
        )
        for part in parts:
            summed = summed.plus(part)
            part.gram.destroy()
        workspace = self.workspace
        return replace(summed, gram=workspace.adopt(summed.gram), rhs=workspace.rows(summed.rhs))

    def _hold(self, rows: Rows) -> None:
        """The constraints: on each rank the rows of the data, with `labels`, and the boundary's."""
        workspace, boundary = self.workspace, self.boundary.constraints
        self.labels, self.lengths = workspace.rows(rows.labels), workspace.rows(rows.lengths)
        self.constraints: Constraints | None = None
        if boundary or any(block.stays_apart for block in self.model.dataset.blocks):
            targets, variances = workspace.rows(rows.targets), workspace.rows(rows.variances)
            data = Constraints(workspace.matrix(rows.matrix), targets, variances, variances >= 0)
            self.constraints = data.followed_by(self.comm, boundary) if boundary else data
            if boundary:
                data.matrix.destroy()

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
