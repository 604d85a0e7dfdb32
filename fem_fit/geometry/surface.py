"""Triangulated surfaces in space."""

from functools import cached_property
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from fem_fit.errors import InputError, warn
from fem_fit.geometry.domain import Domain, MeshingContext
from fem_fit.geometry.meshed import Marks, Meshed
from fem_fit.geometry.triangulation import Triangulation, inverses
from fem_fit.support.arrays import Floats, Ints, Mask, chunks, distinct_rows

REACH = (0.02, 0.05)  # of the extent: at least and at most, how far off a point may be
FINE = 10_000  # triangles, from which a mesh is used as it is
BALLS = 200_000  # that may be added to cover thin triangles


class Surface(Domain):
    """Closed or with edges. A point within `reach` of it stands for the nearest point on it.

    Nothing depends on the triangles' orientation, so flipped normals do no harm.
    """

    is_curved, shears = True, 0

    def __init__(self, mesh: Triangulation) -> None:
        self.mesh, extent = mesh, float(np.ptp(mesh.points, axis=0).max())
        self._size = float(np.quantile(mesh.edge_lengths.mean(axis=1), 0.9))
        # A coarse mesh cuts more off the curved shape that it stands for.
        self.reach = float(np.clip(self._size / 4, *extent * np.array(REACH)))
        self.lower = mesh.points.min(axis=0) - self.reach
        self.upper = mesh.points.max(axis=0) + self.reach
        self.own_size = self._size if len(mesh.cells) >= FINE else None

    def __repr__(self) -> str:
        return f"<Surface of {len(self.mesh.cells)} triangles, with a reach of {self.reach:.3g}>"

    @property
    def measure(self) -> float:
        return float(self.mesh.signed_volumes.sum())

    @property
    def vertices(self) -> Floats:
        return self.mesh.points

    def contains(self, points: Floats) -> Mask:
        inside = self.in_bounds(points)
        inside[inside] = self._locator.search(points[inside], self.reach)[1] <= self.reach
        return inside

    def meets(self, axes: list[Floats]) -> Mask:
        raise InputError("A grid cannot follow a surface. Use space=Lagrange().")

    def cell_count(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> float:
        return len(self.mesh.cells) * self._parts(size) ** 2

    def triangulate(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> Triangulation:
        return self.mesh if self._parts(size) == 1 else self.mesh.refined(self._parts(size))

    def locator(self, mesh: Triangulation) -> "NearestLocator":
        return self._locator if mesh is self.mesh else NearestLocator(mesh)

    def _parts(self, size: float) -> int:
        return max(1, ceil(self._size / size - 1e-9))

    @cached_property
    def _locator(self) -> "NearestLocator":
        return NearestLocator(self.mesh)


class NearestLocator:
    """The nearest triangle. DOLFINx's search for it takes twenty times as long.

    Balls cover the triangles, and those of like size share a tree of centres, so that a few large
    ones do not widen every search. Nothing in a ball is nearer than its centre less its radius,
    which says when to stop.
    """

    def __init__(self, mesh: Triangulation) -> None:
        self._corners = mesh.points[mesh.cells]
        self._cells, centres, self._radii = _balls(mesh)
        sizes = np.log2(self._radii.max() / self._radii).astype(int)
        classes = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
        self._all, self._classes = KDTree(centres), [(c, KDTree(centres[c])) for c in classes]

    def nearest(self, points: Floats) -> Ints:
        return self.search(points, np.inf)[0]

    def search(self, points: Floats, reach: float) -> tuple[Ints, Floats]:
        """The cells and the distances to them. Those beyond `reach` may not be the least."""
        found, best = np.empty(len(points), np.int64), np.empty(len(points))
        for part in chunks(len(points), 256):
            found[part], best[part] = self._search(points[part], reach)
        return found, best

    def _search(self, points: Floats, reach: float) -> tuple[Ints, Floats]:
        found = self._cells[self._all.query(points)[1]]
        best = self._distances(found, points)
        for balls, tree in self._classes:
            left, done, radius = np.arange(len(points)), 0, self._radii[balls].max()
            while len(left := left[best[left] > 1e-12 * radius]) and done < tree.n:
                ranks = np.arange(done, min(4 * done + 4, tree.n)) + 1
                apart, near = tree.query(points[left], ranks)
                for column, some in zip(apart.T, balls[near.T], strict=True):
                    candidates = self._cells[some]
                    may = column - self._radii[some] < np.minimum(best[left], reach)
                    may &= (candidates != found[left]) & (best[left] > 1e-12 * radius)
                    rows, candidates = left[may], candidates[may]
                    distances = self._distances(candidates, points[rows])
                    nearer = distances < best[rows]
                    found[rows[nearer]], best[rows[nearer]] = candidates[nearer], distances[nearer]
                left, done = left[apart[:, -1] - radius < np.minimum(best[left], reach)], ranks[-1]
        return found, best

    def _distances(self, cells: Ints, points: Floats) -> Floats:
        return np.linalg.norm(closest(self._corners[cells], points) - points, axis=1)


def _balls(mesh: Triangulation) -> tuple[Ints, Floats, Floats]:
    """The triangle, the centre and the radius of each. A thin triangle gets a row of them along
    its longest edge, as one ball would reach over hundreds of its neighbours.
    """
    corners, lengths = mesh.points[mesh.cells], mesh.edge_lengths.max(axis=1)
    heights = 2 * mesh.signed_volumes / lengths
    more = lengths // (4 * heights)
    counts = 1 + (more * min(1, BALLS / max(more.sum(), 1))).astype(int)
    cells = np.arange(len(counts)).repeat(counts)
    centres = mesh.centroids[cells]
    radii = np.linalg.norm(corners - mesh.centroids[:, None], axis=2).max(axis=1)[cells]

    # A triangle lies within the rectangle on its longest edge, which is cut into equal parts.
    rows = np.flatnonzero(counts[cells] > 1)
    thin = cells[rows]
    order = np.array([[0, 1, 2], [0, 2, 1], [1, 2, 0]])[mesh.edge_lengths[thin].argmax(axis=1)]
    start, end, apex = corners[thin, order.T]
    along, rise = end - start, apex - start
    rise -= along * (np.sum(rise * along, axis=1) / lengths[thin] ** 2)[:, None]
    shares = (rows - np.searchsorted(cells, thin) + 0.5) / counts[thin]
    centres[rows] = start + shares[:, None] * along + rise / 2
    radii[rows] = np.hypot(lengths / counts, heights)[thin] / 2
    return cells, centres, radii


def closest(corners: Floats, points: Floats) -> Floats:
    """The point of each triangle (n, 3, 3) that is nearest to its own one of the `points`."""
    spans = corners[:, 1:] - corners[:, :1]
    local = (points[:, None] - corners[:, :1]) @ inverses(spans)
    within = (local.min(axis=2) >= 0) & (local.sum(axis=2) <= 1)
    sides = np.roll(corners, 1, axis=1) - corners
    shares = np.sum((points[:, None] - corners) * sides, axis=2) / np.sum(sides**2, axis=2)
    feet = corners + np.clip(shares, 0, 1)[:, :, None] * sides
    best = np.linalg.norm(feet - points[:, None], axis=2).argmin(axis=1)
    return np.where(within, (corners[:, :1] + local @ spans)[:, 0], feet[range(len(best)), best])


def domain_of(mesh: Triangulation, refinable: bool = False, marks: Marks | None = None) -> Domain:
    """A surface if the triangles leave one plane of constant z; else a plane or solid mesh."""
    used = mesh.points[mesh.cells.ravel()]
    if not np.isfinite(used).all():
        raise InputError("The mesh has coordinates that are not finite. Remove those points.")
    sides = np.ptp(used, axis=0)
    if mesh.is_surface and sides[2] > 1e-9 * sides.max():
        return Surface(_repaired(mesh, used, sides.max()))
    return Meshed(mesh, refinable, marks)


def _repaired(mesh: Triangulation, corners: Floats, extent: float) -> Triangulation:
    """With points that coincide welded, and without the triangles that collapse or repeat."""
    places = np.round((corners - corners.min(axis=0)) / extent * 1e9).astype(np.int64)
    first, numbers = distinct_rows(places)
    points, cells = corners[first], numbers.reshape(-1, 3)
    rows = np.sort(distinct_rows(np.sort(cells, axis=1))[0])
    rows = rows[np.diff(np.sort(cells[rows], axis=1)).all(axis=1)]
    if dropped := len(cells) - len(rows):
        warn(f"Dropped {dropped} triangles of the surface: they repeat others, or a corner.")
    mesh = Triangulation(points, cells[rows])
    flat = mesh.signed_volumes <= 1e-10 * mesh.edge_lengths.max(axis=1) ** 2
    if flat.any() or not len(rows):
        raise InputError(
            f"The surface has degenerate triangles, whose corners lie on one line: {flat.sum()} "
            f"in all, from number {np.r_[rows[flat], 0][0]}. Mesh it again."
        )
    if (crowded := np.bincount(mesh.facets.ravel())[mesh.facets] > 2).any():
        cell, corner = np.argwhere(crowded)[0]
        at = points[np.delete(mesh.cells[cell], corner)].mean(axis=0)
        raise InputError(
            "The surface is not a manifold: three or more triangles share the edge at "
            f"({', '.join(f'{x:.6g}' for x in at)}). Remove the fins and inner walls, or fit each "
            "sheet on its own."
        )
    return mesh.unpinched()
