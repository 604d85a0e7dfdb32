"""Triangles on the unit sphere, which may follow a coast.

The convex hull of points on a sphere is their Delaunay triangulation. So no map is needed, and the
mesh has neither a seam nor a pole.
"""

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, KDTree

from fem_fit.errors import InputError
from fem_fit.geometry.sphere import Sphere, unit
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows

TOLERANCE = 0.2  # degrees, by which the mesh's edge may leave the coast
ROUNDS = 16  # of halving the stretches of coast that are no edges of the mesh yet


def lattice(count: int) -> Floats:
    """Fibonacci's: any number of evenly spread points."""
    steps = np.arange(count) + 0.5
    z, lon = 1 - 2 * steps / count, np.pi * (1 + np.sqrt(5)) * steps
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(lon), np.sqrt(1 - z**2) * np.sin(lon), z])


def delaunay(points: Floats) -> Triangulation:
    """With every triangle anticlockwise from outside."""
    cells = ConvexHull(points).simplices.astype(np.int64)
    inward = np.linalg.det(points[cells])[:, None] < 0
    return Triangulation(points, np.where(inward, cells[:, ::-1], cells))


def shores_of(polygon: shapely.Geometry, radius: float) -> np.ndarray:
    """The lines of its edge in a `Sphere`'s plane, less the poles and where the seam is open."""
    points, rings = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(polygon)), return_index=True
    )
    ends = np.stack([points[:-1], points[1:]], axis=1)[rings[:-1] == rings[1:]]
    limits = radius * np.array([np.pi, 1])
    low, high = ((sign * ends > (1 - 1e-12) * limits).all(axis=1) for sign in (-1, 1))
    west, east = (
        shapely.union_all(shapely.linestrings(ends[side[:, 0]] * [0, 1] + [limits[0], 0]))
        for side in (low, high)
    )
    walls = shapely.get_parts(shapely.symmetric_difference(west, east))
    lines = [
        *shapely.linestrings(ends[~(low | high).any(axis=1)]),
        *walls[~shapely.is_empty(walls)],
    ]
    return shapely.get_parts(shapely.line_merge(shapely.MultiLineString(lines)))


def mesh_within(
    area: shapely.Geometry, shores: np.ndarray, count: int, chart: Sphere
) -> Triangulation:
    """Of `area`, which has these `shores`, as fine as `count` points make a sphere."""
    size = np.sqrt(4 * np.pi / (0.866 * count))
    degrees = _simplified(shores, np.degrees(size), chart)
    for _ in range(ROUNDS):
        ends = chart.axes(chart.to_plane(degrees.reshape(-1, 2)))[:, 2]
        coast, edges = _welded(ends)
        real = edges[:, 0] != edges[:, 1]
        degrees, edges = degrees[real], edges[real]
        mesh = delaunay(np.vstack([coast, _offshore(coast, edges, count, size)]))
        sides = _keys(mesh.cells[:, [[1, 2], [0, 2], [0, 1]]])
        if not (missing := ~np.isin(_keys(edges), sides)).any():
            return _flooded(mesh, ~np.isin(sides, _keys(edges)), chart, area)
        first, last = degrees[missing].transpose(1, 0, 2)
        halves = np.stack([first, middle := (first + last) / 2, middle, last], axis=1)
        degrees = np.concatenate([degrees[~missing], halves.reshape(-1, 2, 2)])
    raise InputError(
        f"The coast near {middle[0].round(2).tolist()} is too narrow to mesh on the globe. Widen "
        "it or close it, for example with Shapely's buffer."
    )


def _simplified(shores: np.ndarray, size: float, chart: Sphere) -> Floats:
    """Stretches of coast (n, 2, 2) in degrees. They keep their order and do not cross."""
    lines = shapely.transform(shapely.multilinestrings(shores), chart.to_user)
    lines = shapely.segmentize(shapely.simplify(lines, min(TOLERANCE, size / 4)), min(size, 5))
    points, owners = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    # Right beside a pole, a step in longitude is too short to be an edge.
    polar = np.abs(points[:, 1]) > 90 - TOLERANCE / 2
    points[polar, 1] = 90 * np.sign(points[polar, 1])
    return np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]]


def _welded(ends: Floats) -> tuple[Floats, Ints]:
    """Each point once, and the pairs of them. A coast meets itself at the seam and the poles."""
    pairs = KDTree(ends).query_pairs(1e-6, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (len(ends),) * 2)
    first, numbers = distinct_rows(connected_components(links, directed=False)[1][:, None])
    return ends[first], numbers.reshape(-1, 2)


def _offshore(coast: Floats, edges: Ints, count: int, size: float) -> Floats:
    """Points that keep clear of the coast, from ever finer lattices where its edges are short."""
    lengths = np.linalg.norm(coast[edges[:, 0]] - coast[edges[:, 1]], axis=1)
    taken = np.vstack([coast, unit(coast[edges].mean(axis=1))])
    found = []
    for level in (2, 1, 0):
        points, step = lattice(count * 4**level), size / 2**level
        if level:
            short = KDTree(coast[edges[lengths < step / 2, 0]])
            points = points[np.isfinite(short.query(points, distance_upper_bound=1.5 * step)[0])]
        found.append(
            points[np.isinf(KDTree(taken).query(points, distance_upper_bound=0.6 * step)[0])]
        )
        taken = np.vstack([taken, found[-1]])
    return np.concatenate(found)


def _keys(edges: Ints) -> Ints:
    return edges.min(axis=-1) * 2**31 + edges.max(axis=-1)


def _flooded(
    mesh: Triangulation, is_open: Mask, chart: Sphere, area: shapely.Geometry
) -> Triangulation:
    """Cells that open sides connect are all wet or all dry, whichever most of their area is."""
    arrays = np.ones(is_open.sum()), (np.nonzero(is_open)[0], mesh.facets[is_open])
    incidence = sparse.csr_array(arrays, (len(mesh.cells), mesh.facets.max() + 1))
    pieces = connected_components(incidence @ incidence.T, directed=False)[1]
    shapely.prepare(area)
    inside = shapely.intersects_xy(area, chart.from_space(mesh.centroids))
    votes = np.where(inside, 1, -1) * mesh.signed_volumes
    wet = np.bincount(pieces, votes)[pieces] > 0
    if not wet.any():
        raise InputError("The outline is too thin to mesh. Check its coordinates and units.")
    return Triangulation(mesh.points, mesh.cells[wet]).unpinched()
