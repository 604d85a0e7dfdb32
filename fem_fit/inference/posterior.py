"""The uncertainty of a fit, with the energy read as a Gaussian prior."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_fit import matrices
from fem_fit.arrays import Floats, chunks
from fem_fit.backends.capacity import check_fits
from fem_fit.backends.problem import Problem
from fem_fit.inference.estimate import Estimate
from fem_fit.observations import Sample
from fem_fit.parallel import joined
from fem_fit.solvers import LinearSolver, PenalisedSystem
from fem_fit.solvers.inverse import selected_inverse
from fem_fit.spaces import Placement, Space

HEAVY = 1e6  # exact data count as noisy ones that outweigh all else by this factor
WIDE = 400  # unknowns in a row, from which its dense block would cost too much


class Posterior:
    """Variances in units of the noise's. Every method is collective.

    The coefficients' covariance is Z + spread @ diag(signs) @ spread.T, and only those entries
    of Z are computed whose two unknowns share a cell.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._basis, self._layout = basis, layout = estimate.basis, estimate.field.layout
        comm, energy, smoothing = basis.comm, estimate.choice.energy, estimate.solved_with
        dataset = estimate.dataset.without_folds()
        assert isinstance(estimate.space, Space)
        check_fits(dataset, estimate.space, factorised=True)
        with Problem(dataset, basis) as problem:
            problem.prepare(energy)
            with (
                problem.penalty(energy) as penalty,
                closing(PenalisedSystem(comm, problem.constraints)) as system,
            ):
                self._spread = joined(comm, system.solve(problem.data, penalty, smoothing).spread)
                self._gauge = None
                if dataset.lowest > 0:
                    # The field is u - mean(u), whose variance needs their covariance.
                    constants, weights = problem.penalties.gauge(energy)
                    cross = system.respond(weights)
                    shift = constants @ matrices.inner(comm, weights, cross) / 2
                    self._gauge = joined(comm, cross - shift), joined(comm, constants)
                rows = _with_pattern(
                    smoothing * matrices.to_rows(penalty.matrix),
                    matrices.to_rows(problem.data.gram),
                )
                if problem.constraints:
                    pins = joined(comm, problem.penalties.polynomials.pins(penalty.kernel))
            hessian = sparse.vstack(comm.allgather(rows), format="csr")
            self._signs = np.ones(self._spread.shape[1])
            if held := problem.constraints:
                rows = sparse.vstack(comm.allgather(matrices.to_rows(held.matrix)), format="csr")
                hessian = self._constrain(hessian, rows, joined(comm, held.variances), pins)
        positions = np.repeat(joined(comm, basis.positions()), layout.block, axis=0)
        self._inverse = selected_inverse(comm, hessian, positions)

    def _constrain(
        self, hessian: sparse.csr_array, rows: sparse.csr_array, variances: Floats, pins: Floats
    ) -> sparse.csr_array:
        """Add the short rows to the matrix, and the effect of the others to `spread`."""
        scale, wide = np.quantile(hessian.diagonal(), 0.9), np.diff(rows.indptr) > WIDE
        weights = 1 / np.maximum(variances[~wide], 1 / (HEAVY * scale))
        hessian = _with_pattern(hessian, rows[~wide].T @ (weights[:, None] * rows[~wide]))
        if not wide.any():
            return hessian
        # Without the wide rows the matrix may be singular. So it gets pins, and Woodbury's
        # identity takes them out again as it brings those rows in.
        hessian = _with_pattern(hessian, sparse.diags_array(scale * pins.sum(axis=1)))
        columns = np.hstack([rows[wide].toarray().T, pins])
        matrix = matrices.from_rows(MPI.COMM_SELF, hessian, hessian.shape[1])
        with closing(LinearSolver(matrix, definite=True)) as solver:
            solver.update()
            responses = solver.solve(columns)
        matrix.destroy()
        inner = np.diag(np.r_[variances[wide], np.full(pins.shape[1], -1 / scale)])
        values, vectors = np.linalg.eigh(inner + columns.T @ responses)
        kept = np.abs(values) > 1e-13 * np.abs(values).max()  # totals may repeat each other
        self._spread = np.hstack(
            [self._spread, responses @ vectors[:, kept] / np.abs(values[kept]) ** 0.5]
        )
        self._signs = np.r_[self._signs, -np.sign(values[kept])]
        return hessian

    def of_field(self, points: Floats, anchors: Floats | None, frames: Floats | None) -> Floats:
        """(points, components), NaN outside the domain. `frames` are as a `Sample`'s."""
        data = np.empty((len(points), self._layout.components, 1))
        sample = Sample(points, data, data, None, np.arange(len(points)), 0, False, frames=frames)
        variances = self._variances(Placement(self._basis, points, anchors), sample)[:, :, 0]
        return np.broadcast_to(variances, (len(points), self._layout.components))

    def of_data(self, sample: Sample) -> Floats:
        """Of the field's prediction of each datum; it broadcasts against `sample.data`."""
        return self._variances(Placement(self._basis, sample.points), sample)

    def _variances(self, placed: Placement, sample: Sample) -> Floats:
        basis, layout, arrived = self._basis, self._layout, sample.sent(placed)
        shape = (sample.data.shape[1] // layout.columns, sample.data.shape[2])
        result, order = np.empty((len(placed.cells), *shape)), np.argsort(placed.cells)
        width = basis.cell_dofs.shape[1] * layout.block
        for part in chunks(len(order), width**2 // 8):
            some = order[part]
            cells, which = np.unique(placed.cells[some], return_inverse=True)
            rows = layout.tabulate(
                basis, placed.cells[some], placed.points[some], sample.derivative
            )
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
