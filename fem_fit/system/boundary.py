"""Boundary conditions and sources on one basis: constraints, penalties and loads."""

from dataclasses import replace

import numpy as np

from fem_fit.model import Model
from fem_fit.observations import PointBlock, Rows
from fem_fit.observations.boundary_blocks import FIRM, BoundaryBlocks
from fem_fit.observations.point_operator import PointOperator
from fem_fit.priors import Seminorm
from fem_fit.priors.equation import Equation
from fem_fit.solvers import Constraints, NormalEquations
from fem_fit.solvers.projection import projection_constraints
from fem_fit.spaces import Form
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, distinct_rows
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import joined, largest, offsets, total
from fem_fit.system.workspace import Workspace


class BoundaryTerms:
    """Strong conditions become `constraints`, if the model allows. All others are penalties.

    The constructor and `load_of` are collective on the basis's ranks, all else on the workspace's.
    """

    def __init__(self, model: Model, workspace: Workspace, exact: Rows) -> None:
        """The conditions give way to those of the `exact` data that lie on the boundary."""
        self._model, self._workspace, self._comm = model, workspace, workspace.comm
        self.rows: Mat | None = None  # at all the Gauss points
        self.constraints: Constraints | None = None
        self._fluxes: list[PointBlock] = []
        if not model.has_boundary:
            return
        arguments = model.conditions, model.dataset, model.energy, model.bounds
        blocks = BoundaryBlocks(*arguments, workspace.basis, model.layout)
        self._fluxes = blocks.fluxes
        if not blocks.strong + blocks.weak:
            return
        rows = self._rows_of(blocks.strong + blocks.weak)
        self.rows, self._targets = workspace.matrix(rows.matrix), workspace.rows(rows.targets)
        self._squares, labels = workspace.rows(rows.lengths**2), workspace.rows(rows.labels)
        self._weights = 1 / (workspace.rows(rows.variances) * self._squares)
        first = offsets(self._comm, len(labels))[self._comm.rank]
        self._facets = distinct_rows(joined(self._comm, labels))[1][first : first + len(labels)]
        strong = len(blocks.strong) * model.strong_boundary
        self.is_strong = labels[:, 0] < strong
        if strong:
            weights = self.is_strong * self._weights * self._stiffness(None)
            mine = exact.variances == 0
            held = joined(workspace.basis.comm, exact.targets[mine, : model.layout.columns])
            whole = matrices.joined_rows(workspace.basis.comm, exact.matrix[mine])
            self.constraints = projection_constraints(
                self._comm, self.rows, self._targets, weights, whole, held
            )

    @property
    def count(self) -> int:
        """Of the constraints."""
        return self.constraints.matrix.getSize()[0] if self.constraints else 0

    @property
    def local_count(self) -> int:
        return len(self.constraints.targets) if self.constraints else 0

    def load_of(self, form: Form) -> Floats | float:
        """A term's source, and the flux through the boundary that goes with it."""
        basis, layout = self._workspace.basis, self._model.layout
        source = basis.assemble_load(form)
        load: Floats | float = 0.0
        if source is not None:
            load = np.tile(source.repeat(layout.block)[:, None], layout.columns)
        for flux in self._fluxes if form.order == 1 + layout.depth else ():
            assert flux.directions is not None
            if isinstance(form, Equation):
                conductance = form.conductance(flux.points, flux.directions)
            else:
                assert isinstance(form, Seminorm)
                stretch = np.array(form.stretch or np.eye(basis.domain.dim))
                conductance = np.sum((flux.directions @ stretch.T) ** 2, axis=1)
                if form.stiffness:
                    conductance *= form.stiffness.at(basis.domain, flux.points)
            data = flux.data * conductance[:, None, None]
            values = replace(flux, data=data, derivative=0, directions=None, frames=None)
            rows = self._rows_of([values])
            matrix = matrices.from_rows(basis.comm, rows.matrix, len(basis.owned) * layout.block)
            load = load + matrices.apply(matrix, rows.targets / rows.variances[:, None], True)
            matrix.destroy()
        return self._workspace.rows(load) if isinstance(load, np.ndarray) else load

    def penalise(
        self, matrix: Mat, diagonal: Floats, order: int, everywhere: bool = False
    ) -> Floats | float:
        """Add the penalties to an energy's matrix, in units of `diagonal`, and return their load.

        An energy of `order` 1 may kink along a curve, so it cannot lock and is held more firmly.
        With `everywhere`, the strong conditions are penalised too.
        """
        if not self.rows:
            return 0.0
        weights = self._weights if order > 1 else np.maximum(100 * self._weights, FIRM)
        weights = weights * self._stiffness(diagonal) * (everywhere | ~self.is_strong)
        matrices.add_gram(matrix, self.rows, weights)
        return matrices.apply(self.rows, weights[:, None] * self._targets, transposed=True)

    def left_free(self, fields: Floats) -> Floats:
        """The combinations of `fields` that the conditions do not see."""
        if not self.rows or not fields.shape[1]:
            return fields
        traces = matrices.apply(self.rows, fields)
        scale = self.rows.getSize()[0] * largest(self._comm, fields) ** 2
        values, vectors = np.linalg.eigh(matrices.inner(self._comm, traces, traces))
        return fields @ vectors[:, values < 1e-14 * scale]

    def against(self, data: NormalEquations, mean: Floats | float) -> NormalEquations:
        """`data`, with penalties that keep them from moving the boundary away from the prior's
        `mean`, however little smoothing there is. The matrix is a new one if any were added.
        """
        if not self.rows or not largest(self._comm, ~self.is_strong):
            return data
        weights = np.clip(self._weights, 10, 1e5) * ~self.is_strong
        weights *= self._stiffness(matrices.diagonal(gram := data.gram.copy()))
        matrices.add_gram(gram, self.rows, weights)
        held = matrices.apply(self.rows, data.padded(mean))
        rhs = data.rhs + matrices.apply(self.rows, weights[:, None] * held, transposed=True)
        return replace(data, gram=gram, rhs=rhs)

    def close(self) -> None:
        for matrix in filter(None, (self.rows, self.constraints and self.constraints.matrix)):
            matrix.destroy()

    def _stiffness(self, diagonal: Floats | None) -> Floats:
        """Of each row against a matrix's `diagonal`, or against 1. It is averaged over each facet,
        so that the weights there stay those of the quadrature rule.
        """
        own = 1.0 if diagonal is None else matrices.row_stiffness(self._comm, self.rows, diagonal)
        count = int(largest(self._comm, self._facets)) + 1
        sums = [np.bincount(self._facets, w, count) for w in (own / self._squares, None)]
        summed, rows = total(self._comm, sums)
        return (summed / rows)[self._facets] * self._squares

    def _rows_of(self, blocks: list[PointBlock]) -> Rows:
        basis, layout = self._workspace.basis, self._model.layout
        parts = [PointOperator(block, basis, layout).rows(i) for i, block in enumerate(blocks)]
        return Rows.stacked(parts, basis.size * layout.block, layout.columns)
