"""Sparse rows that evaluate a basis, and their products with many fields. All is collective."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from fem_fit.observations import PointBlock
from fem_fit.spaces import Basis, Layout, Placement
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import Comm, fetch, total


def rows_of(
    block: PointBlock, basis: Basis, layout: Layout, anchors: Floats | None = None
) -> sparse.csr_array:
    """One for each number of this rank's `block`. What lies outside the domain counts as 0."""
    points, shares = block.samples()
    placed = Placement(basis, points, anchors)
    table = layout.tabulate(basis, placed.cells, placed.points, block.derivative)
    unknowns = layout.unknowns(basis.cell_dofs[placed.cells]).astype(float)
    table, unknowns = (np.nan_to_num(placed.reply(each)) for each in (table, unknowns))
    # The samples of a row stand side by side, as if they were further unknowns.
    count, width = len(block), len(shares) * unknowns.shape[1]
    table = table.reshape(count, len(shares), *table.shape[1:]) * shares[:, None, None, None]
    table = block.measure(np.moveaxis(table, 1, 3).reshape(count, *table.shape[2:4], width))
    columns = np.broadcast_to(unknowns.reshape(count, 1, 1, width), table.shape).astype(int)
    arrays = table.ravel(), columns.ravel(), np.arange(0, table.size + 1, width)
    result = sparse.csr_array(arrays, (table.size // width, basis.size * layout.block))
    result.sum_duplicates()
    return result


def times(comm: Comm, rows: sparse.csr_array, owned: Floats) -> Floats:
    """This rank's `rows` times columns of which each rank has its own part."""
    used = np.unique(rows.indices)
    return rows[:, used] @ fetch(comm, owned, used)


@dataclass(frozen=True)
class Squares:
    """This rank's part of a weighted sum of squares of (rows @ coefficients - targets)."""

    used: Ints  # the unknowns that it depends on
    matrix: sparse.csr_array  # the weighted rows if they are fewer than those, or else their Gram
    pull: Floats
    constant: float

    @classmethod
    def of(cls, rows: sparse.csr_array, weights: Floats, targets: Floats) -> Self:
        rows = rows[:, used := np.unique(rows.indices)]
        root = sparse.csr_array(np.sqrt(weights)[:, None] * rows)
        matrix = root if len(weights) < len(used) else sparse.csr_array(root.T @ root)
        return cls(used, matrix, rows.T @ (weights * targets), float(weights @ targets**2))

    def among(self, comm: Comm, fields: Floats) -> Floats:
        """The whole sum as a quadratic form in the amplitudes of `fields`, the first being 1."""
        fields = fetch(comm, fields, self.used)
        applied, pulls = self.matrix @ fields, self.pull @ fields
        result = (applied if len(applied) < len(fields) else fields).T @ applied
        result[0] -= pulls
        result[:, 0] -= pulls
        result[0, 0] += self.constant
        return total(comm, result)
