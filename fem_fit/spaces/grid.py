"""Tensor-product B-splines on a grid, in slabs along its longest axis."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from itertools import product
from typing import cast

import numpy as np
from dolfinx import fem, mesh
from scipy import sparse

from fem_fit.errors import InputError
from fem_fit.geometry import Domain, MeshingContext, Triangulation
from fem_fit.spaces import grid_kernels
from fem_fit.spaces.basis import Basis, ConstantForm, Form, Products
from fem_fit.spaces.bspline import BSplines
from fem_fit.spaces.grid_cell import cell_by_cell, line_matrices
from fem_fit.spaces.knots import Grid, stacked
from fem_fit.spaces.tensor import Line, kronecker_sum, weighted_sum
from fem_fit.support.arrays import Floats, Ints, chunks
from fem_fit.support.matrices import Mat, add_blocks
from fem_fit.support.parallel import Comm, fetch, on_root, total

CELL_TYPES = {2: "quadrilateral", 3: "hexahedron"}


class GridBasis(Basis):
    """Cells and splines are numbered with the longest axis slowest, on any number of ranks.

    `edges` bound the cells along the coordinates `frame @ x`. Those are the axes of `orders`,
    `lines` and `factors`; all points and derivatives are in the plane's own coordinates.
    """

    def __init__(
        self, domain: Domain, grid: Grid, degree: int, continuity: int, comm: Comm
    ) -> None:
        self.comm, self.domain, self.degree, self.continuity = comm, domain, degree, continuity
        self.grid, self.edges, self.frame = grid, grid.edges, grid.frame
        self.cells, self.cell_size = grid.cells, grid.cell_size
        self.splines = [BSplines(degree, continuity, line) for line in grid.offsets]
        self._counts, stride = np.array([line.count for line in self.splines]), degree - continuity
        self._tables: dict[int, Floats] = {}
        self._entries: dict[tuple[tuple[int, ...], tuple[int, ...]], list[Floats]] = {}
        self.axes = np.argsort(-self.cells, kind="stable")
        self._cell_strides = _strides(self.cells, self.axes)
        self._dof_strides = _strides(self._counts, self.axes)
        self.size = int(self._counts.prod())

        longest = self.axes[0]
        slabs = self.cells[longest] * np.arange(comm.size + 1) // comm.size
        self._cell_starts = slabs * self._cell_strides[longest]
        dof_starts = [*(slabs[:-1] * stride * self._dof_strides[longest]), self.size]
        self.owned = range(*dof_starts[comm.rank : comm.rank + 2])

        mine = np.arange(*self._cell_starts[comm.rank : comm.rank + 2])
        self._corners: Ints = (mine[:, None] // self._cell_strides % self.cells).astype(np.int32)
        stencil = np.array(list(product(range(self.degree + 1), repeat=domain.dim)))
        first = (stride * self._corners @ self._dof_strides).astype(np.int32)
        self.cell_dofs = first[:, None] + (stencil @ self._dof_strides).astype(np.int32)
        self.cell_pieces = np.zeros(len(mine), int)
        self._owned_splines: Ints = np.arange(self.owned.start, self.owned.stop)

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        return self._owners(self.grid.numbers(points, self._cell_strides))

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        within = self.within_cells(cells, points)
        pieces, orders = self._pieces(derivative), self.orders(derivative)
        table = grid_kernels.tensor_table(pieces, orders, within, self._corners[cells])
        return (
            self.grid.chain(derivative).T @ table if derivative and self.grid.is_framed else table
        )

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
        chain = self.grid.chain(derivative) if derivative and self.grid.is_framed else None
        if backward and chain is not None:
            values = np.tensordot(values, chain.T, 1)
        cells = cells.astype(np.int32, copy=False)
        run(pieces, orders, within, cells, self._corners, self.local_dofs, local, values)
        if not backward and chain is not None:
            values[:] = np.tensordot(values, chain, 1)

    def within_cells(self, cells: Ints, points: Floats) -> Floats:
        return self.grid.within(points, cells.astype(np.int32, copy=False), self._corners)

    def orders(self, derivative: int) -> Ints:
        """How often each partial derivative differentiates along each axis of the grid."""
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
        return [Line(self.splines[a], r) for a, r in zip(self.axes, rows, strict=True)]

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
        products = self._products(form)
        return self._line_matrices(products) if products else None

    def assemble(self, form: Form, cell_weights: Floats | None = None) -> Mat:
        self._check_weights(form, cell_weights)
        if products := self._products(form):
            return self._from_products(products, cell_weights)
        dofs, blocks = self._cell_by_cell(form, False)
        assert blocks is not None
        return self._from_blocks(dofs, blocks.__getitem__)

    def assemble_load(self, form: Form) -> Floats | None:
        if form.products(self.domain.dim):
            return None
        dofs, loads = self._cell_by_cell(form, True)
        if loads is None:
            return None
        whole = np.bincount(dofs.ravel(), loads.ravel(), self.size)
        return total(self.comm, whole)[self.owned.start : self.owned.stop]

    def cell_corners(self) -> Floats:
        around = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
        return self.grid.points(self._corners[:, None] + around)

    def boundary_mesh(self, context: MeshingContext) -> Triangulation:
        if self.grid.is_framed:
            raise InputError(
                "Splines with a frame do not follow the edge of the domain, so they cannot hold "
                "a condition there. Leave out the frame, or use Lagrange()."
            )
        return Triangulation.of_grid(self.edges)

    def hull(self) -> sparse.csr_array:
        lines = (self.splines[axis].clamped() for axis in self.axes)
        whole = reduce(partial(sparse.kron, format="csr"), lines)
        return whole[self.owned.start : self.owned.stop]

    def monomial(self, powers: tuple[int, ...]) -> Floats:
        domain, index = self.domain, self.spline_indices()
        centre = self.frame @ (domain.centre - self.grid.origin)
        # Each factor is a sum over the grid's axes, and the product is multiplied out.
        rows = (self.grid.inverse / domain.extent).repeat(powers, axis=0)
        result = np.zeros(len(index))
        for taken in product(*map(np.flatnonzero, rows)):
            factors = (
                line.monomial(taken.count(axis), centre[axis])[index[:, axis]]
                for axis, line in enumerate(self.splines)
            )
            result += rows[range(len(rows)), taken].prod() * reduce(np.multiply, factors)
        return result

    def spline_indices(self) -> Ints:
        """Which B-spline along each axis each owned unknown multiplies."""
        return self._owned_splines[:, None] // self._dof_strides % self._counts

    def places(self) -> Floats:
        return self.spline_indices().astype(float)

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
        corners = [np.zeros(self.domain.dim), self.cells.astype(float)]
        result = create(self.comm, corners, self.cells.tolist(), cell_type)
        nodes = result.geometry.x[:, : self.domain.dim]
        nodes[:] = self.grid.points(nodes.round())
        return result

    def _cell_by_cell(self, form: Form, load: bool) -> tuple[Ints, Floats | None]:
        """The unknowns of the cells that DOLFINx gave this rank, and the form in each."""
        dofs, at = self._in_mesh
        return dofs, cell_by_cell(form, self.splines, self.grid, self._mesh, at, load)

    @cached_property
    def _in_mesh(self) -> tuple[Ints, Ints]:
        ranks, cells = self.find(self._middles(self._mesh))
        numbers = self._cell_starts[ranks] + cells
        return fetch(self.comm, self.cell_dofs, numbers), fetch(self.comm, self._corners, numbers)

    def _middles(self, grid: mesh.Mesh) -> Floats:
        count = grid.topology.index_map(self.domain.dim).size_local
        return grid.geometry.x[grid.geometry.dofmaps[0][:count], : self.domain.dim].mean(axis=1)

    def _owners(self, cells: Ints) -> tuple[Ints, Ints]:
        if self.comm.size == 1:
            return np.zeros(len(cells), np.int8), cells
        ranks = np.searchsorted(self._cell_starts, cells, side="right") - 1
        return ranks, (cells - self._cell_starts[ranks]).astype(np.int32)

    def _pieces(self, derivative: int) -> Floats:
        """(axis, cell, derivative, spline, power), up to this derivative."""
        if derivative not in self._tables:
            orders = range(derivative + 1)
            lines = [np.stack([*map(line.pieces, orders)], axis=1) for line in self.splines]
            self._tables[derivative] = stacked(lines)
        return self._tables[derivative]

    def _products(self, form: Form) -> Products | None:
        """Along the grid's own axes."""
        if not (products := form.products(self.domain.dim)) or not self.grid.is_framed:
            return products
        volume = abs(np.linalg.det(self.grid.inverse))
        turned = cast(ConstantForm, form).products(self.domain.dim, self.frame)
        return {orders: volume * weight for orders, weight in turned.items()}

    def _line_matrices(self, products: Products) -> list[list[Floats]]:
        # One rank compiles, so that none waits on another's lock in FFCx's cache.
        return on_root(self.comm, lambda: line_matrices(products, self.splines, self.axes[-1]))

    def _from_products(self, products: Products, weights: Floats | None) -> Mat:
        if weights is not None:
            terms = [[term[axis] for axis in self.axes] for term in self._line_matrices(products)]
            weights = self.by_axis(weights[:, None, None], 1)[..., 0]
            return weighted_sum(self.comm, self.lines, terms, weights)
        # A search asks for the same products again and again, with other weights.
        if new := {orders: 1.0 for orders in products if orders not in self._entries}:
            for orders, term in zip(new, self._line_matrices(new), strict=True):
                self._entries[orders] = [
                    *map(Line.entries, self.lines, (term[a] for a in self.axes))
                ]
        *entries, last = map(np.array, zip(*map(self._entries.get, products), strict=True))
        last *= np.array([*products.values()])[:, None]
        return kronecker_sum(self.comm, self.lines, [*entries, last])

    def _from_blocks(self, dofs: Ints, blocks: Callable[[slice], Floats]) -> Mat:
        matrix = self.pattern(1)
        for part in chunks(len(dofs), dofs.shape[1] ** 2):
            add_blocks(matrix, dofs[part], np.ascontiguousarray(blocks(part)))
        matrix.assemble()
        return matrix


def _strides(counts: Ints, axes: Ints) -> Ints:
    """How far a step along each axis moves in a numbering with `axes[0]` slowest."""
    strides = np.empty_like(counts)
    strides[axes] = counts.prod() // np.cumprod(counts[axes])
    return strides
