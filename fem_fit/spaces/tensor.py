"""Matrices on a whole grid, built one axis at a time."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from scipy import sparse

from fem_fit.spaces.bspline import BSplines
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.matrices import Mat, from_arrays
from fem_fit.support.native import native
from fem_fit.support.parallel import Comm


class Line:
    """The `rows` among the splines along one axis, and the pairs that they make in a cell."""

    def __init__(self, splines: BSplines, rows: range) -> None:
        self._splines, self.rows = splines, rows
        self.count, cells, width = splines.count, splines.cells, splines.degree + 1
        last = min((rows.stop - 1) // splines.stride + 1, cells) if rows else 0
        self.cells = range(max(0, -((splines.degree - rows.start) // splines.stride)), last)
        dofs = splines.stride * np.array(self.cells, int)[:, None] + np.arange(width)
        self._cell, self._local = np.nonzero((dofs >= rows.start) & (dofs < rows.stop))
        self._row = dofs[self._cell, self._local] - rows.start
        pairs, entry = np.unique(
            self._row[:, None] * self.count + dofs[self._cell], return_inverse=True
        )
        self._entry, self.columns = entry.reshape(-1, width), pairs % self.count
        self.starts = np.searchsorted(pairs, self.count * np.arange(len(rows) + 1))
        # Robust fits and hold-outs sum their data again and again.
        self.from_moments, self.to_loads = cache(self._from_moments), cache(self._to_loads)

    def entries(self, blocks: Floats) -> Floats:
        """Of the matrix that has one of `blocks` in each cell of the axis."""
        return np.bincount(self._entry.ravel(), self._own(blocks).ravel(), len(self.columns))

    def from_weights(self, blocks: Floats) -> sparse.csr_array:
        """Takes a factor on each cell's block to those entries."""
        return self._summed(self._entry, self._own(blocks)[:, :, None], len(self.columns))

    def _from_moments(self, left: int, right: int) -> sparse.csr_array:
        """Takes each cell's moments to the entries for these derivatives of a pair."""
        first = self._own(self._splines.in_bernstein(left))
        second = self._splines.in_bernstein(right)[self.cells.start + self._cell]
        width = first.shape[1]
        table = np.zeros((len(first), width, 2 * width - 1))
        for power in range(width):
            table[:, :, power : power + width] += first[:, power, None, None] * second
        return self._summed(self._entry, table, len(self.columns))

    def _to_loads(self, derivative: int) -> sparse.csr_array:
        """The same for single splines."""
        table = self._own(self._splines.in_bernstein(derivative))[:, None]
        return self._summed(self._row[:, None], table, len(self.rows))

    def _own(self, table: Floats) -> Floats:
        """From (cell, spline, ...) over the whole axis, the part for `rows`."""
        return table[self.cells.start + self._cell, self._local]

    def _summed(self, rows: Ints, table: Floats, count: int) -> sparse.csr_array:
        width = table.shape[2]
        at = np.broadcast_arrays(
            rows[:, :, None], self._cell[:, None, None] * width + np.arange(width)
        )
        shape = (count, len(self.cells) * width)
        return sparse.csr_array((table.ravel(), (at[0].ravel(), at[1].ravel())), shape)


def along_axes(operators: Iterable[sparse.csr_array], tensor: Floats) -> Floats:
    """Apply one operator to each leading axis."""
    for axis, operator in enumerate(operators):
        moved = np.moveaxis(tensor, axis, 0)
        flat = operator @ moved.reshape(len(moved), int(np.prod(moved.shape[1:])))
        tensor = np.moveaxis(flat.reshape(len(flat), *moved.shape[1:]), 0, axis)
    return tensor


def kronecker_sum(comm: Comm, lines: list[Line], entries: list[Floats]) -> Mat:
    """A sum of Kronecker products. For each of `lines`, `entries` has a row for each of them."""
    first, rest, *third = entries
    if third:
        rest = np.einsum("ti,tj->tij", rest, *third).reshape(len(first), -1)
    return tensor_matrix(comm, lines, 1, lambda run: [(first[:, run].T @ rest, np.ones((1, 1)))])


def weighted_sum(comm: Comm, lines: list[Line], terms: list[list[Floats]], weights: Floats) -> Mat:
    """The same for `terms` that each have the cells' blocks along each of `lines`.

    `weights` is a tensor with a factor for each of the lines' cells.
    """
    # Terms with the same blocks along the first line share the last product, which is the largest.
    groups: dict[bytes, list[list[sparse.csr_array]]] = {}
    for term in terms:
        operators = list(map(Line.from_weights, lines, term))
        groups.setdefault(term[0].tobytes(), []).append(operators)

    def summed(run: slice) -> list[tuple[Floats, Floats]]:
        firsts = [group[0][0][run] for group in groups.values()]
        cells = np.unique(firsts[0].indices)
        planes = np.moveaxis(weights[cells], 0, -1)
        rest = np.zeros((len(groups), len(cells), *(len(line.columns) for line in lines[1:])))
        for sums, group in zip(rest, groups.values(), strict=True):
            for _, *others in group:
                sums += np.moveaxis(along_axes(others, planes), -1, 0)
        first = sparse.hstack([each[:, cells] for each in firsts], format="csr")
        return [(first @ rest.reshape(first.shape[1], -1), np.ones((1, 1)))]

    return tensor_matrix(comm, lines, 1, summed)


def tensor_matrix(
    comm: Comm,
    lines: list[Line],
    block: int,
    terms: Callable[[slice], Iterable[tuple[Floats, Floats]]],
) -> Mat:
    """A matrix over `lines`, slowest first, with `block` interleaved unknowns a spline.

    For a run of the first line's entries, `terms` gives tensors over the lines' entries, each
    with the (block, block) matrix that multiplies it. Runs keep the temporaries small.
    """
    first, *others = lines
    one = np.arange(2), np.zeros(1, int), 1  # a third axis for 2D
    second, third = [*((line.starts, line.columns, line.count) for line in others), one][:2]
    plane = len(second[1]) * len(third[1]) * block**2
    lengths = np.einsum("i,j,k->ijk", *(np.diff(s) for s in (first.starts, second[0], third[0])))
    starts = np.r_[0, np.cumsum((block * lengths).repeat(block))].astype(np.int32)
    columns, data = np.empty(starts[-1], np.int32), np.zeros(starts[-1])
    step = max(1, 2**22 * len(first.rows) // max(plane * len(first.columns), 1))
    for row in range(0, len(first.rows), step):
        own = first.starts[row : row + step + 1]
        run, out = slice(own[0], own[-1]), slice(own[0] * plane, own[-1] * plane)
        for tensor, factors in terms(run):
            tensor = np.ascontiguousarray(tensor).reshape(-1, len(second[1]), len(third[1]))
            _add(
                own - own[0],
                first.columns[run],
                *second,
                *third,
                tensor,
                factors,
                columns[out],
                data[out],
            )
    size = block * int(np.prod([line.count for line in lines]))
    return from_arrays(comm, (starts, columns, data), len(starts) - 1, size)


@native()
def _add(
    starts0: Ints, columns0: Ints,
    starts1: Ints, columns1: Ints, count1: int,
    starts2: Ints, columns2: Ints, count2: int,
    tensor: Floats, factors: Floats, columns: Ints, data: Floats,
) -> None:  # fmt: skip
    block, at = len(factors), 0
    if block == count2 == 1:  # the usual case, in which loops of one turn would cost most
        for i in range(len(starts0) - 1):
            for j in range(len(starts1) - 1):
                for a in range(starts0[i], starts0[i + 1]):
                    for b in range(np.uint64(starts1[j]), np.uint64(starts1[j + 1])):
                        columns[np.uint64(at)] = columns0[a] * count1 + columns1[b]
                        data[np.uint64(at)] += factors[0, 0] * tensor[a, b, 0]
                        at += 1
        return
    for i in range(len(starts0) - 1):
        for j in range(len(starts1) - 1):
            for k in range(len(starts2) - 1):
                for p in range(block):
                    for a in range(starts0[i], starts0[i + 1]):
                        for b in range(starts1[j], starts1[j + 1]):
                            base = (columns0[a] * count1 + columns1[b]) * count2
                            for c in range(starts2[k], starts2[k + 1]):
                                for q in range(block):
                                    columns[at] = (base + columns2[c]) * block + q
                                    data[at] += factors[p, q] * tensor[a, b, c]
                                    at += 1
