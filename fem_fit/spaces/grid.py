"""Tensor-product B-splines on a uniform grid, in slabs along its longest axis."""

from functools import cached_property, partial, reduce
from itertools import product

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from fem_fit.arrays import Floats, Ints, chunks
from fem_fit.geometry import Box, Domain, MeshingContext, Triangulation
from fem_fit.matrices import Mat, add_blocks
from fem_fit.parallel import Comm, fetch, on_root, total
from fem_fit.spaces import grid_kernels
from fem_fit.spaces.basis import Basis, Form
from fem_fit.spaces.bspline import BSplines, tensor_table
from fem_fit.spaces.grid_cell import cell_by_cell, line_matrices
from fem_fit.spaces.tensor import Line, tensor_matrix

CELL_TYPES = {2: "quadrilateral", 3: "hexahedron"}


class GridBasis(Basis):
    """Cells and splines are numbered with the longest axis slowest, on any number of ranks."""

    def __init__(
        self, domain: Domain, cells: tuple[int, ...], splines: BSplines, comm: Comm
    ) -> None:
        self.comm, self.domain, self.degree = comm, domain, splines.degree
        self.splines, self.cells = splines, np.array(cells)
        self._step = domain.sides / cells
        self.cell_size = float(self._step.max())
        self._counts = np.array([splines.count(n) for n in cells])
        self.axes = np.argsort(-self.cells, kind="stable")
        self._cell_strides = _strides(self.cells, self.axes)
        self._dof_strides = _strides(self._counts, self.axes)
        self.size = int(self._counts.prod())

        longest = self.axes[0]
        slabs = cells[longest] * np.arange(comm.size + 1) // comm.size
        self._cell_starts = slabs * self._cell_strides[longest]
        dof_starts = [*(slabs[:-1] * splines.stride * self._dof_strides[longest]), self.size]
        self.owned = range(*dof_starts[comm.rank : comm.rank + 2])

        mine = np.arange(*self._cell_starts[comm.rank : comm.rank + 2])
        self._corners = (mine[:, None] // self._cell_strides % self.cells).astype(np.int32)
        stencil = np.array(list(product(range(self.degree + 1), repeat=domain.dim)))
        first = (splines.stride * self._corners @ self._dof_strides).astype(np.int32)
        self.cell_dofs = first[:, None] + (stencil @ self._dof_strides).astype(np.int32)
        self.cell_pieces = np.zeros(len(mine), int)
        self._owned_splines: Ints = np.arange(self.owned.start, self.owned.stop)

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        return self._owners(self._numbered(points, self._cell_strides))

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        within = self.within_cells(cells, points)
        return tensor_table(self._pieces(derivative), self.orders(derivative), within)

    def evaluate(self, cells: Ints, points: Floats, derivative: int, local: Floats) -> Floats:
        values = np.empty((len(cells), local.shape[1], self.domain.dim**derivative))
        self.transfer(cells, self.within_cells(cells, points), derivative, local, values, False)
        return values

    def transfer(
        self,
        cells: Ints,
        within: Floats,
        derivative: int,
        local: Floats,
        values: Floats,
        backward: bool,
    ) -> None:
        """See `grid_kernels.transfer`."""
        run = grid_kernels.transfer(self.degree, self.domain.dim, backward)
        pieces, orders = self._pieces(derivative), self.orders(derivative)
        run(
            pieces,
            orders,
            within,
            cells.astype(np.int32, copy=False),
            self.local_dofs,
            local,
            values,
        )

    def within_cells(self, cells: Ints, points: Floats) -> Floats:
        arrays = np.ascontiguousarray(points), cells.astype(np.int32, copy=False)
        return grid_kernels.within_cells(*arrays, self._corners, self.domain.lower, self._step)

    def orders(self, derivative: int) -> Ints:
        """How often each partial derivative differentiates along each axis."""
        axes = range(self.domain.dim)
        return np.array(
            [[taken.count(a) for a in axes] for taken in product(axes, repeat=derivative)]
        )

    @cached_property
    def lines(self) -> list[Line]:
        """Its axes, slowest first, with this rank's rows."""
        plane = self._dof_strides[self.axes[0]]
        rows = [range(self.owned.start // plane, self.owned.stop // plane)]
        rows += [range(self._counts[axis]) for axis in self.axes[1:]]
        return [
            Line(self.splines, self.cells[a], self._step[a], r)
            for a, r in zip(self.axes, rows, strict=True)
        ]

    def by_axis(self, sums: Floats, width: int) -> Floats:
        """From (cell, column, width ** dim), a tensor with an axis of (cell, width) for each of
        `lines`, and then the columns. Collective.
        """
        dim, plane, cells = self.domain.dim, self._cell_strides[self.axes[0]], self.lines[0].cells
        if self.comm.size > 1:  # the rows reach into the last cells of the rank before
            halo = np.arange(cells.start * plane, self._cell_starts[self.comm.rank] if cells else 0)
            sums = np.concatenate([fetch(self.comm, sums, halo), sums])[: len(cells) * plane]
        counts = [len(line.cells) for line in self.lines]
        tensor = sums.reshape(*counts, sums.shape[1], *[width] * dim)
        pairs = [i for k, axis in enumerate(self.axes) for i in (k, dim + 1 + axis)]
        return tensor.transpose(*pairs, dim).reshape(*(n * width for n in counts), sums.shape[1])

    def factors(self, form: Form) -> list[list[Floats]] | None:
        """If the form is a sum of products along the axes, each one's cell matrices. Collective."""
        products = form.products(self.domain.dim)
        # One rank compiles, so that none waits on another's lock in FFCx's cache.
        return (
            on_root(self.comm, lambda: line_matrices(products, self.splines, self._step))
            if products
            else None
        )

    def assemble(self, form: Form) -> Mat:
        if not (factors := self.factors(form)):
            return self._from_blocks(
                self._dofs_in_mesh, cell_by_cell(form, self.splines, self._mesh, False)
            )
        first, *others = (
            np.array([line.repeated(term[axis]) for term in factors])
            for line, axis in zip(self.lines, self.axes, strict=True)
        )
        rest = (
            others[0]
            if len(others) == 1
            else np.einsum("ti,tj->tij", *others).reshape(len(first), -1)
        )
        return tensor_matrix(
            self.comm, self.lines, 1, lambda run: [(first[:, run].T @ rest, np.ones((1, 1)))]
        )

    def assemble_load(self, form: Form) -> Floats | None:
        if form.products(self.domain.dim):
            return None
        loads = cell_by_cell(form, self.splines, self._mesh, True)
        if loads is None:
            return None
        whole = np.bincount(self._dofs_in_mesh.ravel(), loads.ravel(), self.size)
        return total(self.comm, whole)[self.owned.start : self.owned.stop]

    def cell_corners(self) -> Floats:
        around = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        return self.domain.lower + self._step * (self._corners[:, None] + around)

    def boundary_mesh(self, context: MeshingContext) -> Triangulation:
        assert isinstance(self.domain, Box)
        return self.domain.divided(self.cells)

    def hull(self) -> sparse.csr_array:
        lines = (self.splines.clamped(self.cells[axis]) for axis in self.axes)
        whole = reduce(partial(sparse.kron, format="csr"), lines)
        return whole[self.owned.start : self.owned.stop]

    def monomial(self, powers: tuple[int, ...]) -> Floats:
        start, step = (self.domain.lower - self.domain.centre), self._step
        unit = self.domain.extent
        index = self.spline_indices()
        factors = (
            self.splines.monomial(self.cells[a], power, start[a] / unit, step[a] / unit)[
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
        return create(self.comm, corners, self.cells.tolist(), cell_type)

    @cached_property
    def _dofs_in_mesh(self) -> Ints:
        ranks, cells = self.find(self._middles(self._mesh))
        return fetch(self.comm, self.cell_dofs, self._cell_starts[ranks] + cells)

    def _middles(self, grid: mesh.Mesh) -> Floats:
        count = grid.topology.index_map(self.domain.dim).size_local
        return grid.geometry.x[grid.geometry.dofmaps[0][:count], : self.domain.dim].mean(axis=1)

    def _numbered(self, points: Floats, strides: Ints) -> Ints:
        arrays = np.ascontiguousarray(points), self.domain.lower, self._step
        return grid_kernels.cell_numbers(*arrays, self.cells, strides)

    def _owners(self, cells: Ints) -> tuple[Ints, Ints]:
        if self.comm.size == 1:
            return np.zeros(len(cells), np.int8), cells
        ranks = np.searchsorted(self._cell_starts, cells, side="right") - 1
        return ranks, (cells - self._cell_starts[ranks]).astype(np.int32)

    def _pieces(self, derivative: int) -> Floats:
        scale = self._step[:, None] ** -np.arange(derivative + 1.0)
        return scale[:, :, None, None] * self.splines.derivatives(derivative)

    def _from_blocks(self, dofs: Ints, blocks: Floats) -> Mat:
        matrix = self.pattern(1)
        for part in chunks(len(dofs), dofs.shape[1] ** 2):
            add_blocks(matrix, dofs[part], np.ascontiguousarray(blocks[part]))
        matrix.assemble()
        return matrix


def _strides(counts: Ints, axes: Ints) -> Ints:
    """How far a step along each axis moves in a numbering with `axes[0]` slowest."""
    strides = np.empty_like(counts)
    strides[axes] = counts.prod() // np.cumprod(counts[axes])
    return strides
