"""The posterior covariance of a finite-element field, by selected inversion."""

from contextlib import ExitStack, closing

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_fit import matrices
from fem_fit.arrays import Floats, chunks
from fem_fit.backends.problem import Problem
from fem_fit.observations import PointBlock
from fem_fit.parallel import joined
from fem_fit.priors import Prior
from fem_fit.solvers import LinearSolver, PenalisedSystem
from fem_fit.spaces import Placement

HEAVY = 1e6  # exact data count as noisy ones that outweigh all else by this factor
WIDE = 400  # unknowns in a row, from which its dense block would cost too much


class SparseCovariance:
    """Variances in units of the noise's. Every method is collective.

    The coefficients' covariance is Z + spread @ diag(signs) @ spread.T, and only those entries
    of Z are computed whose two unknowns share a cell.
    """

    def __init__(
        self, problem: Problem, prior: Prior, system: PenalisedSystem | None = None
    ) -> None:
        self._basis, self._layout, comm = problem.basis, problem.layout, problem.comm
        null_space, smoothing = problem.penalties.null_space, prior.weight
        with problem.penalty(prior.energy) as penalty, ExitStack() as stack:
            system = system or stack.enter_context(closing(problem.system()))
            self._spread = joined(comm, system.solve(problem.data, penalty, smoothing).spread)
            self._signs, self._gauge = np.ones(self._spread.shape[1]), None
            if problem.model.lowest > 0:
                # The field is u - mean(u), whose variance needs their covariance.
                constants, weights = null_space.gauge(prior.energy)
                cross = system.respond(weights)
                shift = constants @ matrices.inner(comm, weights, cross) / 2
                self._gauge = joined(comm, cross - shift), joined(comm, constants)
            rows = smoothing * matrices.to_rows(penalty.matrix)
            hessian = matrices.joined_rows(
                comm, _with_pattern(rows, matrices.to_rows(problem.data.gram))
            )
            if held := problem.constraints:
                rows, variances = (
                    matrices.to_rows(held.matrix)[held.is_data],
                    held.variances[held.is_data],
                )
                if (
                    problem.boundary.constraints
                ):  # the rows at its points say the same, in fewer entries
                    points = matrices.to_rows(problem.boundary.rows)[problem.boundary.is_strong]
                    rows = sparse.vstack([rows, points], format="csr")
                    variances = np.r_[variances, np.zeros(points.shape[0])]
                anchors = joined(comm, null_space.anchors(penalty.kernel))
                whole = matrices.joined_rows(comm, rows), joined(comm, variances)
                hessian = self._constrain(hessian, *whole, anchors)
        self._inverse = problem.inverse(hessian, problem.positions)

    def _constrain(
        self, hessian: sparse.csr_array, rows: sparse.csr_array, variances: Floats, anchors: Floats
    ) -> sparse.csr_array:
        """Add the short rows to the matrix, and the effect of the others to `spread`."""
        scale, wide = np.quantile(hessian.diagonal(), 0.9), np.diff(rows.indptr) > WIDE
        weights = 1 / np.maximum(variances[~wide], 1 / (HEAVY * scale))
        hessian = _with_pattern(hessian, rows[~wide].T @ (weights[:, None] * rows[~wide]))
        if not wide.any():
            return hessian
        # Without the wide rows the matrix may be singular. So it gets anchors, and Woodbury's
        # identity takes them out again as it brings those rows in.
        hessian = _with_pattern(hessian, sparse.diags_array(scale * anchors.sum(axis=1)))
        columns = np.hstack([rows[wide].toarray().T, anchors])
        matrix = matrices.from_rows(MPI.COMM_SELF, hessian, hessian.shape[1])
        with closing(LinearSolver(matrix, definite=True)) as solver:
            solver.update()
            responses = solver.solve(columns)
        matrix.destroy()
        inner = np.diag(np.r_[variances[wide], np.full(anchors.shape[1], -1 / scale)])
        values, vectors = np.linalg.eigh(inner + columns.T @ responses)
        kept = np.abs(values) > 1e-13 * np.abs(values).max()  # totals may repeat each other
        self._spread = np.hstack(
            [self._spread, responses @ vectors[:, kept] / np.abs(values[kept]) ** 0.5]
        )
        self._signs = np.r_[self._signs, -np.sign(values[kept])]
        return hessian

    def of_field(self, points: Floats, anchors: Floats | None, frames: Floats | None) -> Floats:
        """(points, components), NaN outside the domain. `frames` are as a `PointBlock`'s."""
        data = np.empty((len(points), self._layout.components, 1))
        block = PointBlock(
            points, data, data, None, np.arange(len(points)), 0, False, frames=frames
        )
        variances = self._variances(Placement(self._basis, points, anchors), block)[:, :, 0]
        return np.broadcast_to(variances, (len(points), self._layout.components))

    def of_data(self, block: PointBlock) -> Floats:
        """Of the field's prediction of each datum; it broadcasts against `block.data`."""
        return self._variances(Placement(self._basis, block.points), block)

    def _variances(self, placed: Placement, block: PointBlock) -> Floats:
        basis, layout, arrived = self._basis, self._layout, block.sent(placed)
        shape = (block.data.shape[1] // layout.columns, block.data.shape[2])
        result, order = np.empty((len(placed.cells), *shape)), np.argsort(placed.cells)
        width = basis.cell_dofs.shape[1] * layout.block
        for part in chunks(len(order), width**2 // 8):
            some = order[part]
            cells, which = np.unique(placed.cells[some], return_inverse=True)
            rows = layout.tabulate(basis, placed.cells[some], placed.points[some], block.derivative)
            rows = arrived[some].measure(rows).reshape(len(some), -1, width)
            blocks = self._covariances(layout.unknowns(basis.cell_dofs[cells]))
            result[some] = np.sum(rows @ blocks[which] * rows, axis=2).reshape(-1, *shape)
        return placed.reply(np.maximum(result, 0))

    def _covariances(self, unknowns: np.ndarray) -> Floats:
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        blocks = self._inverse[rows.ravel(), columns.ravel()].reshape(rows.shape)
        blocks += self._spread[unknowns] * self._signs @ self._spread[unknowns].mT
        if self._gauge:
            cross = self._gauge[0][unknowns] @ self._gauge[1][unknowns].mT
            blocks -= cross + cross.mT
        return blocks


def _with_pattern(matrix: sparse.csr_array, addition: sparse.sparray) -> sparse.csr_array:
    """The sum, with the stored zeros that SciPy's own sum would drop."""
    parts = [matrix.tocoo(), addition.tocoo()]
    data, rows, columns = (
        np.concatenate([getattr(p, a) for p in parts]) for a in ("data", "row", "col")
    )
    return sparse.csr_array((data, (rows, columns)), shape=matrix.shape)
