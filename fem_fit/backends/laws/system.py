"""A law's weak form on Lagrange or Taylor-Hood elements, solved for many edges and loads at once.

The test functions vanish on the facets, but the field takes its values on the true, curved edge
(Ruas's method). So straight cells lose no order of accuracy, and no corner disturbs the shear.
"""

from contextlib import closing
from functools import partial

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from scipy import sparse

from fem_fit.backends.laws.rows import rows_of, times
from fem_fit.backends.laws.walls import Walls
from fem_fit.errors import InputError, SolverError
from fem_fit.geometry.meshed import points_on
from fem_fit.observations import PointBlock
from fem_fit.priors.coefficients import coefficient
from fem_fit.priors.equation import on_mesh
from fem_fit.priors.laws import Law, Unknowns
from fem_fit.solvers import LinearSolver, Options
from fem_fit.spaces import Layout
from fem_fit.spaces.jit import compile_form
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import fetch, joined, largest, share, together, total

AMPLIFIED = 1e9  # a solution so much larger than its values on the edge is only rounding


class LawSystem:
    """Fields are this rank's coefficients on the basis, with `block` functions. All is collective.

    The `nodes` are the basis functions whose values are held or open, and `points` their places.
    """

    def __init__(self, basis: SimplexBasis, layout: Layout, walls: Walls, law: Law) -> None:
        self._basis, self._walls, self._comm, self._block = basis, walls, basis.comm, layout.block
        self._shape, cell = layout.shape * (not layout.depth), basis.mesh.basix_cell()
        element = partial(
            basix.ufl.element, "P", cell, lagrange_variant=basix.LagrangeVariant.bernstein
        )
        elements = [element(basis.degree, shape=self._shape or None)]
        elements += [element(basis.degree - 1)] if law.has_pressure else []
        self._space = fem.functionspace(basis.mesh, basix.ufl.mixed_element(elements))
        numbering, count = self._space.dofmap.index_map, len(basis.cell_dofs)
        self._own, self.size = slice(*numbering.local_range), numbering.size_global
        self._local = self._space.dofmap.list[:count]
        dofs = numbering.local_to_global(self._local.ravel()).reshape(self._local.shape)
        width = basis.cell_dofs.shape[1] * self._block
        # Where each unknown of the field is in the mixed system, and the reverse.
        self._places = basis.to_owned(
            dofs[:, :width].reshape(*basis.cell_dofs.shape, self._block)
        ).ravel()
        self._everywhere = joined(self._comm, self._places)
        self._unknowns = np.full(self.size, -1)
        self._unknowns[self._everywhere] = np.arange(len(self._everywhere))
        self._pressure = self._raised(dofs[:, width:], *elements) if law.has_pressure else None
        self._hold()

    def solve(
        self, law: Law, about: Floats, edges: Floats, loads: Floats, options: Options
    ) -> tuple[Floats, Floats | None]:
        """Fields and pressures. The first meets the conditions and is 0 on the open edge. One
        follows for each column of `edges`, which has values at all the `nodes`, and of `loads`.
        """
        comm, own, count = self._comm, self._own, 1 + edges.shape[1]
        rows, pull = self._assembled(law, about)
        rhs = np.zeros((len(pull), count + loads.shape[1]))
        mine = self._unknowns[own] >= 0
        rhs[mine, count:] = fetch(comm, loads, self._unknowns[own][mine])
        rhs[:, 0] = pull + self._traction[own]
        kept, at = np.ones(self.size), self._held - own.start
        kept[self._held], mine = 0, (at >= 0) & (at < len(pull))
        rhs[at[mine]] = np.hstack([self._values, edges, np.zeros((len(at), loads.shape[1]))])[mine]
        # Without a traction the pressure has no level, and the edge must let out what it lets in.
        pinned, balance = np.zeros(self.size), None
        if law.has_pressure and not self._walls.is_loaded.any():
            pinned[np.argmax(self._unknowns < 0)] = 1
            balance = sparse.csr_array(pinned[None, own]) @ rows, pinned[own] @ rhs
        rows = (kept - pinned)[own, None] * rows + sparse.diags_array(pinned, format="csr")[own]
        solutions = self._solved(law, sparse.csr_array(rows + self._collocation[own]), rhs, options)
        if largest(comm, fetch(comm, solutions[:, 1:count], self._places)) > AMPLIFIED:
            raise _singular(law)
        if balance:
            leaks = total(comm, times(comm, balance[0], solutions)[0] - balance[1])
            if count > 1:
                outlet = solutions[:, 1:count] @ leaks[1:count] / np.sum(leaks[1:count] ** 2)
                solutions -= np.outer(outlet, leaks)
            else:
                self._check_balance(leaks[0])
        pressures = None if self._pressure is None else times(comm, self._pressure, solutions)
        return fetch(comm, solutions, self._places), pressures

    def _check_balance(self, leak: float) -> None:
        """In a closed vessel, the walls' own velocities must let out what they let in."""
        speed, sizes = np.abs(self._values).max(), self._walls.facets.sizes
        if abs(leak) > 1e-3 * speed * sizes.sum() > 0:
            raise InputError(
                "The walls' velocities add up to a flow into or out of the domain, and the fluid "
                "cannot be compressed. Correct them, or leave a part of the edge open."
            )

    def _solved(self, law: Law, rows: sparse.csr_array, rhs: Floats, options: Options) -> Floats:
        scales = 1 / np.maximum(abs(rows).max(axis=1).toarray().reshape(-1, 1), 1e-300)
        matrix = matrices.from_rows(self._comm, scales * rows, len(rhs))
        rhs *= scales
        try:
            with closing(
                LinearSolver(matrix, False, {"pc_type": "lu", **options}, symmetric=False)
            ) as solver:
                solver.update()
                self.solver = solver.name
                return solver.solve(rhs)
        except SolverError as error:
            raise (_singular(law) if "singular" in str(error) else error) from None
        finally:
            matrix.destroy()

    def _assembled(self, law: Law, about: Floats) -> tuple[sparse.csr_array, Floats]:
        """This rank's rows and right-hand side, before any are replaced by the edge's."""
        basis, space, mesh = self._basis, self._space, self._basis.mesh
        state, width = fem.Function(space), basis.cell_dofs.shape[1] * self._block
        known = basis.localise(about.reshape(-1, self._block))[basis.local_dofs]
        state.x.array[self._local[:, :width]] = known.reshape(len(known), width)
        parts = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        p, q = (each[1] if law.has_pressure else None for each in parts)
        fields = partial(coefficient, mesh=mesh, domain=basis.domain)
        w = Unknowns(parts[0][0], parts[1][0], p, q, ufl.split(state)[0], fields)
        form = law.form(w)
        form = form if isinstance(form, ufl.Form) else form * ufl.dx(mesh)
        form = sum(
            on_mesh(mesh, each.integrand(), law.name) * ufl.Measure(each.integral_type(), mesh)
            for each in form.integrals()
        )
        if self._walls.is_loaded.any():  # the traction is known across the true edge's normal
            form += ufl.dot(law.stress(w) * self._leaning(), w.v) * ufl.ds(mesh)
        bilinear, linear = ufl.system(form)
        local = fem.assemble_matrix(compile_form(bilinear))
        local.scatter_reverse()
        count = self._own.stop - self._own.start
        starts = local.indptr[: count + 1]
        columns = local.index_map(1).local_to_global(local.indices[: starts[-1]])
        rows = sparse.csr_array(
            (local.data[: starts[-1]].copy(), columns, starts.copy()), (count, self.size)
        )
        if not isinstance(linear, ufl.Form) or linear.empty():
            return rows, np.zeros(count)
        vector = fem.assemble_vector(compile_form(linear))
        vector.scatter_reverse(la.InsertMode.add)
        return rows, vector.array[:count].copy()

    def _leaning(self) -> fem.Function:
        """The true normal less the facet's, in the cells along the loaded edge."""
        basis, walls, dim = self._basis, self._walls, self._basis.domain.dim
        result = fem.Function(fem.functionspace(basis.mesh, ("DG", 1, (dim,))))
        facets = np.flatnonzero(walls.is_loaded).repeat(dim)
        corners = walls.facets.corners[walls.is_loaded].reshape(-1, dim)
        _, normals, anchors = walls.smooth(facets, corners)
        ranks, cells = basis.find(anchors)
        mine = ranks == self._comm.rank
        gaps = basis.cell_corners()[cells[mine]] - corners[mine, None]
        nodes = result.function_space.dofmap.list[cells[mine], np.abs(gaps).sum(axis=2).argmin(1)]
        np.add.at(
            result.x.array.reshape(-1, dim), nodes, (normals - walls.facets.normals[facets])[mine]
        )
        return result

    def _hold(self) -> None:
        """The rows that give the field's values on the edge, and the load of any traction."""
        basis, walls, block = self._basis, self._walls, self._block
        positions, held = joined(self._comm, basis.positions()), np.flatnonzero(~walls.is_loaded)
        if not len(held):
            raise InputError(
                "With a traction on all of the edge, the body could move freely. Leave a part of "
                "the edge open, with a narrower `where`."
            )
        nodes, facets = points_on(walls.facets.corners[held], positions, 10 * basis.domain.slack)
        # Where a wall meets the open edge, the wall counts.
        order = np.lexsort([facets, walls.is_open[held[facets]]])
        self.nodes, first = np.unique(nodes[order], return_index=True)
        facets = held[facets[order][first]]
        self.points, _, anchors = walls.smooth(facets, positions[self.nodes])
        self.is_open = walls.is_open[facets]
        self._held = self._everywhere.reshape(-1, block)[self.nodes].ravel()
        rows, shape = self._rows_at(self.points, anchors).tocoo(), (self.size, self.size)
        self._collocation = sparse.csr_array((rows.data, (self._held[rows.row], rows.col)), shape)
        loaded = np.flatnonzero(walls.is_loaded)
        points, which, shares = walls.facets[walls.is_loaded].gauss_points(2 * basis.degree)
        true, _, anchors = walls.smooth(loaded[which], points)
        with together(self._comm):
            self._values = walls.values(facets, self.points, self._shape).reshape(-1, 1)
            forces = walls.values(loaded[which], true, self._shape)
        forces *= (shares * walls.facets.sizes[loaded[which]])[:, None]
        self._traction = self._rows_at(points, anchors).T @ forces.ravel()

    def _rows_at(self, points: Floats, anchors: Floats) -> sparse.csr_array:
        """All of them, on every rank, with the columns of the mixed system."""
        mine, layout = share(self._comm, len(points)), Layout((self._block,), True)
        query = PointBlock.query(points[mine], self._block)
        rows = matrices.joined_rows(self._comm, rows_of(query, self._basis, layout, anchors[mine]))
        arrays = rows.data, self._everywhere[rows.indices], rows.indptr
        return sparse.csr_array(arrays, (rows.shape[0], self.size))

    def _raised(self, dofs: Ints, *elements: basix.ufl._ElementBase) -> sparse.csr_array:
        """Rows that give the pressure's coefficients on the basis, which is one degree higher."""
        basis = self._basis
        points = basis.bernstein_powers()[:, 1:] / basis.degree
        higher, lower = (each.basix_element.tabulate(0, points)[0, :, :, 0] for each in elements)
        shape = len(dofs), *lower.shape
        entries = basis.to_owned(np.broadcast_to(np.linalg.solve(higher, lower), shape))
        columns = basis.to_owned(np.broadcast_to(dofs[:, None], shape))
        arrays = entries.ravel(), columns.ravel(), np.arange(0, entries.size + 1, shape[2])
        return sparse.csr_array(arrays, (len(entries), self.size))


def _singular(law: Law) -> InputError:
    return InputError(
        f"{law.name} does not determine the field from its values on the edge. Check that its form "
        "sees every field, as inner(grad(u), grad(v)) does; or use a finer mesh."
    )
