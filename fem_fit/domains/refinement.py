"""Smaller cells where regions are small."""

from mpi4py import MPI

import numpy as np
import shapely
from dolfinx import mesh

from fem_fit.arrays import Floats
from fem_fit.domains.triangulation import Triangulation

ACROSS = 3.0  # cells across each region, at least
SMALLEST = 1e-6  # of the mesh's extent


def widths(regions: np.ndarray) -> Floats:
    """The size that each polygon asks cells to resolve. A sliver is not resolved across."""
    parts, owners = shapely.get_parts(regions, return_index=True)
    corners, lengths = shapely.bounds(parts), np.zeros(len(regions))
    np.maximum.at(lengths, owners, np.hypot(*(corners[:, 2:] - corners[:, :2]).T))
    return np.maximum(np.sqrt(shapely.area(regions)), lengths / 8)


def refined_for(triangulation: Triangulation, regions: np.ndarray) -> Triangulation:
    """Bisect the triangles that meet a region until they are small beside it."""
    extent = np.ptp(triangulation.points, axis=0).max()
    wanted = np.maximum(widths(regions) / ACROSS, SMALLEST * extent)
    shapely.prepare(regions)
    current, suspects = triangulation, np.arange(len(triangulation.cells))
    while True:
        sizes = np.sqrt(2 * np.abs(current.signed_volumes[suspects])) * (1 - 1e-6)
        corners = current.points[current.cells[suspects]]
        tree = shapely.STRtree(triangles := shapely.polygons(corners))
        region, cell = tree.query(regions)
        region, cell = (which[sizes[cell] > wanted[region]] for which in (region, cell))
        coarse = suspects[np.unique(cell[shapely.intersects(regions[region], triangles[cell])])]
        if not len(coarse):
            return current
        current, parents = _bisected(current, coarse)
        suspects = np.flatnonzero(np.isin(parents, coarse))


def _bisected(old: Triangulation, cells: np.ndarray) -> tuple[Triangulation, np.ndarray]:
    """With the longest edge of `cells` halved, and the parent of each new cell."""
    serial = old.to_dolfinx(MPI.COMM_SELF)
    serial.topology.create_connectivity(2, 1)
    serial.topology.create_connectivity(1, 2)
    originals = np.array(serial.topology.original_cell_index)
    edges = serial.topology.connectivity(2, 1).array.reshape(-1, 3)[np.isin(originals, cells)]
    ends = serial.geometry.x[mesh.entities_to_geometry(serial, 1, edges.ravel())]
    longest = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).reshape(-1, 3).argmax(axis=1)
    marked = np.unique(edges[np.arange(len(edges)), longest])
    fine, parents, _ = mesh.refine(serial, marked, option=mesh.RefinementOption.parent_cell)
    parents = originals[parents[fine.topology.original_cell_index]]
    tags = None if old.tags is None else old.tags[parents]
    points, corners = fine.geometry.x[:, :2].copy(), np.array(fine.geometry.dofmaps[0])
    return Triangulation(points, corners, tags), parents
