"""The observation operator of data at points, on any basis."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fem_fit.observations.operator import Operator, Rows
from fem_fit.observations.point_block import PointBlock
from fem_fit.solvers import NormalEquations
from fem_fit.spaces import Placement
from fem_fit.spaces.placement import order_by_cell
from fem_fit.support.arrays import Floats, Ints, Mask, chunks
from fem_fit.support.matrices import add_blocks
from fem_fit.support.native import native
from fem_fit.support.parallel import total


class PointOperator(Operator[PointBlock]):
    """Each row holds the basis functions of one cell, or their derivatives, at one point."""

    def rows(self, number: int) -> Rows:
        basis, layout, parts = self.basis, self.layout, []
        # Points of the boundary may lie just off the mesh, so the nearest cell takes each.
        for some, cells, rows, targets, weights in self.batches(self.block.points):
            points, count, width = rows.shape
            columns = np.repeat(layout.unknowns(basis.cell_dofs[cells]), count, axis=0)
            arrays = (rows.flatten(), columns.ravel(), width * np.arange(len(columns) + 1))
            matrix = sparse.csr_array(arrays, shape=(points * count, basis.size * layout.block))
            labels = np.stack(np.broadcast_arrays(number, some.rows[:, None], np.arange(count)), 2)
            variances = (not self.block.exact) / weights.ravel()
            targets = targets.reshape(-1, self.columns)
            parts.append(Rows.scaled(matrix, targets, variances, labels.reshape(-1, 3)))
        return Rows.stacked(parts, basis.size * layout.block, self.columns)

    def normal_equations(self, occupied: Mask) -> NormalEquations:
        basis, layout = self.basis, self.layout
        gram, products, count = basis.pattern(layout.block), np.zeros((self.columns,) * 2), 0
        vectors = [gram.createVecLeft() for _ in range(self.columns)]
        for _, cells, rows, targets, weights in self.batches(None):
            starts = np.flatnonzero(np.diff(cells, prepend=-1, append=-1))
            blocks, loads = _cell_sums(starts, *map(np.ascontiguousarray, (rows, targets, weights)))
            unknowns = layout.unknowns(basis.cell_dofs[cells[starts[:-1]]]).astype(np.int32)
            add_blocks(gram, unknowns, blocks)
            occupied[cells] = True
            for vector, load in zip(vectors, loads, strict=True):
                vector.setValues(unknowns, load, addv=True)
            products += np.tensordot(weights[:, :, None] * targets, targets, ([0, 1], [0, 1]))
            count += int(np.count_nonzero(weights))
        gram.assemble()
        rhs = np.empty((len(basis.owned) * layout.block, self.columns))
        for column, vector in enumerate(vectors):
            vector.assemble()
            rhs[:, column] = vector.array_r
            vector.destroy()
        sums = total(basis.comm, products), basis.comm.allreduce(count)
        return NormalEquations(gram, rhs, *sums, layout.columns)

    def batches(
        self, anchors: Floats | None
    ) -> Iterator[tuple[PointBlock, Ints, Floats, Floats, Floats]]:
        """The points in this rank's cells, a few at a time so that A is never stored whole: with
        their cells, in order, and their equations.
        """
        basis, layout, block = self.basis, self.layout, self.block
        placement = Placement(basis, block.points, anchors)
        arrived = block.sent(placement)
        order = order_by_cell(placement.cells, len(basis.cell_dofs))
        width = basis.cell_dofs.shape[1] * layout.block
        # Sparse data have a cell, and so width^2 numbers, for each point.
        per_point = max(
            width * block.data.shape[2], width**2 * len(basis.cell_dofs) // (len(order) + 1)
        )
        for part in chunks(len(order), min(per_point, width**2, 2048)):
            some, cells = arrived[order[part]], placement.cells[order[part]]
            table = layout.tabulate(basis, cells, some.points, block.derivative)
            yield some, cells, *some.equations(layout, table, self.design)


@native(fastmath=True)
def _cell_sums(
    starts: Ints, rows: Floats, targets: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """A'WA (cells, width, width) and A'Wz (columns, cells, width) over each run of points."""
    _, count, width = rows.shape
    blocks = np.zeros((len(starts) - 1, width, width))
    loads = np.zeros((targets.shape[2], len(starts) - 1, width))
    for cell in range(len(starts) - 1):
        first, last = starts[cell], starts[cell + 1]
        if width * (last - first) * count > 500:  # enough for BLAS to pay
            size = (last - first) * count
            plain, scales = rows[first:last].reshape(size, width), weights[first:last].ravel()
            weighted_rows = np.empty((size, width))
            for n in range(size):
                for i in range(width):
                    weighted_rows[n, i] = plain[n, i] * scales[n]
            np.dot(weighted_rows.T, plain, blocks[cell])
            sums = np.empty((width, len(loads)))
            np.dot(weighted_rows.T, targets[first:last].reshape(size, len(loads)), sums)
            for i in range(width):
                for column in range(len(loads)):
                    loads[column, cell, i] = sums[i, column]
            continue
        for n in range(first, last):
            for r in range(count):
                for i in range(width):
                    weighted = weights[n, r] * rows[n, r, i]
                    for j in range(width):
                        blocks[cell, i, j] += weighted * rows[n, r, j]
                    for column in range(targets.shape[2]):
                        loads[column, cell, i] += weighted * targets[n, r, column]
    return blocks, loads
