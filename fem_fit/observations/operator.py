"""Plain data on a whole grid as an operator, which needs no matrix."""

from collections.abc import Iterator

import numpy as np

from fem_fit.arrays import Floats, chunks
from fem_fit.observations.moments import measured
from fem_fit.observations.sample import Sample
from fem_fit.parallel import total
from fem_fit.spaces import Layout, Placement
from fem_fit.spaces.grid import GridBasis


class PointOperator:
    """The rows A of a sample that `has_moments`, scaled by the root of their weights.

    Coefficients are this rank's, in the system's layout. Every method is collective.
    """

    def __init__(self, basis: GridBasis, layout: Layout, sample: Sample) -> None:
        self._basis, self._layout, self._derivative = (
            basis,
            layout,
            sample.derivative + layout.depth,
        )
        placed = Placement(basis, sample.points, sample.points)
        order = np.argsort(placed.cells, kind="stable")  # for the cache
        self._cells = placed.cells[order]
        self._within = basis.within_cells(self._cells, placed.points[order])
        self._roots = np.sqrt(placed.send(np.ascontiguousarray(sample.weights[:, 0, 0]))[order])
        self._rows = placed.send(sample.rows)[order]
        parts = measured(layout, basis.domain.dim, sample.derivative).transpose(0, 2, 1)
        self._parts = parts.reshape(len(parts), -1)  # (equation, function and derivative)
        data = placed.send(sample.data)[order].reshape(len(order), layout.columns, len(parts))
        self.targets = self._roots[:, None, None] * data  # (point, column, equation)

    def __call__(self, coefficients: Floats) -> Floats:
        """A @ coefficients, arranged like `targets`."""
        result = np.empty((len(self._cells), coefficients.shape[1], len(self._parts)))
        for part, values in self._values(coefficients):
            result[part] = values
        return result

    def transposed(self, values: Floats) -> Floats:
        """A.T @ values."""
        basis, block, columns = self._basis, self._layout.block, values.shape[1]
        local = np.zeros((basis.local_size, columns * block))
        for part in chunks(len(values), 16):
            scaled = self._roots[part, None, None] * values[part]
            spread = scaled.reshape(-1, len(self._parts)) @ self._parts
            spread = spread.reshape(len(scaled), columns * block, -1)
            basis.transfer(
                self._cells[part], self._within[part], self._derivative, local, spread, True
            )
        owned = basis.to_owners(local).reshape(-1, columns, block)
        return owned.mT.reshape(-1, columns)

    def misfit(self, coefficients: Floats) -> float:
        return float(total(self._basis.comm, np.sum((self(coefficients) - self.targets) ** 2)))

    def noise(self, count: int) -> Floats:
        """`count` columns of random signs as data, the same on any number of ranks."""
        width = count * len(self._parts)
        keys: np.ndarray = self._rows.astype(np.uint64)[:, None] * np.uint64(width) + np.arange(
            width, dtype=np.uint64
        )
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # a hash
            keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(factor)
        return np.where(keys >> np.uint64(63), 1.0, -1.0).reshape(
            len(keys), count, len(self._parts)
        )

    def _values(self, coefficients: Floats) -> Iterator[tuple[slice, Floats]]:
        basis, block, columns = self._basis, self._layout.block, coefficients.shape[1]
        local = basis.localise(
            coefficients.reshape(-1, block, columns).mT.reshape(-1, columns * block)
        )
        for part in chunks(len(self._cells), 16):
            cells = self._cells[part]
            values = np.empty((len(cells), columns * block, self._parts.shape[1] // block))
            basis.transfer(cells, self._within[part], self._derivative, local, values, False)
            measured = values.reshape(len(cells) * columns, -1) @ self._parts.T
            yield part, self._roots[part, None, None] * measured.reshape(len(cells), columns, -1)
