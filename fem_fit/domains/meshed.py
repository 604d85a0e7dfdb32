"""Domains that come as a mesh."""

from functools import cached_property
from math import ceil

import numpy as np

from fem_fit.arrays import Floats, Ints, Mask
from fem_fit.domains.domain import Domain, Site
from fem_fit.domains.locator import Locator
from fem_fit.domains.triangulation import Triangulation
from fem_fit.errors import InputError


class Meshed(Domain):
    """The cells of a user's mesh. It is used as it is, or subdivided to reach a smaller size.

    With `refinable`, the mesh only gives the shape, and the data choose the subdivision.
    """

    def __init__(self, mesh: Triangulation, refinable: bool = False) -> None:
        self.mesh = _usable(mesh)
        self.lower, self.upper = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)
        self._size = float(np.quantile(self.mesh.edge_lengths.mean(axis=1), 0.9))
        self.own_size = None if refinable else self._size

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.mesh.cells)} cells in {self.dim}D>"

    @property
    def measure(self) -> float:
        return float(np.abs(self.mesh.signed_volumes).sum())

    def contains(self, points: Floats) -> Mask:
        inside = self.in_bounds(points)
        inside[inside] = self._locator.find(points[inside]) >= 0
        return inside

    def meets(self, axes: list[Floats]) -> Mask:
        """By the simplices' bounding boxes, after cutting them to the size of the grid's cells."""
        step = min(axis[1] - axis[0] for axis in axes)
        mesh = self.mesh.refined(
            min(self._parts(step), ceil((1e6 / len(self.mesh.cells)) ** (1 / self.dim)))
        )
        corners, inset = mesh.points[mesh.cells], 10 * self.slack
        marks = np.zeros([len(axis) for axis in axes], int)
        lows = [
            np.searchsorted(a, corners[..., i].min(axis=1) + inset) - 1 for i, a in enumerate(axes)
        ]
        highs = [
            np.searchsorted(a, corners[..., i].max(axis=1) - inset) for i, a in enumerate(axes)
        ]
        for choice in np.ndindex(*[2] * self.dim):  # a difference array, summed along each axis
            np.add.at(
                marks, tuple((lows, highs)[c][i] for i, c in enumerate(choice)), (-1) ** sum(choice)
            )
        for axis in range(self.dim):
            marks = marks.cumsum(axis)
        return marks[(slice(-1),) * self.dim] > 0

    def shores(self) -> list[Floats]:
        return list(_outer_facets(self.mesh)) if self.dim == 2 else []

    def edge_points(self, spacing: float) -> tuple[Floats, Floats]:
        """The middles of the outer facets, cut to the spacing."""
        facets = _outer_facets(self.mesh.refined(max(1, round(self._size / spacing))))
        normals = np.linalg.svd(facets[:, 1:] - facets[:, :1])[2][:, -1]
        return facets.mean(axis=1), normals

    def cell_count(self, site: Site, size: float) -> float:
        return len(self.mesh.cells) * self._parts(size) ** self.dim

    def triangulate(self, site: Site, size: float) -> Triangulation:
        return self.mesh if self._parts(size) == 1 else self.mesh.refined(self._parts(size))

    def _parts(self, size: float) -> int:
        return max(1, ceil(self._size / size - 1e-9))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh, self.slack)


def simplices(cells: Ints, dim: int) -> Ints:
    """Triangles or tetrahedra from cells whose corners are in DOLFINx's order."""
    if cells.shape[1] == dim + 1:
        return cells
    if dim == 2 and cells.shape[1] == 4:
        return cells[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)
    raise InputError("The mesh has hexahedra, prisms or lines. Give triangles or tetrahedra.")


def _outer_facets(mesh: Triangulation) -> Floats:
    """Their corners: (facets, corner, axis)."""
    cells, opposite = np.nonzero(np.bincount(mesh.facets.ravel())[mesh.facets] == 1)
    corners = (opposite[:, None] + np.arange(1, mesh.dim + 1)) % (mesh.dim + 1)
    return mesh.points[mesh.cells[cells[:, None], corners]]


def _usable(mesh: Triangulation) -> Triangulation:
    dim, used = mesh.cells.shape[1] - 1, mesh.points[mesh.cells.ravel()]
    if np.any(np.ptp(used[:, dim:], axis=0) > 1e-9 * np.ptp(used, axis=0).max()):
        raise InputError(
            "The mesh is a surface in space. Give a plane mesh with one z, or the volume inside it."
        )
    mesh = Triangulation(np.ascontiguousarray(mesh.points[:, :dim]), mesh.cells, mesh.tags)
    flat = ~(np.abs(mesh.signed_volumes) > 1e-12 * mesh.edge_lengths.max(axis=1) ** dim)
    if flat.any():
        raise InputError(
            f"Cell {flat.argmax()} of the mesh has no volume ({flat.sum()} in all). Mesh it again."
        )
    if np.bincount(mesh.facets.ravel()).max() > 2:
        raise InputError(
            "Cells of the mesh overlap or repeat. Remove the copies, or mesh it again."
        )
    return mesh.separated()
