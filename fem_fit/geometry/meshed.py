"""Domains that come as a mesh."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_fit.errors import InputError
from fem_fit.geometry.chart import Chart
from fem_fit.geometry.domain import Domain, MeshingContext
from fem_fit.geometry.edge import Edge
from fem_fit.geometry.locator import Locator
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, Mask, chunks


@dataclass(frozen=True)
class Marks:
    """The labels that come with a mesh, beside the tags of its cells."""

    facets: Floats = field(default_factory=lambda: np.empty((0, 2, 2)))  # (facet, corner, axis)
    tags: Ints = field(default_factory=lambda: np.empty(0, int))  # of those facets
    names: dict[tuple[int, str], int] = field(default_factory=dict)  # by dimension and name
    # A cell has one tag. If it is in several groups, its tag is a key here and stands for them all.
    overlaps: dict[int, tuple[int, ...]] = field(default_factory=dict)

    def belong(self, tags: Ints, groups: Ints) -> Mask:
        """Whether cells with these tags are in each of the groups: (cells, groups)."""
        result = tags[:, None] == groups
        for tag, own in self.overlaps.items():
            result[tags == tag] = np.isin(groups, own)
        return result


class Meshed(Domain):
    """The cells of a user's mesh. It is used as it is, or subdivided to reach a smaller size.

    With `refinable`, the mesh only gives the shape, and the data choose the subdivision.
    """

    def __init__(
        self, mesh: Triangulation, refinable: bool = False, marks: Marks | None = None
    ) -> None:
        self.mesh, self.marks = _usable(mesh), marks or Marks()
        self.lower, self.upper = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)
        self._size = _size_of(self.mesh)
        self.own_size = None if refinable else self._size

    def __repr__(self) -> str:
        return f"<Mesh of {len(self.mesh.cells)} cells in {self.dim}D>"

    @property
    def measure(self) -> float:
        return float(np.abs(self.mesh.signed_volumes).sum())

    def contains(self, points: Floats) -> Mask:
        inside = self.in_bounds(points)
        inside[inside] = self._locator.find(points[inside]) >= 0
        if self.is_rounded:
            others = ~inside & np.isfinite(points).all(axis=1)
            for part in chunks(len(found := np.flatnonzero(others)), 500):
                inside[found[part]] = self.edge.reaches(points[found[part]])
        return inside

    @cached_property
    def edge(self) -> Edge:
        return Edge(self.mesh)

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
        return list(self.mesh.points[self.mesh.outer_facets()[0]]) if self.dim == 2 else []

    @cached_property
    def polygon(self) -> shapely.Geometry:
        return self.area_of(None)

    def members(self, groups: Ints) -> Mask:
        """Which cells are in each of the groups: (cells, groups)."""
        assert self.mesh.tags is not None
        return self.marks.belong(self.mesh.tags, groups)

    def area_of(self, tag: int | None) -> shapely.Geometry:
        """The triangles of this group, or all, as one shape. In 3D, the plan of the whole."""
        if self.dim == 3:
            return shapely.multipoints(self.mesh.points[:, :2]).convex_hull
        own = slice(None) if tag is None else self.members(np.array([tag]))[:, 0]
        triangles = shapely.polygons(self.mesh.points[self.mesh.cells[own]])
        return shapely.make_valid(shapely.coverage_union_all(triangles))

    def projected(self, chart: Chart) -> Self:
        """From the user's coordinates to the plane of `chart`."""
        facets = self.marks.facets[:, :, : self.dim]
        facets = chart.to_plane(facets.reshape(-1, facets.shape[2])).reshape(facets.shape)
        mesh = replace(self.mesh, points=chart.to_plane(self.mesh.points))
        return type(self)(mesh, self.own_size is None, replace(self.marks, facets=facets))

    def tag(self, name: int | str, dim: int) -> int:
        """The number of a group of cells or of facets, if the mesh has it."""
        tags = self.mesh.tags if dim == self.dim else self.marks.tags
        overlaps = self.marks.overlaps if dim == self.dim else {}
        used = set([] if tags is None else tags.tolist())
        known: list = sorted({group for t in used for group in overlaps.get(t, [t])} - {0})
        number = self.marks.names.get((dim, name)) if isinstance(name, str) else int(name)
        if number is None or number not in known:
            known += [word for at, word in self.marks.names if at == dim]
            kind = "cells" if dim == self.dim else "facets"
            raise InputError(
                f"The mesh has no {kind} tagged {name!r}; their tags are {known}. Use one of "
                "those, add a physical group, or pass domain=(mesh, tags)."
            )
        return number

    def on_facets(self, points: Floats, tag: int) -> Mask:
        """Which of these points of the edge lie on a facet with this tag."""
        corners = self.marks.facets[self.marks.tags == tag][:, :, : self.dim]
        return np.isin(np.arange(len(points)), points_on(corners, points, 10 * self.slack)[0])

    def cell_count(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> float:
        return len(self.mesh.cells) * self._parts(size, frame) ** self.dim

    def triangulate(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> Triangulation:
        parts = self._parts(size, frame)
        return self.mesh if parts == 1 else self.mesh.refined(parts)

    @property
    def vertices(self) -> Floats:
        return self.mesh.points

    def _parts(self, size: float, frame: Floats | None = None) -> int:
        own = self._size if frame is None else _size_of(self.mesh.in_frame(frame))
        return max(1, ceil(own / size - 1e-9))

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self.mesh, self.slack)


def points_on(corners: Floats, points: Floats, slack: float) -> tuple[Ints, Ints]:
    """The pairs of a point and a facet, given by its corners, that it lies on."""
    spans, middles = corners[:, 1:] - corners[:, :1], corners.mean(axis=1)
    reach = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
    near = KDTree(points).query_ball_point(middles, 1.001 * reach)
    facet = np.repeat(np.arange(len(near)), [*map(len, near)])
    point = np.concatenate(near).astype(int)
    offsets = (points[point] - corners[facet, 0])[:, None]
    local = offsets @ np.linalg.pinv(spans)[facet]
    on = np.abs(offsets - local @ spans[facet]).max(axis=(1, 2)) <= slack
    on &= (local.min(axis=(1, 2)) > -1e-9) & (local.sum(axis=(1, 2)) < 1 + 1e-9)
    return point[on], facet[on]


def simplices(cells: Ints, dim: int) -> Ints:
    """Triangles or tetrahedra from cells whose corners are in DOLFINx's order."""
    if cells.shape[1] == dim + 1:
        return cells
    if dim == 2 and cells.shape[1] == 4:
        return cells[:, [[0, 1, 3], [0, 3, 2]]].reshape(-1, 3)
    raise InputError("The mesh has hexahedra, prisms or lines. Give triangles or tetrahedra.")


def _size_of(mesh: Triangulation) -> float:
    return float(np.quantile(mesh.edge_lengths.mean(axis=1), 0.9))


def _usable(mesh: Triangulation) -> Triangulation:
    dim = mesh.dim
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
