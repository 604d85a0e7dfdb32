"""The posterior covariance of a finite-element field, by selected inversion."""

from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fem_fit.errors import SolverError
from fem_fit.observations import PointBlock
from fem_fit.priors import Prior
from fem_fit.solvers import LinearSolver, NormalEquations, PenalisedSystem
from fem_fit.solvers.cholesky import Cholesky
from fem_fit.solvers.factor import FactorSolver
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces import Placement
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Ints, chunks
from fem_fit.support.native import native
from fem_fit.support.parallel import joined
from fem_fit.system.problem import Problem

HEAVY = 1e6  # exact data count as noisy ones that outweigh all else by this factor
WIDE = 400  # unknowns in a row, from which its dense block would cost too much


class Inverse:
    """The inverse of a precision matrix under the problem's constraints, on every rank. Collective.

    `entries` has only those whose two unknowns share a cell.
    """

    def __init__(
        self,
        problem: Problem,
        precision: sparse.csr_array | Cholesky,
        kernel: Floats,
        data: bool = True,
    ) -> None:
        """From this rank's rows, whose null modes are `kernel`, or from a factor if there are no
        constraints. Without `data`, only the boundary's constraints hold.
        """
        comm, held, boundary = problem.comm, problem.constraints, problem.boundary
        self._own = slice(*problem.data.gram.getOwnershipRange())
        if isinstance(precision, Cholesky):
            self.entries = precision.inverse()
            return
        hessian = matrices.joined_rows(comm, precision)
        correction = (np.empty((problem.size, 0)),) * 2
        if held and (data or boundary.constraints):
            taken = held.is_data & data
            rows, variances = matrices.to_rows(held.matrix)[taken], held.variances[taken]
            if boundary.constraints:  # the rows at its points say the same, in fewer entries
                points = matrices.to_rows(boundary.rows)[boundary.is_strong]
                rows = sparse.vstack([rows, points], format="csr")
                variances = np.r_[variances, np.zeros(points.shape[0])]
            anchors = joined(comm, problem.penalties.null_space.anchors(kernel))
            whole = matrices.joined_rows(comm, rows), joined(comm, variances)
            hessian, correction = _constrained(hessian, *whole, anchors)
        factors = problem.factors
        if not (factor := factors.lend(factors.dissection(hessian), hessian.data)):
            raise SolverError(
                "The system is too close to singular for an error map. "
                "Use fewer cells, a lower order or more smoothing."
            )
        self.entries = factor.inverse()
        factors.take_back(factor)
        self.add(*correction)

    @classmethod
    def of(cls, problem: Problem, saddle: SaddlePoint, kernel: Floats, data: bool = True) -> Self:
        """Of the matrix that `saddle` has factorised."""
        solver = saddle.solver
        whole = solver.factor if isinstance(solver, FactorSolver) else saddle.precision()
        return cls(problem, whole, kernel, data)

    def add(self, left: Floats, right: Floats) -> None:
        """Add left @ right.T, of which every rank passes all rows."""
        if left.shape[1]:
            arrays = map(np.ascontiguousarray, (left, right))
            _add_products(self.entries.indptr, self.entries.indices, self.entries.data, *arrays)

    def diagonal_of(self, rows: sparse.csr_array, width: int = 1) -> Floats:
        """This rank's part of the diagonal of its product with a symmetric matrix, of which this
        rank has `rows`. That matrix acts on each of `width` interleaved functions.
        """
        ours, theirs = ((each.indptr, each.indices, each.data) for each in (self.entries, rows))
        return _row_products(*ours, *theirs, self._own.start, width)


class SparseCovariance:
    """Of a fitted field, in units of the noise's variance. Every method is collective."""

    def __init__(
        self,
        problem: Problem,
        prior: Prior,
        system: PenalisedSystem | None = None,
        data: NormalEquations | None = None,
    ) -> None:
        """Given all the problem's noisy points, or only these `data`."""
        self._basis, self._layout, comm = problem.basis, problem.layout, problem.comm
        with problem.penalty(prior.energy) as penalty, ExitStack() as stack:
            system = system or stack.enter_context(closing(problem.search_system()))
            self.solution = solution = system.solve(data or problem.data, penalty, prior.weight)
            left = right = solution.spread
            if problem.model.lowest > 0:
                # The field is u - mean(u), whose variance needs their covariance.
                constants, weights = problem.penalties.null_space.gauge(prior.energy)
                cross = system.respond(weights)
                cross -= constants @ matrices.inner(comm, weights, cross) / 2
                left, right = (
                    np.hstack([left, -cross, -constants]),
                    np.hstack([right, constants, cross]),
                )
            self._inverse = Inverse.of(problem, system.saddle, penalty.kernel)
        self._inverse.add(joined(comm, left), joined(comm, right))
        self._design, root = problem.model.dataset.design, solution.effect_root
        self._effects = joined(comm, solution.spread) @ root.T, root

    def of_query(self, query: PointBlock, anchors: Floats | None) -> Floats:
        query = query if self._layout.coupled else replace(query, frames=None)
        placed = Placement(self._basis, query.points, anchors)
        variances = np.maximum(self._predicted(placed, query).diagonal(0, 1, 2), 0)
        return np.broadcast_to(variances, (len(query), self._layout.measured))

    def of_data(self, block: PointBlock) -> Floats:
        """Of the field's prediction of each datum; it broadcasts against `block.data`."""
        shape = (block.data.shape[1] // self._layout.columns, block.data.shape[2])
        return np.maximum(self.within_rows(block).diagonal(0, 1, 2), 0).reshape(-1, *shape)

    def within_rows(self, block: PointBlock) -> Floats:
        """Between the predictions of the equations of each row: (rows, equations, equations)."""
        return self._predicted(Placement(self._basis, block.points), block)

    def _predicted(self, placed: Placement, block: PointBlock) -> Floats:
        arrived = block.sent(placed)
        x = arrived.columns(self._layout, self._design)
        return placed.reply(self._in_cells(arrived, placed.cells, x, *self._effects))

    def _in_cells(
        self, block: PointBlock, cells: Ints, x: Floats, cross: Floats, root: Floats
    ) -> Floats:
        """The effects of `x` have the covariance `cross` with the field, and root @ root.T."""
        basis, layout = self._basis, self._layout
        count = block.data.shape[1] // layout.columns * block.data.shape[2]
        result, order = np.empty((len(cells), count, count)), np.argsort(cells)
        width = basis.cell_dofs.shape[1] * layout.block
        for part in chunks(len(order), width**2 // 8):
            at, some = order[part], block[order[part]]
            distinct, which = np.unique(cells[at], return_inverse=True)
            rows = layout.tabulate(basis, cells[at], some.points, block.derivative)
            rows = some.measure(rows).reshape(len(at), -1, width)
            unknowns = layout.unknowns(basis.cell_dofs[distinct])
            mixed = rows @ cross[unknowns[which]] @ x[at].mT
            result[at] = rows @ self._covariances(unknowns)[which] @ rows.mT + mixed + mixed.mT
            result[at] += (own := x[at] @ root) @ own.mT
        return result

    def _covariances(self, unknowns: np.ndarray) -> Floats:
        entries, result = self._inverse.entries, np.zeros((*unknowns.shape, unknowns.shape[1]))
        unknowns = np.ascontiguousarray(unknowns, np.int64)
        _take_blocks(
            entries.indptr, entries.indices, entries.data, unknowns, unknowns.argsort(), result
        )
        return result


def _constrained(
    hessian: sparse.csr_array, rows: sparse.csr_array, variances: Floats, anchors: Floats
) -> tuple[sparse.csr_array, tuple[Floats, Floats]]:
    """The matrix with the short rows added, and factors of what the rest add to its inverse."""
    scale, wide = np.quantile(hessian.diagonal(), 0.9), np.diff(rows.indptr) > WIDE
    weights = 1 / np.maximum(variances[~wide], 1 / (HEAVY * scale))
    hessian = matrices.sum_with_pattern(hessian, rows[~wide].T @ (weights[:, None] * rows[~wide]))
    if not wide.any():
        return hessian, (anchors[:, :0], anchors[:, :0])
    # Without the wide rows the matrix may be singular. So it gets anchors, and Woodbury's
    # identity takes them out again as it brings those rows in.
    hessian = matrices.sum_with_pattern(hessian, sparse.diags_array(scale * anchors.sum(axis=1)))
    columns = np.hstack([rows[wide].toarray().T, anchors])
    matrix = matrices.from_rows(MPI.COMM_SELF, hessian, hessian.shape[1])
    with closing(LinearSolver(matrix, definite=True)) as solver:
        solver.update()
        responses = solver.solve(columns)
    matrix.destroy()
    inner = np.diag(np.r_[variances[wide], np.full(anchors.shape[1], -1 / scale)])
    values, vectors = np.linalg.eigh(inner + columns.T @ responses)
    kept = np.abs(values) > 1e-13 * np.abs(values).max()  # totals may repeat each other
    spread = responses @ vectors[:, kept]
    return hessian, (-spread / values[kept], spread)


@native()
def _take_blocks(
    starts: Ints, columns: Ints, data: Floats, unknowns: Ints, orders: Ints, blocks: Floats
) -> None:
    """Those among each row of `unknowns`. SciPy would search a whole row for every entry."""
    for cell in range(len(unknowns)):
        for i, row in enumerate(unknowns[cell]):
            at, last = starts[row], starts[row + 1] - 1
            for j in orders[cell]:
                while at < last and columns[at] < unknowns[cell, j]:
                    at += 1
                if columns[at] == unknowns[cell, j]:
                    blocks[cell, i, j] = data[at]


@native(fastmath=True)
def _add_products(starts: Ints, columns: Ints, data: Floats, left: Floats, right: Floats) -> None:
    for row in range(len(starts) - 1):
        for at in range(starts[row], starts[row + 1]):
            product = 0.0
            for k in range(left.shape[1]):
                product += left[row, k] * right[columns[at], k]
            data[at] += product


@native(fastmath=True)
def _row_products(
    starts: Ints, columns: Ints, data: Floats,
    other_starts: Ints, other_columns: Ints, other_data: Floats, first: int, width: int,
) -> Floats:  # fmt: skip
    """The columns ascend in each row, and the other matrix has no further ones."""
    result = np.zeros((len(other_starts) - 1) * width)
    for row in range(len(result)):
        at, end = starts[first + row], starts[first + row + 1]
        other = other_data[other_starts[row // width] : other_starts[row // width + 1]]
        if width == 1 and len(other) == end - at:  # the row has all the columns
            ours, product = data[at:end], 0.0
            for j in range(len(other)):
                product += ours[j] * other[j]
            result[row] = product
            continue
        for j in range(other_starts[row // width], other_starts[row // width + 1]):
            column = other_columns[j] * width + row % width
            while at < end and columns[at] < column:
                at += 1
            if at < end and columns[at] == column:
                result[row] += data[at] * other_data[j]
    return result
