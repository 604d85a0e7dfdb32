"""Piecewise polynomials on triangles and tetrahedra."""

from functools import cached_property
from itertools import product
from math import ceil
from typing import cast

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from fem_fit.geometry import Domain, Locator, MeshingContext, Triangulation
from fem_fit.geometry.triangulation import SIMPLICES, inverses
from fem_fit.spaces.basis import Basis, ConstantForm, Form
from fem_fit.spaces.broken import off_breaks
from fem_fit.spaces.jit import compile_form
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.matrices import Mat, from_rows
from fem_fit.support.parallel import Comm, joined, unlimited

REACH = 1.0  # how far past its cell, in barycentric terms, a point's polynomial is carried


class SimplexBasis(Basis):
    """Continuous Lagrange elements in the Bernstein basis, whose coefficients bound the field.

    `frame @ x` are the coordinates in which the cells are well shaped.
    """

    continuity = 0

    def __init__(
        self,
        domain: Domain,
        triangulation: Triangulation,
        degree: int,
        comm: Comm,
        frame: Floats | None = None,
    ) -> None:
        self.comm, self.domain, self.degree, self.triangulation = (
            comm,
            domain,
            degree,
            triangulation,
        )
        self.frame = np.eye(domain.dim) if frame is None else frame
        self.is_framed, self.in_frame = (
            frame is not None,
            triangulation.in_frame(frame, domain.lower),
        )
        self.mesh = triangulation.to_dolfinx(comm)
        element = basix.ufl.element(
            "P", SIMPLICES[triangulation.dim], degree, basix.LagrangeVariant.bernstein
        )
        self._space, self._element = fem.functionspace(self.mesh, element), element.basix_element
        self.cell_size = float(np.median(triangulation.edge_lengths))

        topology, numbering = self.mesh.topology, self._space.dofmap.index_map
        count = topology.index_map(triangulation.dim).size_local
        self.originals = np.array(topology.original_cell_index[:count])
        self.size, self.owned = numbering.size_global, range(*numbering.local_range)
        self._nodes = self._space.dofmap.list[:count]
        self.cell_dofs = numbering.local_to_global(self._nodes.ravel()).reshape(self._nodes.shape)
        self.cell_pieces = triangulation.pieces[self.originals]

        geometry = self.mesh.geometry
        self._corners = geometry.x[geometry.dofmaps[0][:count], : geometry.dim]
        self._inverses = inverses(self._corners[:, 1:] - self._corners[:, :1])  # (cell, x, X)
        self._ranks, self._places = np.empty((2, len(triangulation.cells)), np.int32)
        for rank, originals in enumerate(unlimited(comm).allgather(self.originals)):
            self._ranks[originals], self._places[originals] = rank, np.arange(len(originals))

    def find(self, points: Floats) -> tuple[Ints, Ints]:
        if self.is_framed:  # among thin cells, the nearest centroids may all be of the wrong ones
            points = (points - self.domain.lower) @ self.frame.T
        cells = self._locator.nearest(points)
        return self._ranks[cells], self._places[cells]

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        return self._tabulate(self._local(cells, points), self._inverses[cells], derivative)

    def _local(self, cells: Ints, points: Floats) -> Floats:
        dim, inverses = self.triangulation.dim, self._inverses[cells]
        local = np.einsum("nx,nxr->nr", points - self._corners[cells, 0], inverses)
        # A point on a spike that the mesh left out would otherwise be extrapolated to.
        outside = -np.minimum(local.min(axis=1), 1 - local.sum(axis=1))[:, None]
        if outside.max(initial=0) > REACH:
            centre = 1 / (dim + 1)
            local = centre + (local - centre) * (REACH + centre) / (
                np.maximum(outside, REACH) + centre
            )
        return local

    def assemble(self, form: Form, cell_weights: Floats | None = None) -> Mat:
        self._check_weights(form, cell_weights)
        weight = None if cell_weights is None else self._by_cell(cell_weights)
        # Not through dolfinx.fem.petsc: importing it exposes an HDF5 library that breaks h5py.
        local = fem.assemble_matrix(self._compiled(form, weight))
        local.scatter_reverse()
        count, columns = local.index_map(0).size_local, local.index_map(1)
        starts = local.indptr[: count + 1]
        arrays = (
            local.data[: starts[-1]],
            columns.local_to_global(local.indices[: starts[-1]]),
            starts,
        )
        return from_rows(
            self.comm, sparse.csr_array(arrays, shape=(count, columns.size_global)), count
        )

    def assemble_load(self, form: Form) -> Floats | None:
        load = form.load(ufl.TestFunction(self._space), self.continuity)
        if load is None:
            return None
        vector = fem.assemble_vector(compile_form(off_breaks(load, self.mesh, self.domain.breaks)))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self._space.dofmap.index_map.size_local].copy()

    def cell_corners(self) -> Floats:
        return self._corners

    def cell_vertices(self) -> Ints:
        """The same corners, as rows of the triangulation's points."""
        geometry = self.mesh.geometry
        return geometry.input_global_indices[geometry.dofmaps[0][: len(self.originals)]]

    def mesh_order(self) -> Ints:
        """As the triangulation's cells first meet them."""
        dofs = joined(self.comm, self.cell_dofs)[np.argsort(joined(self.comm, self.originals))]
        return np.argsort(np.unique(dofs, return_index=True)[1])

    def bernstein_powers(self) -> Ints:
        """The power of each corner's barycentric coordinate in each of a cell's polynomials."""
        dim = self.triangulation.dim
        powers = [
            p for p in product(range(self.degree + 1), repeat=dim + 1) if sum(p) == self.degree
        ]
        # Each polynomial peaks at its own point of the lattice.
        table = self._element.tabulate(0, np.array(powers)[:, 1:] / self.degree)[0, :, :, 0]
        return np.array(powers)[table.argmax(axis=0)]

    def boundary_mesh(self, context: MeshingContext) -> Triangulation:
        return self.triangulation

    def monomial(self, powers: tuple[int, ...]) -> Floats:
        return self._interpolate(powers).x.array[: len(self.owned)].copy()

    def lagrange_space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("Lagrange", self.degree, shape))

    def display_mesh(self, spacing: float) -> tuple[Floats, Ints, Floats]:
        whole = self.triangulation
        most = int((4e6 / len(whole.cells)) ** (1 / whole.dim))
        parts = (
            1 if self.degree == 1 else min(max(self.degree, ceil(self.cell_size / spacing)), most)
        )
        mine = Triangulation(whole.points, whole.cells[self.originals])
        flipped = mine.signed_volumes[:, None] < 0
        mine = Triangulation(
            whole.points,
            np.where(flipped, mine.cells[:, [1, 0, 2, 3][: whole.dim + 1]], mine.cells),
        )
        fine = mine.refined(max(parts, 1))
        anchors = np.empty_like(fine.points)
        anchors[fine.cells] = fine.centroids[:, None]
        return fine.points, fine.cells, anchors

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.in_frame, self.domain.slack * float(np.linalg.norm(self.frame, -2)))

    def _compiled(self, form: Form, weight: fem.Function | None) -> fem.Form:
        u, v = ufl.TrialFunction(self._space), ufl.TestFunction(self._space)
        if weight is None:
            integrals = form(u, v, self.continuity)
        else:
            integrals = cast(ConstantForm, form)(u, v, self.continuity, weight)
        return compile_form(off_breaks(integrals, self.mesh, self.domain.breaks))

    def _by_cell(self, values: Floats) -> fem.Function:
        function = fem.Function(self._constants)
        function.x.array[self._constants.dofmap.list[: len(values), 0]] = values
        function.x.scatter_forward()
        return function

    @cached_property
    def _constants(self) -> fem.FunctionSpace:
        return fem.functionspace(self.mesh, ("DG", 0))

    def _interpolate(self, powers: tuple[int, ...]) -> fem.Function:
        domain, function = self.domain, fem.Function(self._space)
        function.interpolate(
            lambda x: np.prod(
                ((x[: domain.dim].T - domain.centre) / domain.extent) ** powers, axis=1
            )
        )
        return function

    def _tabulate(self, local: Floats, inverses: Floats, derivative: int) -> Floats:
        """The chain rule, from the reference cell's `local` points."""
        (count, dim), given = local.shape, inverses.shape[1]
        table = self._element.tabulate(derivative, np.ascontiguousarray(local))[..., 0]
        axes = product(range(dim), repeat=derivative)
        table = table[[basix.index(*(taken.count(a) for a in range(dim))) for taken in axes]]
        table, width = table.transpose(1, 0, 2), table.shape[2]
        for done in range(derivative):
            table = inverses[:, None] @ table.reshape(
                count, given**done, dim, dim ** (derivative - done - 1) * width
            )
        return table.reshape(count, given**derivative, width)
