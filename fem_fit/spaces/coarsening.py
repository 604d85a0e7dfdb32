"""Coarse levels for multigrid, and those of a grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from scipy import sparse

from fem_fit.spaces.bspline import BSplines
from fem_fit.spaces.grid import GridBasis
from fem_fit.support.arrays import Mask
from fem_fit.support.matrices import Mat, from_rows
from fem_fit.support.parallel import share

COARSEST = 3000  # unknowns
PAIR = 2.9  # the widest pair that is joined, in narrowest cells: near the middle of 2 and 4
MOST_LEFT = 0.8  # of the cells; a level that keeps more costs more than it gains


class Coarsening(ABC):
    """The levels below a basis, made as they are asked for. Close it. All is collective."""

    is_grid = False
    stiff: Mask | bool = False  # this rank's unknowns that are too fine for the first coarse level

    def __init__(self) -> None:
        self._found: list[Mat | None] = []
        self.before_giving_way: Callable[[], None] = lambda: None

    def __call__(self, depth: int, couplings: Mat) -> Mat | None:
        """The prolongation to the level `depth` below the finest, or None if that is the last.
        `couplings` has entries where that level's functions are neighbours.
        """
        if depth == len(self._found):
            self._found.append(self._next(couplings))
        return self._found[depth]

    def close(self) -> None:
        for matrix in filter(None, self._found):
            matrix.destroy()

    @abstractmethod
    def _next(self, couplings: Mat) -> Mat | None: ...


class Grids(Coarsening):
    """Ever coarser grids within a grid."""

    is_grid = True

    def __init__(self, basis: GridBasis, block: int) -> None:
        super().__init__()
        self._found += reversed(_prolongations(basis, block))

    def _next(self, couplings: Mat) -> None:
        return None


def _prolongations(basis: GridBasis, block: int) -> list[Mat]:
    """From each level to the next finer, coarsest first. Collective.

    Equal cells lose every other knot. Of unequal ones the narrowest are joined first, since no
    smoother damps the error along a cell that is far longer than it is wide.
    """
    lines = tuple(basis.splines[axis] for axis in basis.axes)
    planes, result = basis.lines[0].rows, list[Mat]()
    # The cell of median widths is taken to be about square, as the energy measures it.
    units = np.array([np.median(line.widths) for line in lines])
    widest = PAIR * min(line.widths.min() / unit for line, unit in zip(lines, units, strict=True))
    while not result or (result[0].getSize()[1] > COARSEST and any(a.cells > 1 for a in lines)):
        coarse, (first, *others) = zip(*map(BSplines.coarser, lines, widest * units), strict=True)
        widest *= 2
        share_left = np.prod(
            [new.cells / old.cells for new, old in zip(coarse, lines, strict=True)]
        )
        if share_left > MOST_LEFT and any(line.cells > 1 for line in coarse):
            continue
        lines = coarse
        factors = [first[planes.start : planes.stop], *others, sparse.eye_array(block)]
        rows = reduce(partial(sparse.kron, format="csr"), factors)
        planes = range(first.shape[1])[share(basis.comm, first.shape[1])]
        result.insert(0, from_rows(basis.comm, rows, rows.shape[1] // first.shape[1] * len(planes)))
    return result
