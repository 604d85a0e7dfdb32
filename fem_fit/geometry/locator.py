"""Which simplex holds each point."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from scipy.spatial import KDTree

from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, chunks
from fem_fit.support.native import native

NEIGHBOURS = 24  # centroids among which the cell nearest to a stray point is sought


class Locator:
    """DOLFINx's tree of bounding boxes proposes cells, and distances to their facets decide.

    Each rank searches the whole mesh for its own points, so a point on an edge or a corner gets
    one cell, and the same one on any number of ranks.
    """

    def __init__(self, triangulation: Triangulation, slack: float) -> None:
        self._triangulation, self._slack = triangulation, slack
        serial = triangulation.to_dolfinx(MPI.COMM_SELF)
        self._tree = geometry.bb_tree(serial, triangulation.dim, padding=slack)
        self._original = np.array(serial.topology.original_cell_index)
        inverse = np.linalg.inv(triangulation.spans()).mT
        gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
        lengths = np.linalg.norm(gradients, axis=2)
        self._normals, self._heights = gradients / lengths[:, :, None], 1 / lengths[:, 0]
        self._origins = triangulation.points[triangulation.cells[:, 0]]

    def find(self, points: Floats) -> Ints:
        """The cell of each finite point, or -1 if it is further than the slack from all."""
        cells, dim = np.empty(len(points), np.int64), self._triangulation.dim
        for part in chunks(len(points), 4):
            padded = np.pad(points[part], ((0, 0), (0, 3 - dim)))
            boxes = geometry.compute_collisions_points(self._tree, padded)
            cells[part] = self._deepest(
                points[part], boxes.offsets, self._original[boxes.array], self._slack
            )
        return cells

    def nearest(self, points: Floats) -> Ints:
        """Like `find`, but a point outside the mesh gets the cell that it is least outside."""
        cells = self.find(points)
        if (stray := cells < 0).any():
            count = min(NEIGHBOURS, len(self._origins))
            near = self._centroids.query(points[stray], np.arange(count) + 1)[1]
            starts = count * np.arange(len(near) + 1, dtype=np.int32)
            cells[stray] = self._deepest(points[stray], starts, near.ravel(), np.inf)
        return cells

    @cached_property
    def _centroids(self) -> KDTree:
        return KDTree(self._triangulation.centroids)

    def _deepest(self, points: Floats, starts: Ints, candidates: Ints, reach: float) -> Ints:
        planes = self._origins, self._normals, self._heights
        return deepest(np.ascontiguousarray(points), np.array(starts), candidates, *planes, reach)


@native()
def deepest(
    points: Floats,
    starts: Ints,
    candidates: Ints,
    origins: Floats,
    normals: Floats,
    heights: Floats,
    reach: float,
) -> Ints:
    """The candidate whose nearest facet each point is furthest inside, if within `reach`."""
    result = np.full(len(points), -1, np.int64)
    for n in range(len(points)):
        best = -reach
        for cell in candidates[starts[n] : starts[n + 1]]:
            depth = np.inf
            for facet in range(normals.shape[1]):
                distance = heights[cell] if facet == 0 else 0.0
                for axis in range(points.shape[1]):
                    distance += normals[cell, facet, axis] * (points[n, axis] - origins[cell, axis])
                depth = min(depth, distance)
            if depth > best:
                best, result[n] = depth, cell
    return result
