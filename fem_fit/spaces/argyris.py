"""Argyris triangles: quintics with a continuous gradient."""

import numpy as np
from scipy import sparse

from fem_fit.geometry import Domain, Triangulation
from fem_fit.spaces.basis import Form
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.matrices import Mat, apply, from_rows
from fem_fit.support.parallel import Comm

_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_EDGES = np.array([[1, 2], [0, 2], [0, 1]])


class ArgyrisBasis(SimplexBasis):
    """A subspace of the quintic Lagrange elements, in which DOLFINx assembles the forms.

    Each vertex has six unknowns, the value and two orders of derivative, and each edge has the
    normal derivative at its middle. Derivatives are scaled by the size of the cells there. They are
    taken in the frame, since on thin cells the plane's own could hardly be told apart.
    """

    continuity = 1

    def __init__(
        self, domain: Domain, triangulation: Triangulation, comm: Comm, frame: Floats | None = None
    ) -> None:
        super().__init__(domain, triangulation, 5, comm, frame)
        quintic_dofs, quintic_owned = self.cell_dofs, self.owned
        vertices = self.mesh.geometry.input_global_indices[
            self.mesh.geometry.dofmaps[0][: len(quintic_dofs)]
        ]
        self._functionals = self._apply_functionals(vertices)
        self._maps = np.linalg.inv(self._functionals)  # (cell, quintic, Argyris)
        self._number()
        self._embedding = self._rows_of_embedding(quintic_dofs, quintic_owned)

    def tabulate(self, cells: Ints, points: Floats, derivative: int) -> Floats:
        return super().tabulate(cells, points, derivative) @ self._maps[cells]

    def assemble(self, form: Form, cell_weights: Floats | None = None) -> Mat:
        quintic, embedding = (
            super().assemble(form, cell_weights),
            from_rows(self.comm, self._embedding, len(self.owned)),
        )
        matrix = quintic.ptap(embedding)
        quintic.destroy()
        embedding.destroy()
        return matrix

    def assemble_load(self, form: Form) -> Floats | None:
        quintic = super().assemble_load(form)
        if quintic is None:
            return None
        embedding = from_rows(self.comm, self._embedding, len(self.owned))
        load = apply(embedding, quintic[:, None], transposed=True)[:, 0]
        embedding.destroy()
        return load

    def hull(self) -> sparse.csr_array:
        return self._embedding

    def monomial(self, powers: tuple[int, ...]) -> Floats:
        quintic = self._interpolate(powers).x.array[self._nodes]
        return self.to_owned(np.einsum("caq,cq->ca", self._functionals, quintic))

    def positions(self) -> Floats:
        at = np.concatenate(
            [self._corners.repeat(6, axis=1), self._corners[:, _EDGES].mean(axis=2)], axis=1
        )
        return self.to_owned(at)

    def _apply_functionals(self, vertices: Ints) -> Floats:
        """(cell, unknown, quintic basis function)."""
        whole, count = self.in_frame, len(vertices)
        corners = whole.points[vertices]
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        sizes = np.bincount(whole.cells.ravel(), whole.edge_lengths.mean(axis=1).repeat(3))
        self.vertex_sizes = sizes / np.bincount(whole.cells.ravel())
        sizes = self.vertex_sizes[vertices]

        def table(point: Floats, derivative: int) -> Floats:
            return self._tabulate(np.tile(point, (count, 1)), inverses, derivative)

        rows = []
        for corner, size in zip(_CORNERS, sizes.T[:, :, None, None], strict=True):
            rows += [
                table(corner, 0),
                size * table(corner, 1),
                size**2 * table(corner, 2)[:, [0, 1, 3]],
            ]
        for first, second in _EDGES:
            # Both cells of an edge must take the same normal.
            sign = np.sign(vertices[:, second] - vertices[:, first])[:, None]
            normal = (sign * (corners[:, second] - corners[:, first]))[:, ::-1] * [
                1,
                -1,
            ]
            rows.append(normal[:, None] @ table(_CORNERS[[first, second]].mean(axis=0), 1))
        return np.concatenate(rows, axis=1)

    def _number(self) -> None:
        """Each rank has the unknowns of its vertices, then those of its edges."""
        topology, count = self.mesh.topology, len(self._nodes)
        topology.create_connectivity(2, 1)
        maps = [topology.index_map(dim) for dim in (0, 1)]
        firsts = [np.cumsum([0, *self.comm.allgather(each.size_local)]) for each in maps]
        vertices, edges = (
            maps[dim].local_to_global(topology.connectivity(2, dim).array[: 3 * count])
            for dim in (0, 1)
        )
        of_vertices = 6 * vertices + firsts[1][np.searchsorted(firsts[0], vertices, "right") - 1]
        of_edges = edges + 6 * firsts[0][np.searchsorted(firsts[1], edges, "right")]
        of_vertices = (of_vertices[:, None] + np.arange(6)).reshape(count, 18)
        self.cell_dofs = np.hstack([of_vertices, of_edges.reshape(count, 3)])
        starts = 6 * firsts[0] + firsts[1]
        self.size, self.owned = int(starts[-1]), range(*starts[self.comm.rank : self.comm.rank + 2])

    def _rows_of_embedding(self, quintic_dofs: Ints, owned: range) -> sparse.csr_array:
        """The map from these unknowns to the quintics', without the entries that must be zero."""
        reach = np.ones((21, 21), bool)
        for dim, ends in ((0, [[0], [1], [2]]), (1, _EDGES.tolist())):
            for dofs, vertices in zip(self._element.entity_dofs[dim], ends, strict=True):
                reach[dofs] = np.isin(np.arange(21) // 6, vertices)
        numbers, first = np.unique(quintic_dofs, return_index=True)
        cells, local = np.divmod(first[(numbers >= owned.start) & (numbers < owned.stop)], 21)
        starts, kept = np.r_[0, np.cumsum(reach[local].sum(axis=1))], reach[local]
        arrays = self._maps[cells, local][kept], self.cell_dofs[cells][kept], starts
        return sparse.csr_array(arrays, shape=(len(owned), self.size))
