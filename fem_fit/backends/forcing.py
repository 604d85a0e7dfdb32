"""What drives a field besides its data: conditions on the edge, and sources."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fem_fit import matrices
from fem_fit.arrays import Floats, distinct_rows
from fem_fit.backends.polynomials import Polynomials
from fem_fit.backends.workspace import Workspace
from fem_fit.matrices import Mat
from fem_fit.observations import Dataset
from fem_fit.observations.assembly import Rows, rows_of
from fem_fit.observations.edge import FIRM, Edge
from fem_fit.parallel import joined, largest, offsets, total
from fem_fit.priors import Seminorm
from fem_fit.priors.equation import Equation
from fem_fit.solvers import LinearSolver, NormalEquations, Penalty
from fem_fit.spaces import Form


class Forcing:
    """`load_of` is collective on the basis's ranks, all else on the workspace's."""

    def __init__(self, dataset: Dataset, workspace: Workspace) -> None:
        self._dataset, self._workspace, self._comm = dataset, workspace, workspace.comm
        self.rows: Mat | None = None  # of the conditions that are held
        edge = Edge(dataset, workspace.basis) if dataset.has_edge else None
        self._fluxes = edge.fluxes if edge else []
        if edge and edge.samples:
            rows = self._stacked(
                [rows_of(workspace.basis, dataset.layout, s, i) for i, s in enumerate(edge.samples)]
            )
            self.rows = workspace.matrix(rows.matrix)
            self._targets, self._firmness = (
                workspace.rows(rows.targets),
                workspace.rows(rows.weights),
            )

            labels = workspace.rows(rows.labels)
            self._squares = labels[:, 3] ** 2
            keys = joined(self._comm, labels[:, :3].astype(int))
            first = offsets(self._comm, len(labels))[self._comm.rank]
            self._facets = distinct_rows(keys)[1][first : first + len(labels)]

    def load_of(self, form: Form) -> Floats | float:
        """A term's source, and the flux through the edge that goes with it."""
        basis, layout = self._workspace.basis, self._dataset.layout
        source = basis.assemble_load(form)
        load: Floats | float = 0.0
        if source is not None:
            load = np.tile(source.repeat(layout.block)[:, None], layout.columns)
        for sample in self._fluxes if form.order == 1 + layout.depth else ():
            assert sample.directions is not None
            if isinstance(form, Equation):
                conductance = form.conductance(sample.points, sample.directions)
            else:
                assert isinstance(form, Seminorm)
                stretch = np.array(form.stretch or np.eye(basis.domain.dim))
                conductance = np.sum((sample.directions @ stretch.T) ** 2, axis=1)
            data = sample.data * sample.weights * conductance[:, None, None]
            values = replace(sample, data=data, derivative=0, directions=None, frames=None)
            rows = self._stacked([rows_of(basis, layout, values, 0)])
            matrix = matrices.from_rows(basis.comm, rows.matrix, len(basis.owned) * layout.block)
            load = load + matrices.apply(matrix, rows.targets * rows.labels[:, 3:] ** 2, True)
            matrix.destroy()
        return self._workspace.rows(load) if isinstance(load, np.ndarray) else load

    def hold(self, matrix: Mat, scale: Floats, order: int) -> Floats | float:
        """Add the edge's penalties to an energy's matrix, and return their load.

        `scale` is the diagonal that their firmness is measured against. An energy of `order` 1 may
        kink along a curved edge, so it cannot lock there, and it is less hurt by rounding.
        """
        if not self.rows:
            return 0.0
        firmness = self._firmness if order > 1 else np.maximum(100 * self._firmness, FIRM)
        springs = firmness * self._stiffness(scale)
        matrices.add_gram(matrix, self.rows, springs)
        return matrices.apply(self.rows, springs[:, None] * self._targets, transposed=True)

    def unheld(self, fields: Floats) -> Floats:
        """The combinations of `fields` that the edge leaves free."""
        if not self.rows or not fields.shape[1]:
            return fields
        traces = matrices.apply(self.rows, fields)
        scale = self.rows.getSize()[0] * largest(self._comm, fields) ** 2
        values, vectors = np.linalg.eigh(matrices.inner(self._comm, traces, traces))
        return fields @ vectors[:, values < 1e-14 * scale]

    def at_rest(self, penalty: Penalty, load: Floats | float, polynomials: Polynomials) -> Penalty:
        """`penalty`, about the field that `load` alone would give."""
        if not largest(self._comm, np.asarray(load)):
            return penalty
        assert isinstance(load, np.ndarray)
        kernel, pinned = penalty.kernel, penalty.matrix.copy()
        unbalanced = polynomials.duals(kernel) @ matrices.inner(self._comm, kernel, load)
        try:
            matrices.add_diagonal(
                pinned, matrices.diagonal(pinned) * polynomials.pins(kernel).sum(axis=1)
            )
            with closing(LinearSolver(pinned, definite=True)) as solver:
                solver.update()
                rest, determinant = solver.solve(load - unbalanced), solver.log_determinant()
        finally:
            pinned.destroy()
        return replace(penalty, rest=rest, load=unbalanced, log_determinant=determinant)

    def firmed(self, data: NormalEquations, penalty: Penalty) -> NormalEquations:
        """`data` that cannot move the edge, however little smoothing there is; in a new matrix
        if there is an edge.
        """
        gram, rhs = data.gram.copy() if self.rows else data.gram, data.rhs
        if self.rows:
            springs = np.clip(self._firmness, 10, 1e5) * self._stiffness(matrices.diagonal(gram))
            matrices.add_gram(gram, self.rows, springs)
            held = matrices.apply(self.rows, penalty.rest + np.zeros_like(rhs))
            rhs = rhs + matrices.apply(self.rows, springs[:, None] * held, transposed=True)
        return replace(data, gram=gram, rhs=rhs)

    def close(self) -> None:
        if self.rows:
            self.rows.destroy()

    def _stiffness(self, diagonal: Floats) -> Floats:
        """For each row. It is the same along a facet, or the projection would be a poorer one."""
        own = matrices.row_stiffness(self._comm, self.rows, diagonal) / self._squares
        count = int(largest(self._comm, self._facets)) + 1
        sums = total(self._comm, [np.bincount(self._facets, w, count) for w in (own, None)])
        return (sums[0] / sums[1])[self._facets] * self._squares

    def _stacked(self, parts: list[list[Rows]]) -> Rows:
        layout = self._dataset.layout
        size = self._workspace.basis.size * layout.block
        return Rows.stacked([rows for part in parts for rows in part], size, layout.columns)
