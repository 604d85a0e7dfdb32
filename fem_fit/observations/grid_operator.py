"""The fast paths of the observation operator, for points on a whole grid."""

from functools import cached_property

import numpy as np

from fem_fit.observations import moments
from fem_fit.observations.operator import Operator, operator_for
from fem_fit.observations.point_block import PointBlock
from fem_fit.observations.point_operator import PointOperator
from fem_fit.solvers import NormalEquations
from fem_fit.spaces import Basis, Layout, Placement
from fem_fit.spaces.design import Design
from fem_fit.spaces.grid import GridBasis
from fem_fit.support import hashing
from fem_fit.support.arrays import Floats, Ints, Mask, chunks


class GridOperator(PointOperator):
    """For points that all measure the same things, each with one weight.

    It applies sqrt(W) A without storing it. Coefficients are this rank's, and values are those of
    the points in its cells, as (point, column, equation).
    """

    basis: GridBasis

    def normal_equations(self, occupied: Mask) -> NormalEquations:
        return moments.normal_equations(self, occupied)

    @property
    def targets(self) -> Floats:
        """sqrt(W) z."""
        arrived, _, _, roots = self._placed
        shape = len(roots), self.layout.columns, len(self._parts)
        return roots[:, None, None] * arrived.data.reshape(shape)

    @property
    def numbers(self) -> Ints:
        """The user's row of each point."""
        return self._placed[0].rows

    def __call__(self, coefficients: Floats) -> Floats:
        basis, width, columns = self.basis, self.layout.block, coefficients.shape[1]
        _, cells, within, roots = self._placed
        local = basis.localise(
            coefficients.reshape(-1, width, columns).mT.reshape(-1, columns * width)
        )
        result = np.empty((len(cells), columns, len(self._parts)))
        for part in chunks(len(cells), 16 * columns):
            count = len(cells[part])
            values = np.empty((count, columns * width, self._parts.shape[1] // width))
            basis.transfer(cells[part], within[part], self._derivative, local, values, False)
            measured = values.reshape(count * columns, -1) @ self._parts.T
            result[part] = roots[part, None, None] * measured.reshape(count, columns, -1)
        return result

    def transposed(self, values: Floats) -> Floats:
        basis, width, columns = self.basis, self.layout.block, values.shape[1]
        _, cells, within, roots = self._placed
        local = np.zeros((basis.local_size, columns * width))
        for part in chunks(len(values), 16 * columns):
            scaled = roots[part, None, None] * values[part]
            spread = scaled.reshape(-1, len(self._parts)) @ self._parts
            spread = spread.reshape(len(scaled), columns * width, -1)
            basis.transfer(cells[part], within[part], self._derivative, local, spread, True)
        return basis.to_owners(local).reshape(-1, columns, width).mT.reshape(-1, columns)

    def random_signs(self, count: int) -> Floats:
        """`count` columns of values, the same on any number of ranks: a hash of the row."""
        rows, width = self._placed[0].rows.astype(np.uint64), count * len(self._parts)
        keys: np.ndarray = rows[:, None] * np.uint64(width) + np.arange(width, dtype=np.uint64)
        return hashing.signs(keys).reshape(len(rows), count, len(self._parts))

    @property
    def _derivative(self) -> int:
        return self.block.derivative + self.layout.depth

    @cached_property
    def _parts(self) -> Floats:
        """(equation, function and derivative): what each equation of a point is made of."""
        parts = moments.measured(self.layout, self.basis.domain.dim, self.block.derivative).mT
        return parts.reshape(len(parts), -1)

    @cached_property
    def _placed(self) -> tuple[PointBlock, Ints, Floats, Floats]:
        """The points in order of their cells: with those, their places in them, and sqrt(W)."""
        placed = Placement(self.basis, self.block.points, self.block.points)
        order = np.argsort(placed.cells, kind="stable")
        arrived, cells = self.block.sent(placed)[order], placed.cells[order]
        within = self.basis.within_cells(cells, arrived.points)
        return arrived, cells, within, np.sqrt(arrived.weights[:, 0, 0])


@operator_for.register
def _for_points(block: PointBlock, basis: Basis, layout: Layout, design: Design | None) -> Operator:
    quick = type(basis) is GridBasis and block.is_plain(basis.comm)
    return (GridOperator if quick else PointOperator)(block, basis, layout, design)
