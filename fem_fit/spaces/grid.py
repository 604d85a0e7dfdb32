"""Tensor-product B-splines on a uniform grid, in slabs along its longest axis."""

from functools import reduce
from itertools import product

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc

from fem_fit.arrays import Floats, Ints, chunks
from fem_fit.domains import Domain
from fem_fit.matrices import Mat, add_blocks
from fem_fit.parallel import Comm, on_root
from fem_fit.spaces.basis import Basis, Form
from fem_fit.spaces.bspline import BSplines, tensor_table
from fem_fit.spaces.grid_cell import cell_matrix

CELL_TYPES = {2: "quadrilateral", 3: "hexahedron"}


class GridBasis(Basis):
    """Cells and splines are numbered with the longest axis slowest, on any number of ranks."""

    def __init__(
        self, domain: Domain, cells: tuple[int, ...], splines: BSplines, comm: Comm
    ) -> None:
        self.comm, self.domain, self.degree = comm, domain, splines.degree
        self._splines, self._cells = splines, np.array(cells)
        self._step = domain.sides / cells
        self.cell_size = float(self._step.max())
        self._counts = np.array([splines.count(n) for n in cells])
        self._axes = np.argsort(-self._cells, kind="stable")
        self._cell_strides = _strides(self._cells, self._axes)
        self._dof_strides = _strides(self._counts, self._axes)
        self.size = int(self._counts.prod())

        longest = self._axes[0]
        slabs = cells[longest] * np.arange(comm.size + 1) // comm.size
        self._cell_starts = slabs * self._cell_strides[longest]
        dof_starts = [*(slabs[:-1] * splines.stride * self._dof_strides[longest]), self.size]
        self.owned = range(*dof_starts[comm.rank : comm.rank + 2])

        mine = np.arange(*self._cell_starts[comm.rank : comm.rank + 2])
        self._corners = (mine[:, None] // self._cell_strides % self._cells).astype(np.int32)
        stencil = np.array(list(product(range(self.degree + 1), repeat=domain.dim)))
        first = (splines.stride * self._corners @ self._dof_strides).astype(np.int32)
        self.cell_dofs = first[:, None] + (stencil @ self._dof_strides).astype(np.int32)
        self.cell_pieces = np.zeros(len(mine), int)
        self._owned_splines: Ints = np.arange(self.owned.start, self.owned.stop)

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        cells = sum(
            i * stride for i, stride in zip(self._indices(points), self._cell_strides, strict=True)
        )
        ranks = np.searchsorted(self._cell_starts, cells, side="right") - 1
        return ranks, cells - self._cell_starts[ranks]

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        dim = self.domain.dim
        local = (points - self.domain.lower) / self._step - self._corners[cells]
        scale = self._step[:, None] ** -np.arange(derivative + 1.0)
        pieces = scale[:, :, None, None] * self._splines.derivatives(derivative)
        axes = product(range(dim), repeat=derivative)
        orders = np.array([[taken.count(axis) for axis in range(dim)] for taken in axes])
        return tensor_table(pieces, orders, local)

    def assemble(self, form: Form) -> Mat:
        # One rank compiles, so that none waits on another's lock in FFCx's cache.
        block = on_root(self.comm, lambda: cell_matrix(form, self._splines, self._step))
        row = (2 * self.degree + 1) ** self.domain.dim
        here, elsewhere = len(self.owned), self.size - len(self.owned)
        matrix = PETSc.Mat().createAIJ(
            ((here, self.size),) * 2, nnz=(min(row, here), min(row, elsewhere)), comm=self.comm
        )
        # At an outline, a spline may meet both halves of one that the land has split.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        repeated = None
        for part in chunks(len(self.cell_dofs), block.size):
            dofs = self.cell_dofs[part]
            repeated = np.tile(block, (len(dofs), 1, 1)) if repeated is None else repeated
            add_blocks(matrix, dofs, repeated[: len(dofs)])
        matrix.assemble()
        return matrix

    def monomial(self, powers: tuple[int, ...]) -> Floats:
        start, step = (self.domain.lower - self.domain.centre), self._step
        unit = self.domain.extent
        index = self._owned_splines[:, None] // self._dof_strides % self._counts
        factors = (
            self._splines.monomial(self._cells[a], power, start[a] / unit, step[a] / unit)[
                index[:, a]
            ]
            for a, power in enumerate(powers)
        )
        return reduce(np.multiply, factors)

    def lagrange_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        create = mesh.create_rectangle if self.domain.dim == 2 else mesh.create_box
        cell_type = mesh.CellType[CELL_TYPES[self.domain.dim]]
        corners = [self.domain.lower, self.domain.upper]
        grid = create(self.comm, corners, self._cells.tolist(), cell_type)
        return fem.functionspace(grid, ("Lagrange", self.degree, shape))

    def _indices(self, points: Floats) -> list[Ints]:
        """The cell of each point along each axis."""
        axes = zip(points.T, self.domain.lower, self._step, self._cells, strict=True)
        return [np.clip(((x - low) / step).astype(int), 0, n - 1) for x, low, step, n in axes]


def _strides(counts: Ints, axes: Ints) -> Ints:
    """How far a step along each axis moves in a numbering with `axes[0]` slowest."""
    strides = np.empty_like(counts)
    strides[axes] = counts.prod() // np.cumprod(counts[axes])
    return strides
