"""Smaller cells where regions are small, or where they are asked for."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import shapely
from dolfinx import mesh
from scipy.spatial import KDTree

from fem_fit.geometry.locator import Locator
from fem_fit.geometry.triangulation import Triangulation, inverses
from fem_fit.support.arrays import Floats, Ints

ACROSS = 3.0  # cells across each region, at least
SMALLEST = 1e-6  # of the mesh's extent


def widths(regions: np.ndarray) -> Floats:
    """The size that each polygon asks cells to resolve. A sliver is not resolved across."""
    parts, owners = shapely.get_parts(regions, return_index=True)
    corners, lengths = shapely.bounds(parts), np.zeros(len(regions))
    np.maximum.at(lengths, owners, np.hypot(*(corners[:, 2:] - corners[:, :2]).T))
    return np.maximum(np.sqrt(shapely.area(regions)), lengths / 8)


def refined_at(coarse: Triangulation, points: Floats, frame: Floats | None) -> Triangulation:
    """With every edge halved in the cells that hold `points`, and what their neighbours need.

    DOLFINx keeps the cells well shaped by cutting longest edges, measured here in the `frame`.
    """
    dim, turn = coarse.dim, np.eye(coarse.points.shape[1]) if frame is None else frame.T
    origin = coarse.points.min(axis=0)
    turn = turn / np.ptp((coarse.points - origin) @ turn, axis=0).max()
    # Rounded, so that ties between edges do not turn on the origin or the units.
    unit = Triangulation(((coarse.points - origin) @ turn).round(10), coarse.cells)
    at = (points - origin) @ turn
    # On a surface the points must be the centroids of those cells.
    marked = (
        KDTree(unit.centroids).query(at)[1] if unit.is_surface else Locator(unit, 1e-10).find(at)
    )
    serial = unit.to_dolfinx(MPI.COMM_SELF)
    origins = np.array(serial.topology.original_cell_index)
    serial.topology.create_connectivity(dim, 1)
    edges = serial.topology.connectivity(dim, 1).array.reshape(len(origins), -1)
    fine, parents = _split(serial, edges[np.isin(origins, marked)])
    cells, parents = np.array(fine.geometry.dofmaps[0]), origins[parents]

    # Each new point is a corner of its parent or halfway between two, which undoes the rounding.
    parent = np.empty(len(fine.geometry.x), int)
    parent[cells] = parents[:, None]
    offsets = fine.geometry.x[:, : len(turn)] - unit.points[unit.cells[parent, 0]]
    shares = np.round(2 * inverses(unit.spans())[parent].mT @ offsets[:, :, None]) / 2
    shares = np.concatenate([1 - shares.sum(axis=1, keepdims=True), shares], axis=1)
    nodes = np.sum(shares * coarse.points[coarse.cells[parent]], axis=1)
    return Triangulation(nodes, cells, None if coarse.tags is None else coarse.tags[parents])


def refined_for(
    triangulation: Triangulation, regions: np.ndarray, frame: Floats | None = None
) -> Triangulation:
    """Bisect the triangles that meet a region until they are small beside it."""
    if frame is not None:
        turned = shapely.transform(regions, lambda x: x @ frame.T)
        return refined_for(triangulation.in_frame(frame), turned).in_frame(np.linalg.inv(frame))
    extent = np.ptp(triangulation.points, axis=0).max()
    wanted = np.maximum(widths(regions) / ACROSS, SMALLEST * extent)
    shapely.prepare(regions)
    serial = triangulation.to_dolfinx(MPI.COMM_SELF)
    origins = np.array(serial.topology.original_cell_index)
    suspects = np.arange(len(origins))
    while True:
        current = Triangulation(
            serial.geometry.x[:, :2].copy(), np.array(serial.geometry.dofmaps[0])
        )
        corners = current.points[current.cells[suspects]]
        triangles = shapely.polygons(corners)
        sizes = np.sqrt(2 * shapely.area(triangles)) * (1 - 1e-6)
        small = np.flatnonzero(wanted < sizes.max())
        cell, region = shapely.STRtree(regions[small]).query(triangles)
        region, cell = (
            which[sizes[cell] > wanted[small[region]]] for which in (small[region], cell)
        )
        coarse = suspects[np.unique(cell[shapely.intersects(regions[region], triangles[cell])])]
        if not len(coarse):
            break
        serial, parents = _bisected(serial, coarse)
        origins, suspects = origins[parents], np.flatnonzero(np.isin(parents, coarse))
    if len(origins) == len(triangulation.cells):
        return triangulation
    return replace(
        current, tags=None if triangulation.tags is None else triangulation.tags[origins]
    )


def _bisected(serial: mesh.Mesh, cells: Ints) -> tuple[mesh.Mesh, Ints]:
    """With the longest edge of `cells` halved, and the parent of each new cell."""
    serial.topology.create_connectivity(2, 1)
    corners = serial.geometry.x[serial.geometry.dofmaps[0][cells]]
    opposite = np.linalg.norm(corners[:, [1, 0, 0]] - corners[:, [2, 2, 1]], axis=2)
    edges = serial.topology.connectivity(2, 1).array.reshape(-1, 3)[cells, opposite.argmax(axis=1)]
    return _split(serial, edges)


def _split(serial: mesh.Mesh, edges: Ints) -> tuple[mesh.Mesh, Ints]:
    fine, parents, _ = mesh.refine(
        serial, np.unique(edges), option=mesh.RefinementOption.parent_cell
    )
    return fine, parents[fine.topology.original_cell_index]
