"""Distributed PETSc matrices beside NumPy arrays that hold each rank's rows of a vector."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fem_fit.arrays import Floats, Ints
from fem_fit.parallel import Comm, joined, total

type Mat = PETSc.Mat


def from_rows(comm: Comm, rows: sparse.sparray, owned_columns: int) -> Mat:
    """A matrix from each rank's rows, whose columns are numbered globally."""
    csr = sparse.csr_array(rows)
    csr.sort_indices()
    sizes = ((csr.shape[0], None), (owned_columns, csr.shape[1]))
    arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def to_rows(matrix: Mat) -> sparse.csr_array:
    """This rank's rows, stored zeros included."""
    indptr, indices, data = matrix.getValuesCSR()
    shape = (matrix.getLocalSize()[0], matrix.getSize()[1])
    return sparse.csr_array((data, indices, indptr), shape=shape)


def gathered(comm: Comm, matrix: Mat) -> Mat:
    """A whole copy of `matrix` for each rank."""
    rows = sparse.vstack(comm.allgather(to_rows(matrix)))
    return from_rows(MPI.COMM_SELF, rows, rows.shape[1])


def interleaved(comm: Comm, matrix: Mat, block: int) -> Mat:
    """`matrix` acting on each of `block` interleaved fields, with room to couple them."""
    rows = to_rows(matrix)
    shape = (rows.shape[0] * block, rows.shape[1] * block)
    data = rows.data[:, None, None] * np.eye(block)
    blocks = sparse.bsr_array((data, rows.indices, rows.indptr), shape=shape)
    return from_rows(comm, blocks, matrix.getLocalSize()[1] * block)


def add_blocks(matrix: Mat, indices: Ints, blocks: Floats) -> None:
    """Add each square block at its row of global `indices`. Call `matrix.assemble()` after."""
    if len(indices):
        at = np.ascontiguousarray(indices, PETSc.IntType)
        matrix.setValuesRCV(at, at, blocks.reshape(len(at), -1), addv=True)


def add_scaled(target: Mat, factor: float | Floats, term: Mat) -> None:
    """target += factor * term, with one factor or one a row. `target` has room for `term`."""
    if isinstance(factor, np.ndarray):
        scaled, rows = term.copy(), term.createVecLeft()
        rows.array[:] = factor
        scaled.diagonalScale(rows)
        add_scaled(target, 1.0, scaled)
        scaled.destroy()
        rows.destroy()
        return
    structure = PETSc.Mat.Structure
    same = stored(target) == stored(term)
    target.axpy(factor, term, structure.SAME if same else structure.SUBSET)


def add_gram(target: Mat, rows: Mat, weights: Floats) -> None:
    """target += rows.T @ diag(weights) @ rows. `target` has room for it."""
    scaled, factors = rows.copy(), rows.createVecLeft()
    factors.array[:] = weights
    scaled.diagonalScale(factors)
    term = rows.transposeMatMult(scaled)
    add_scaled(target, 1.0, term)
    for temporary in (scaled, factors, term):
        temporary.destroy()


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


def largest_diagonal(comm: Comm, matrix: Mat) -> float:
    """The scale of a positive semi-definite matrix."""
    return comm.allreduce(float(diagonal(matrix).max(initial=0.0)), MPI.MAX)


def typical_diagonal(comm: Comm, matrix: Mat) -> float:
    """The geometric mean of a positive diagonal, which a few tiny cells do not sway."""
    return float(np.exp(total(comm, np.log(diagonal(matrix)).sum()) / matrix.getSize()[0]))


def trace(comm: Comm, matrix: Mat) -> float:
    """The sum of the diagonal."""
    return float(total(comm, diagonal(matrix).sum()))


def apply(matrix: Mat, columns: Floats, transposed: bool = False) -> Floats:
    """matrix @ columns, or matrix.T @ columns."""
    source, product = matrix.createVecs()[:: -1 if transposed else 1]
    result = np.empty((product.getLocalSize(), columns.shape[1]))
    for j, column in enumerate(columns.T):
        source.array[:] = column
        (matrix.multTranspose if transposed else matrix.mult)(source, product)
        result[:, j] = product.array_r
    source.destroy()
    product.destroy()
    return result


def inner(comm: Comm, left: Floats, right: Floats) -> Floats:
    """left.T @ right."""
    return total(comm, left.T @ right)


def dot(comm: Comm, left: Floats, right: Floats) -> float:
    """The sum of the products of all matching entries."""
    return float(total(comm, np.vdot(left, right)))
