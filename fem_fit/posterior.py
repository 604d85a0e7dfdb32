"""The uncertainty of a fit, with the energy read as a Gaussian prior."""

from contextlib import closing

import numpy as np
from scipy import sparse

from fem_fit import matrices
from fem_fit.arrays import Floats, chunks
from fem_fit.estimate import Estimate
from fem_fit.observations import Sample
from fem_fit.parallel import joined
from fem_fit.problem import Problem
from fem_fit.solvers import PenalisedSystem
from fem_fit.solvers.inverse import selected_inverse
from fem_fit.spaces import Placement

HEAVY = 1e6  # exact data count as noisy ones that outweigh all else by this factor


class Posterior:
    """Variances in units of the noise's. Every method is collective.

    The coefficients' covariance is Z + spread @ spread.T, and only those entries of Z are
    computed whose two unknowns share a cell.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._basis, self._layout = basis, layout = estimate.basis, estimate.field.layout
        comm, energy, smoothing = basis.comm, estimate.choice.energy, estimate.solved_with
        dataset = estimate.dataset.without_folds()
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
            hessian = sparse.vstack(comm.allgather(rows), format="csr")
            if problem.constraints:
                held = sparse.vstack(comm.allgather(matrices.to_rows(problem.constraints.matrix)))
                hessian = _with_pattern(
                    hessian, HEAVY * np.quantile(hessian.diagonal(), 0.99) * (held.T @ held)
                )
        positions = np.repeat(joined(comm, basis.positions()), layout.block, axis=0)
        self._inverse = selected_inverse(comm, hessian, positions)

    def of_field(self, points: Floats, anchors: Floats | None = None) -> Floats:
        """(points, components), NaN outside the domain."""
        variances = self._variances(Placement(self._basis, points, anchors), None)[:, :, 0]
        return np.broadcast_to(variances, (len(points), self._layout.components))

    def of_data(self, sample: Sample) -> Floats:
        """Of the field's prediction of each datum; it broadcasts against `sample.data`."""
        return self._variances(Placement(self._basis, sample.points), sample)

    def _variances(self, placed: Placement, sample: Sample | None) -> Floats:
        basis, layout = self._basis, self._layout
        arrived = sample.sent(placed) if sample is not None else None
        derivative = sample.derivative if sample is not None else 0
        shape = (layout.components // layout.columns, 1)
        if sample is not None:
            shape = (sample.data.shape[1] // layout.columns, sample.data.shape[2])
        result, order = np.empty((len(placed.cells), *shape)), np.argsort(placed.cells)
        width = basis.cell_dofs.shape[1] * layout.block
        for part in chunks(len(order), width**2 // 8):
            some = order[part]
            cells, which = np.unique(placed.cells[some], return_inverse=True)
            rows = layout.tabulate(basis, placed.cells[some], placed.points[some], derivative)
            rows = rows if arrived is None else arrived[some].measure(rows)
            rows = rows.reshape(len(some), -1, width)
            blocks = self._covariances(layout.unknowns(basis.cell_dofs[cells]))
            result[some] = np.sum(rows @ blocks[which] * rows, axis=2).reshape(-1, *shape)
        return placed.reply(np.maximum(result, 0))

    def _covariances(self, unknowns: np.ndarray) -> Floats:
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        blocks = self._inverse[rows.ravel(), columns.ravel()].reshape(rows.shape)
        blocks += self._spread[unknowns] @ self._spread[unknowns].mT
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
