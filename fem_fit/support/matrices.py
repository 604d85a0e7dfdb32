"""Distributed PETSc matrices beside NumPy arrays that hold each rank's rows of a vector."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.native import native
from fem_fit.support.parallel import Comm, joined, offsets, total, unlimited

type Mat = PETSc.Mat


def from_rows(comm: Comm, rows: sparse.sparray, owned_columns: int) -> Mat:
    """A matrix from each rank's rows, whose columns are numbered globally."""
    csr = sparse.csr_array(rows)
    csr.sort_indices()
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data.copy())
    return from_arrays(comm, arrays, owned_columns, csr.shape[1])


def from_arrays(
    comm: Comm, csr: tuple[Ints, Ints, Floats], owned_columns: int, columns: int
) -> Mat:
    """The same from sorted compressed rows, which it may take over."""
    sizes = ((len(csr[0]) - 1, None), (owned_columns, columns))
    arrays = (*(np.asarray(a, PETSc.IntType) for a in csr[:2]), csr[2])
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    # PETSc keeps a rank's own columns apart from the rest, and is slow to part them itself.
    (starts, indices, data), first = arrays, int(offsets(comm, owned_columns)[comm.rank])
    own = (indices >= first) & (indices < first + owned_columns)
    beyond = np.flatnonzero(~own)
    outer = np.searchsorted(beyond, starts).astype(PETSc.IntType)
    parts = (
        (starts - outer, indices[own] - first, data[own]),
        (outer, indices[beyond], data[beyond]),
    )
    return PETSc.Mat().createAIJWithArrays(sizes, parts, comm=comm)


def like(matrix: Mat) -> Mat:
    """Zeros in the pattern of `matrix`, which must outlive them as they share it."""
    return matrix.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)


def to_rows(matrix: Mat) -> sparse.csr_array:
    """This rank's rows, stored zeros included."""
    indptr, indices, data = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return sparse.csr_array((data, indices, indptr), shape=shape)


def gathered(comm: Comm, matrix: Mat) -> Mat:
    """A whole copy of `matrix` for each rank."""
    rows = joined_rows(comm, to_rows(matrix))
    return from_rows(MPI.COMM_SELF, rows, rows.shape[1])


def joined_rows(comm: Comm, rows: sparse.csr_array) -> sparse.csr_array:
    """Every rank's rows, in the order of the ranks."""
    return rows if comm.size == 1 else sparse.vstack(unlimited(comm).allgather(rows), format="csr")


def interleaved(comm: Comm, matrix: Mat, weights: Floats) -> Mat:
    """`matrix` times each of `weights` on as many interleaved fields, with room to couple them."""
    block, (starts, columns, data) = len(weights), matrix.getValuesCSR()
    lengths = (block * np.diff(starts)).repeat(block)
    arrays = np.r_[0, np.cumsum(lengths)], *_interleave(starts, columns, data, weights)
    return from_arrays(comm, arrays, matrix.getLocalSize()[1] * block, matrix.getSize()[1] * block)


@native()
def _interleave(starts: Ints, columns: Ints, data: Floats, weights: Floats) -> tuple[Ints, Floats]:
    block, at = len(weights), 0
    indices, entries = np.empty(len(data) * block**2, columns.dtype), np.zeros(len(data) * block**2)
    for row in range(len(starts) - 1):
        for p in range(block):
            for i in range(starts[row], starts[row + 1]):
                entries[at + p] = weights[p] * data[i]
                for q in range(block):
                    indices[at + q] = columns[i] * block + q
                at += block
    return indices, entries


def add_blocks(matrix: Mat, indices: Ints, blocks: Floats) -> None:
    """Add each square block at its row of global `indices`. Call `matrix.assemble()` after."""
    if len(indices):
        at = np.ascontiguousarray(indices, PETSc.IntType)
        matrix.setValuesRCV(at, at, blocks.reshape(len(at), -1), addv=True)


def add_scaled(target: Mat, factor: float | Floats, term: Mat) -> None:
    """target += factor * term, with one factor or one a row. `target` has room for `term`."""
    if isinstance(factor, np.ndarray):
        scale(scaled := term.copy(), rows=factor)
        add_scaled(target, 1.0, scaled)
        scaled.destroy()
        return
    structure = PETSc.Mat.Structure
    same = stored(target) == stored(term)
    target.axpy(factor, term, structure.SAME if same else structure.SUBSET)


def add_gram(target: Mat, rows: Mat, weights: Floats) -> None:
    """target += rows.T @ diag(weights) @ rows. `target` has room for it."""
    scale(scaled := rows.copy(), rows=weights)
    add_scaled(target, 1.0, term := rows.transposeMatMult(scaled))
    scaled.destroy()
    term.destroy()


def product(left: Mat, right: Mat) -> Mat:
    return _alone(left.matMult(right))


def galerkin(matrix: Mat, prolongation: Mat) -> Mat:
    """prolongation.T @ matrix @ prolongation."""
    return _alone(matrix.ptap(prolongation))


def _alone(made: Mat) -> Mat:
    """A product without the work space that PETSc keeps for making it again."""
    result = made.copy()
    made.destroy()
    return result


def from_diagonal(comm: Comm, entries: Floats) -> Mat:
    """With this rank's `entries` on the diagonal, which is stored even where it is 0."""
    starts, rows = offsets(comm, len(entries)), np.arange(len(entries) + 1)
    arrays = rows, starts[comm.rank] + rows[:-1], np.array(entries, float)
    return from_arrays(comm, arrays, len(entries), starts[-1])


def bordered(matrix: Mat, rows: Mat, corner: Mat) -> Mat:
    """[[matrix, rows.T], [rows, corner]], in which each rank has its own rows of the two."""
    transpose = rows.transpose(PETSc.Mat())
    nest = PETSc.Mat().createNest([[matrix, transpose], [rows, corner]], comm=matrix.comm)
    result = nest.convert("aij", PETSc.Mat())
    nest.destroy()
    transpose.destroy()
    return result


def scale(matrix: Mat, rows: Floats | None = None, columns: Floats | None = None) -> None:
    """Multiply each of this rank's rows, and columns, by its factor."""
    right, left = matrix.createVecs()
    left.array[:], right.array[:] = 1 if rows is None else rows, 1 if columns is None else columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()


def row_stiffness(comm: Comm, rows: Mat, entries: Floats) -> Floats:
    """For each of this rank's `rows`, the sum of its squares times a matrix's diagonal."""
    return to_rows(rows).power(2) @ joined(comm, entries)


def add_diagonal(matrix: Mat, entries: Floats) -> None:
    """Add this rank's `entries` to its part of the diagonal."""
    vector = matrix.createVecLeft()
    vector.array[:] = entries
    matrix.setDiagonal(vector, addv=True)
    vector.destroy()


def stored(matrix: Mat) -> int:
    """How many entries the matrix stores, over all ranks."""
    return int(matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"])


def diagonal(matrix: Mat) -> Floats:
    """This rank's part of the diagonal."""
    vector = matrix.getDiagonal()
    result = vector.array.copy()
    vector.destroy()
    return result


def typical_diagonal(comm: Comm, matrix: Mat) -> float:
    """The geometric mean of a positive diagonal, which a few tiny cells do not sway."""
    return float(np.exp(total(comm, np.log(diagonal(matrix)).sum()) / matrix.getSize()[0]))


def trace(comm: Comm, matrix: Mat) -> float:
    """The sum of the diagonal."""
    return float(total(comm, diagonal(matrix).sum()))


def apply(matrix: Mat, columns: Floats, transposed: bool = False) -> Floats:
    """matrix @ columns, or matrix.T @ columns."""
    if columns.shape[1] > 16 and matrix.getType() == "seqaij" and not transposed:
        return to_rows(matrix) @ columns  # which reads the matrix once, not once a column
    source, product = matrix.createVecs()[:: -1 if transposed else 1]
    result = np.empty((product.getLocalSize(), columns.shape[1]))
    for j, column in enumerate(columns.T):
        source.array[:] = column
        (matrix.multTranspose if transposed else matrix.mult)(source, product)
        result[:, j] = product.array_r
    source.destroy()
    product.destroy()
    return result


def apply_to_each(matrix: Mat | sparse.csr_array, columns: Floats, block: int) -> Floats:
    """A scalar `matrix` applied to each of `block` interleaved fields.

    A rank that holds the whole matrix may pass its rows, which are faster for many columns.
    """
    apart = columns.reshape(len(columns) // block, block * columns.shape[1])
    product = matrix @ apart if sparse.issparse(matrix) else apply(matrix, apart)
    return product.reshape(columns.shape)


def inner(comm: Comm, left: Floats, right: Floats) -> Floats:
    """left.T @ right."""
    return total(comm, left.T @ right)


def dot(comm: Comm, left: Floats, right: Floats) -> float:
    """The sum of the products of all matching entries."""
    return float(total(comm, np.vdot(left, right)))


def sum_with_pattern(matrix: sparse.csr_array, addition: sparse.sparray) -> sparse.csr_array:
    """The sum, with the stored zeros that SciPy's own sum would drop."""
    parts = [matrix.tocoo(), addition.tocoo()]
    data, rows, columns = (
        np.concatenate([getattr(p, a) for p in parts]) for a in ("data", "row", "col")
    )
    return sparse.csr_array((data, (rows, columns)), shape=matrix.shape)
