"""B-splines on the cells of a grid that meet an outline."""

from itertools import product

import numpy as np
from dolfinx import mesh
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from fem_fit.geometry import Domain, MeshingContext, Triangulation
from fem_fit.spaces.basis import Basis, Products
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.grid_cell import cell_matrices
from fem_fit.spaces.knots import Grid
from fem_fit.support.arrays import Floats, Ints, Mask
from fem_fit.support.matrices import Mat
from fem_fit.support.parallel import Comm


class TrimmedGridBasis(GridBasis):
    """A spline whose support the land cuts in two becomes two unknowns, so nothing leaks across
    land that is wider than a cell.
    """

    def __init__(
        self,
        domain: Domain,
        grid: Grid,
        degree: int,
        continuity: int,
        comm: Comm,
        kept: Mask | None = None,  # with `boundary_mesh`, what a saved fit had
        boundary_mesh: Triangulation | None = None,
    ) -> None:
        super().__init__(domain, grid, degree, continuity, comm)
        self._kept = domain.meets(grid.edges) if kept is None else kept
        self._boundary_mesh = boundary_mesh
        corners = np.argwhere(self._kept)
        corners = corners[np.argsort(corners @ self._cell_strides)].astype(np.int32)
        self._numbers = np.full(grid.cells, -1)
        self._numbers[tuple(corners.T)] = np.arange(len(corners))
        dofs, splines_of = self._split(corners)

        self._cell_starts = len(corners) * np.arange(comm.size + 1) // comm.size
        mine = slice(*self._cell_starts[comm.rank : comm.rank + 2])
        self.size = len(splines_of)
        starts = np.r_[0, np.maximum.accumulate(dofs.max(axis=1)) + 1][self._cell_starts]
        self.owned = range(*starts[comm.rank : comm.rank + 2])
        self._corners, self.cell_dofs = corners[mine], dofs[mine]
        self._owned_splines = splines_of[self.owned.start : self.owned.stop]
        self.cell_pieces = ndimage.label(self._kept)[0][tuple(self._corners.T)] - 1
        nearest = ndimage.distance_transform_edt(
            ~self._kept, return_distances=False, return_indices=True
        )
        self._numbers = self._numbers[tuple(nearest)]

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        return self._owners(self._at(self._numbers, points))

    def boundary_mesh(self, context: MeshingContext) -> Triangulation:
        return self._boundary_mesh or self.domain.triangulate(context, self.cell_size / 2)

    def hull(self) -> sparse.csr_array:
        return Basis.hull(self)

    def _from_products(self, products: Products, weights: Floats | None) -> Mat:
        lines = [
            np.stack(line, axis=1) for line in zip(*self._line_matrices(products), strict=True)
        ]

        def blocks(part: slice) -> Floats:
            plain = cell_matrices(lines, self._corners[part])
            return plain if weights is None else weights[part, None, None] * plain

        return self._from_blocks(self.cell_dofs, blocks)

    def _create_mesh(self) -> mesh.Mesh:
        grid = super()._create_mesh()
        kept = np.flatnonzero(self._at(self._kept, self._middles(grid)))
        return mesh.create_submesh(grid, self.domain.dim, kept.astype(np.int32))[0]

    def _at(self, table: np.ndarray, points: Floats) -> np.ndarray:
        """The entries of a table over all the grid's cells, for those of the points."""
        return table.ravel()[self.grid.numbers(points, self.cells.prod() // self.cells.cumprod())]

    def _split(self, corners: Ints) -> tuple[Ints, Ints]:
        """Each cell's unknowns, numbered as they are first met, and the spline of each."""
        dim, stride = self.domain.dim, self.degree - self.continuity
        stencil = np.array(list(product(range(self.degree + 1), repeat=dim)))
        slots = np.arange(len(corners) * len(stencil)).reshape(len(corners), -1)
        padded, links = np.pad(self._numbers, [(0, 1)] * dim, constant_values=-1), []
        for axis, step in enumerate(np.eye(dim, dtype=int)):
            ahead = padded[tuple((corners + step).T)]
            here, there = stencil[:, axis] >= stride, stencil[:, axis] <= self.degree - stride
            links.append(
                [slots[ahead >= 0][:, here].ravel(), slots[ahead[ahead >= 0]][:, there].ravel()]
            )
        pairs = np.concatenate(links, axis=1)
        graph = sparse.coo_array(
            (np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(slots.size,) * 2
        )
        count, dofs = connected_components(graph, directed=False)
        splines_of = np.empty(count, np.int64)
        splines_of[dofs] = ((stride * corners[:, None] + stencil) @ self._dof_strides).ravel()
        return dofs.reshape(slots.shape), splines_of
