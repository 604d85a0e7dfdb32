"""Ever coarser grids within a grid, for multigrid."""

from functools import partial, reduce

from scipy import sparse

from fem_fit.matrices import Mat, from_rows
from fem_fit.parallel import share
from fem_fit.spaces.grid import GridBasis

COARSEST = 3000  # unknowns


def prolongations(basis: GridBasis, block: int) -> list[Mat]:
    """From each level to the next finer, coarsest first. Collective."""
    lines = tuple(basis.splines[axis] for axis in basis.axes)
    planes, result = basis.lines[0].rows, list[Mat]()
    while not result or (result[0].getSize()[1] > COARSEST and lines[0].cells > 1):
        lines, (first, *others) = zip(*(line.coarser() for line in lines), strict=True)
        factors = [first[planes.start : planes.stop], *others, sparse.eye_array(block)]
        rows = reduce(partial(sparse.kron, format="csr"), factors)
        planes = range(first.shape[1])[share(basis.comm, first.shape[1])]
        result.insert(0, from_rows(basis.comm, rows, rows.shape[1] // first.shape[1] * len(planes)))
    return result
