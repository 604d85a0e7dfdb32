"""Rules that integrate a basis over regions, exactly."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import basix
import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Meshed
from fem_fit.spaces.basis import Basis
from fem_fit.spaces.clipping import Rings, overlaps
from fem_fit.spaces.curved import SphereBasis
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, chunks


@dataclass(frozen=True)
class Rule:
    """Points in this rank's cells, with their weights and the region that each counts for."""

    regions: Ints
    cells: Ints
    points: Floats
    weights: Floats


def rules(basis: Basis, regions: np.ndarray, extra_degree: int = 0) -> Iterator[Rule]:
    """Over polygons, or over the cells with these tags. Exact for the basis times a polynomial."""
    if regions.dtype == object:
        yield from over_rings(basis, Rings.of(regions), extra_degree)
        return
    if not isinstance(basis, SimplexBasis) or basis.triangulation.tags is None:
        raise InputError("Regions in 3D are tagged cells of a mesh. Use space=Lagrange() on it.")
    assert isinstance(basis.domain, Meshed)
    tags = basis.triangulation.tags[basis.originals]
    cell, region = np.nonzero(basis.domain.marks.belong(tags, regions))
    for rule in on_simplices(region, cell, basis.cell_corners()[cell], basis.degree + extra_degree):
        yield Rule(rule.regions, rule.cells, rule.points, np.abs(rule.weights))


def over_rings(basis: Basis, rings: Rings, extra_degree: int = 0) -> Iterator[Rule]:
    if isinstance(basis, SphereBasis):
        yield from _over_tiles(basis, rings)
        return
    degree = basis.degree * (1 if isinstance(basis, SimplexBasis) else 2) + extra_degree
    for region, cell, triangles in overlaps(rings, basis.cell_corners()):
        yield from on_simplices(region, cell, triangles, degree)


def _over_tiles(basis: SphereBasis, rings: Rings) -> Iterator[Rule]:
    """The cells are curved in the plane, so this is exact only for constants. It is the same rule
    for every integral, and a total therefore comes back exactly.
    """
    for region, tile, triangles in overlaps(rings, basis.tiles):
        for rule in on_simplices(region, tile, triangles, 4):
            ranks, cells = basis.find(rule.points)
            mine = np.flatnonzero(ranks == basis.comm.rank)
            mine = mine[np.lexsort((rule.regions[mine], cells[mine]))]
            if len(mine):
                yield Rule(rule.regions[mine], cells[mine], rule.points[mine], rule.weights[mine])


def on_simplices(regions: Ints, cells: Ints, corners: Floats, degree: int) -> Iterator[Rule]:
    """Gauss rules with the sign of each simplex's orientation."""
    dim = corners.shape[2]
    kind = basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron
    nodes, weights = basix.make_quadrature(kind, degree)
    weights = weights / weights.sum() / factorial(dim)
    for part in chunks(len(corners), 4 * len(weights)):
        spans = corners[part, 1:] - corners[part, :1]
        yield Rule(
            regions[part].repeat(len(weights)),
            cells[part].repeat(len(weights)),
            (corners[part, :1] + nodes @ spans).reshape(-1, dim),
            np.outer(np.linalg.det(spans), weights).ravel(),
        )
