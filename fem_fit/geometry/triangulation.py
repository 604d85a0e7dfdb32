"""A mesh of triangles or tetrahedra, as plain arrays that every rank holds whole."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations, permutations
from math import factorial
from typing import Self

from mpi4py import MPI  # noqa: F401  (it loads the MPI library that DOLFINx needs)

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_fit.support.arrays import Floats, Ints, distinct_rows, grid_nodes
from fem_fit.support.parallel import Comm, joined

SIMPLICES = {2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True)
class Triangulation:
    """`cells` lists rows of `points`; `tags` has a user's label for each cell, or 0."""

    points: Floats
    cells: Ints
    tags: Ints | None = None

    @property
    def dim(self) -> int:
        """Of the cells. The points of a surface in space have one coordinate more."""
        return self.cells.shape[1] - 1

    @property
    def is_surface(self) -> bool:
        return self.points.shape[1] > self.dim

    @cached_property
    def centroids(self) -> Floats:
        return self.points[self.cells].mean(axis=1)

    @cached_property
    def signed_volumes(self) -> Floats:
        """The areas on a surface have no sign."""
        return volumes(self.spans()) / factorial(self.dim)

    @cached_property
    def edge_lengths(self) -> Floats:
        """(cells, edges)."""
        ends = self.points[self.cells[:, list(combinations(range(self.dim + 1), 2))]]
        return np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2)

    @cached_property
    def facets(self) -> Ints:
        """A number for the facet opposite each corner of each cell."""
        others = list(combinations(range(self.dim + 1), self.dim))[::-1]
        corners = np.sort(self.cells[:, others], axis=2).reshape(-1, self.dim)
        return distinct_rows(corners)[1].reshape(self.cells.shape)

    @cached_property
    def pieces(self) -> Ints:
        """For each cell, a number that it shares with all that facets connect it to."""
        owners = np.repeat(np.arange(len(self.cells)), self.dim + 1)
        incidence = sparse.csr_array((np.ones(len(owners)), (owners, self.facets.ravel())))
        return connected_components(incidence @ incidence.T, directed=False)[1]

    def outer_facets(self) -> tuple[Ints, Floats]:
        """The points of each facet that only one cell has, and its outward unit normal."""
        cells, opposite = np.nonzero(np.bincount(self.facets.ravel())[self.facets] == 1)
        others = (opposite[:, None] + np.arange(1, self.dim + 1)) % (self.dim + 1)
        facets = self.cells[cells[:, None], others]
        corners = self.points[facets]
        normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, -1]
        outward = corners[:, 0] - self.points[self.cells[cells, opposite]]
        return facets, normals * np.sign(np.sum(normals * outward, axis=1, keepdims=True))

    def spans(self) -> Floats:
        """The edges from each cell's first corner: (cells, edge, axis)."""
        return self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]

    def in_frame(self, frame: Floats | None, origin: Floats | float = 0.0) -> Self:
        """The same cells, in the coordinates `frame @ (x - origin)` if there is a frame."""
        return self if frame is None else replace(self, points=(self.points - origin) @ frame.T)

    def separated(self) -> Self:
        """Without unused points, and with no point shared by pieces that only touch."""
        pairs = np.column_stack([self.cells.ravel(), np.repeat(self.pieces, self.dim + 1)])
        first, numbers = distinct_rows(pairs)
        return type(self)(
            self.points[pairs[first, 0]], numbers.reshape(self.cells.shape), self.tags
        )

    def unpinched(self) -> Self:
        """Triangles without unused points, and with no point shared by fans that only touch."""
        corners, others = np.arange(self.cells.size), [[1, 2], [0, 2], [0, 1]]
        ends = np.stack([self.facets[:, others], self.cells[:, :, None].repeat(2, 2)], axis=3)
        links = (
            np.ones(2 * len(corners)),
            (corners.repeat(2), distinct_rows(ends.reshape(-1, 2))[1]),
        )
        incidence = sparse.csr_array(links)
        fans = connected_components(incidence @ incidence.T, directed=False)[1]
        first, numbers = distinct_rows(np.column_stack([self.cells.ravel(), fans]))
        return type(self)(self.points[self.cells.ravel()[first]], numbers.reshape(-1, 3), self.tags)

    def refined(self, parts: int) -> Self:
        """Each edge cut into `parts`. Cell i becomes the parts ** dim cells from i times that."""
        weights, children = _subdivision(self.dim, parts)
        # A new point is known by its weights on the old ones, whichever cell it is seen from.
        keys = np.where(
            weights > 0, self.cells[:, None].astype(np.int64) * (parts + 1) + weights, -1
        )
        first, numbers = distinct_rows(np.sort(keys, axis=2).reshape(-1, self.dim + 1))
        origins = self.points[self.cells[:, :1]]
        points = (origins + weights[:, 1:] / parts @ self.spans()).reshape(-1, origins.shape[2])
        cells = numbers.reshape(len(self.cells), len(weights))[:, children].reshape(
            -1, self.dim + 1
        )
        return type(self)(
            points[first], cells, None if self.tags is None else self.tags.repeat(len(children))
        )

    def to_dolfinx(self, comm: Comm) -> mesh.Mesh:
        """Spread over the ranks, with the ghost cells that facet integrals need. Collective."""
        shape = self.points.shape[1:]
        geometry = ufl.Mesh(basix.ufl.element("P", SIMPLICES[self.dim], 1, shape=shape))
        mine = slice(None) if comm.rank == 0 else slice(0)
        partitioner = None
        if comm.size > 1:
            partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
        cells, points = self.cells[mine].astype(np.int64), np.ascontiguousarray(self.points[mine])
        return mesh.create_mesh(comm, cells, geometry, points, partitioner)

    @classmethod
    def of_grid(cls, axes: list[Floats]) -> Self:
        """The boxes between these edges, each cut into simplices about its rising diagonal."""
        shape = [len(axis) for axis in axes]
        numbers = np.arange(np.prod(shape)).reshape(shape)
        strides = np.array(numbers.strides) // numbers.itemsize
        paths = np.cumsum([(0, *order) for order in permutations(strides)], axis=1)
        cells = numbers[(slice(-1),) * len(axes)].reshape(-1, 1, 1) + paths
        return cls(grid_nodes(axes), cells.reshape(-1, len(axes) + 1))

    @classmethod
    def from_dolfinx(cls, source: mesh.Mesh) -> Self:
        """The corners of a DOLFINx mesh's cells, in their original order. Collective."""
        topology, geometry = source.topology, source.geometry
        owned = topology.index_map(topology.dim).size_local
        corners = len(basix.geometry(source.basix_cell()))
        nodes = geometry.dofmaps[0][:owned, :corners]
        local = (
            topology.original_cell_index[:owned],
            geometry.input_global_indices[nodes],
            geometry.x[nodes],
        )
        order, numbers, x = (joined(source.comm, array) for array in local)
        points = np.zeros((numbers.max() + 1, 3))
        points[numbers] = x
        return cls(points, numbers[np.argsort(order)])


def volumes(spans: Floats) -> Floats:
    """Of the parallelotopes that the rows span: a determinant, or in space a positive area."""
    if spans.shape[-1] == spans.shape[-2]:
        return np.linalg.det(spans)
    return np.linalg.norm(np.cross(spans[..., 0, :], spans[..., 1, :]), axis=-1)


def inverses(spans: Floats) -> Floats:
    """What takes a step to its shares of the rows. A step off a triangle in space is projected."""
    if spans.shape[-1] == spans.shape[-2]:
        return np.linalg.inv(spans)
    normals = np.cross(spans[..., :1, :], spans[..., 1:, :])
    return np.linalg.inv(np.concatenate([spans, normals], axis=-2))[..., :2]


@cache
def _subdivision(dim: int, parts: int) -> tuple[Ints, Ints]:
    """Freudenthal's: the points' barycentric weights times `parts`, and the small simplices."""
    cube = np.indices((parts + 1,) * dim).reshape(dim, -1).T
    lattice = cube[np.all(np.diff(cube, axis=1) <= 0, axis=1)]
    number = np.full((parts + 2,) * dim, -1)
    number[*lattice.T] = np.arange(len(lattice))
    weights = -np.diff(lattice, axis=1, prepend=parts, append=0)
    steps = np.array([*permutations(np.eye(dim, dtype=int))])
    paths = np.cumsum(np.pad(steps, ((0, 0), (1, 0), (0, 0))), axis=1)
    flipped = np.linalg.det(steps) < 0
    paths[flipped, :2] = paths[flipped, 1::-1]
    children = number[*(lattice[:, None, None] + paths).reshape(-1, dim).T].reshape(-1, dim + 1)
    return weights, children[np.all(children >= 0, axis=1)]
