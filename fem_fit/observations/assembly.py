"""Point data as matrices: noisy data as normal equations, exact data as constraint rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse

from fem_fit.arrays import Floats, Ints, Mask, chunks
from fem_fit.matrices import Mat, add_blocks
from fem_fit.observations.sample import Sample
from fem_fit.parallel import total
from fem_fit.spaces import Basis, Layout, Placement
from fem_fit.spaces.placement import order_by_cell


@dataclass
class Batch:
    """The equations of some points of a sample, sorted by cell."""

    sample: Sample
    cells: Ints
    rows: Floats
    targets: Floats
    weights: Floats


def batches(
    basis: Basis, layout: Layout, sample: Sample, anywhere: bool = False
) -> Iterator[Batch]:
    """Stream the equations that fall in this rank's cells, so that no N x n matrix is stored.

    With `anywhere`, points need not be in the domain: the nearest cell takes them.
    """
    placement = Placement(basis, sample.points, sample.points if anywhere else None)
    arrived = sample.sent(placement)
    order = order_by_cell(placement.cells, len(basis.cell_dofs))
    width = basis.cell_dofs.shape[1] * layout.block
    # Sparse data have a cell, and so a block of width^2 numbers, for each point.
    per_point = max(
        width * sample.data.shape[2], width**2 * len(basis.cell_dofs) // (len(order) + 1)
    )
    for part in chunks(len(order), min(per_point, width**2, 2048)):
        some, cells = arrived[order[part]], placement.cells[order[part]]
        table = layout.tabulate(basis, cells, some.points, sample.derivative)
        yield Batch(some, cells, *some.equations(layout, table))


def add_normal_equations(
    gram: Mat, basis: Basis, layout: Layout, samples: list[Sample], occupied: Mask
) -> tuple[Floats, float, int]:
    """Add A'WA to `gram`; return A'Wz, z'Wz and the number of rows of A. Collective.

    Marks the cells that hold data in `occupied`.
    """
    vectors = [gram.createVecLeft() for _ in range(layout.columns)]
    squares, count = 0.0, 0
    for sample in samples:
        for batch in batches(basis, layout, sample):
            starts = np.flatnonzero(np.diff(batch.cells, prepend=-1, append=-1))
            arrays = map(np.ascontiguousarray, (batch.rows, batch.targets, batch.weights))
            blocks, loads = _cell_sums(starts, *arrays)
            unknowns = layout.unknowns(basis.cell_dofs[batch.cells[starts[:-1]]]).astype(np.int32)
            add_blocks(gram, unknowns, blocks)
            occupied[batch.cells] = True
            for vector, load in zip(vectors, loads, strict=True):
                vector.setValues(unknowns, load, addv=True)
            squares += np.einsum("nr,nrc,nrc->", batch.weights, batch.targets, batch.targets)
            count += int(np.count_nonzero(batch.weights))
    gram.assemble()
    rhs = np.empty((len(basis.owned) * layout.block, layout.columns))
    for column, vector in enumerate(vectors):
        vector.assemble()
        rhs[:, column] = vector.array_r
        vector.destroy()
    squares, count = total(basis.comm, [squares, count])
    return rhs, float(squares), int(count)


@dataclass(frozen=True)
class Rows:
    """This rank's equations, not yet summed."""

    matrix: sparse.csr_array
    targets: Floats
    weights: Floats
    labels: np.ndarray  # which sample each is from, which row of the user's, which equation of it

    @classmethod
    def stacked(cls, parts: list["Rows"], size: int, columns: int) -> "Rows":
        """Scaled to unit length; the lengths follow the labels."""
        none = cls(
            sparse.csr_array((0, size)), np.empty((0, columns)), np.empty(0), np.empty((0, 3))
        )
        matrix = sparse.vstack([part.matrix for part in (none, *parts)], format="csr")
        targets, weights, labels = (
            np.concatenate([getattr(part, name) for part in (none, *parts)])
            for name in ("targets", "weights", "labels")
        )
        lengths = np.sqrt(matrix.power(2).sum(axis=1))
        lengths[lengths == 0] = 1
        matrix.data /= lengths.repeat(np.diff(matrix.indptr))
        return cls(matrix, targets / lengths[:, None], weights, np.column_stack([labels, lengths]))


def rows_of(basis: Basis, layout: Layout, sample: Sample, number: int) -> list[Rows]:
    """The equations of a sample that are to stay apart. Collective."""
    parts = []
    for batch in batches(basis, layout, sample, anywhere=True):
        points, count, width = batch.rows.shape
        columns = np.repeat(layout.unknowns(basis.cell_dofs[batch.cells]), count, axis=0)
        arrays = (batch.rows.ravel(), columns.ravel(), width * np.arange(len(columns) + 1))
        labels = np.broadcast_arrays(number, batch.sample.rows[:, None], np.arange(count))
        parts.append(
            Rows(
                sparse.csr_array(arrays, shape=(points * count, basis.size * layout.block)),
                batch.targets.reshape(-1, layout.columns),
                batch.weights.ravel(),
                np.stack(labels, axis=2).reshape(-1, 3),
            )
        )
    return parts


@numba.njit(cache=True, fastmath=True)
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
            plain = rows[first:last].reshape(-1, width)
            weighted_rows = (plain * weights[first:last].reshape(-1, 1)).T
            blocks[cell] = weighted_rows @ plain
            loads[:, cell] = (weighted_rows @ targets[first:last].reshape(len(plain), -1)).T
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
