"""Tensor-product B-splines on a uniform grid, in slabs along its longest axis."""

from functools import cached_property, partial, reduce
from itertools import product

import numpy as np
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy import sparse

from fem_fit.arrays import Floats, Ints, chunks
from fem_fit.domains import Box, Domain, Site, Triangulation
from fem_fit.matrices import Mat, add_blocks
from fem_fit.parallel import Comm, fetch, on_root, total
from fem_fit.spaces.basis import Basis, Form
from fem_fit.spaces.bspline import BSplines, tensor_table
from fem_fit.spaces.grid_cell import cell_by_cell, cell_matrix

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
        row = (2 * self.degree + 1) ** self.domain.dim
        here, elsewhere = len(self.owned), self.size - len(self.owned)
        if products := form.products(self.domain.dim):
            # One rank compiles, so that none waits on another's lock in FFCx's cache.
            block = on_root(self.comm, lambda: cell_matrix(products, self._splines, self._step))
            dofs, blocks = (
                self.cell_dofs,
                np.broadcast_to(block, (len(self.cell_dofs), *block.shape)),
            )
        else:
            dofs, blocks = self._dofs_in_mesh, cell_by_cell(form, self._splines, self._mesh, False)
        matrix = PETSc.Mat().createAIJ(
            ((here, self.size),) * 2, nnz=(min(row, here), min(row, elsewhere)), comm=self.comm
        )
        # At an outline, a spline may meet both halves of one that the land has split.
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        for part in chunks(len(dofs), dofs.shape[1] ** 2):
            add_blocks(matrix, dofs[part], np.ascontiguousarray(blocks[part]))
        matrix.assemble()
        return matrix

    def assemble_load(self, form: Form) -> Floats | None:
        if form.products(self.domain.dim):
            return None
        loads = cell_by_cell(form, self._splines, self._mesh, True)
        if loads is None:
            return None
        whole = np.bincount(self._dofs_in_mesh.ravel(), loads.ravel(), self.size)
        return total(self.comm, whole)[self.owned.start : self.owned.stop]

    def cell_corners(self) -> Floats:
        around = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        return self.domain.lower + self._step * (self._corners[:, None] + around)

    def rim(self, site: Site) -> Triangulation:
        assert isinstance(self.domain, Box)
        return self.domain.divided(self._cells)

    def hull(self) -> sparse.csr_array:
        lines = (self._splines.clamped(self._cells[axis]) for axis in self._axes)
        whole = reduce(partial(sparse.kron, format="csr"), lines)
        return whole[self.owned.start : self.owned.stop]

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

    def spline_indices(self) -> Ints:
        """Which B-spline along each axis each owned unknown multiplies."""
        return self._owned_splines[:, None] // self._dof_strides % self._counts

    def cell_indices(self) -> Ints:
        """Where each of this rank's cells is along each axis."""
        return self._corners

    def lagrange_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        return fem.functionspace(self._mesh, ("Lagrange", self.degree, shape))

    @cached_property
    def _mesh(self) -> mesh.Mesh:
        """The cells as DOLFINx has them, which is on other ranks."""
        return self._create_mesh()

    def _create_mesh(self) -> mesh.Mesh:
        create = mesh.create_rectangle if self.domain.dim == 2 else mesh.create_box
        cell_type = mesh.CellType[CELL_TYPES[self.domain.dim]]
        corners = [self.domain.lower, self.domain.upper]
        return create(self.comm, corners, self._cells.tolist(), cell_type)

    @cached_property
    def _dofs_in_mesh(self) -> Ints:
        ranks, cells = self.find(self._middles(self._mesh))
        return fetch(self.comm, self.cell_dofs, self._cell_starts[ranks] + cells)

    def _middles(self, grid: mesh.Mesh) -> Floats:
        count = grid.topology.index_map(self.domain.dim).size_local
        return grid.geometry.x[grid.geometry.dofmaps[0][:count], : self.domain.dim].mean(axis=1)

    def _indices(self, points: Floats) -> list[Ints]:
        """The cell of each point along each axis."""
        axes = zip(points.T, self.domain.lower, self._step, self._cells, strict=True)
        return [np.clip(((x - low) / step).astype(int), 0, n - 1) for x, low, step, n in axes]


def _strides(counts: Ints, axes: Ints) -> Ints:
    """How far a step along each axis moves in a numbering with `axes[0]` slowest."""
    strides = np.empty_like(counts)
    strides[axes] = counts.prod() // np.cumprod(counts[axes])
    return strides
