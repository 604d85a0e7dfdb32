"""Integrals of a fitted field over regions."""

from collections.abc import Callable, Iterable

import numpy as np
import shapely

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Outline
from fem_fit.observations.ancillary import Ancillary
from fem_fit.observations.regions import Regions
from fem_fit.spaces import ElementField, Field
from fem_fit.spaces.clipping import Rings, overlaps
from fem_fit.spaces.quadrature import Rule, on_simplices, rules
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import together, total

# From points of the plane and the field's values there, what is to be integrated.
type Response = Callable[[Floats, Floats], Floats]

RESPONSE_DEGREE = 8  # more than the basis needs, as a response is no polynomial


def integrate(
    field: Field,
    regions: Regions,
    response: Response | None = None,
    ancillary: Ancillary | None = None,
) -> Floats:
    """(regions, components), over their parts in the domain. All ranks pass the same regions, in
    the plane. Collective.
    """
    if not isinstance(field, ElementField):
        raise InputError("A Meshless fit has no integrals. Fit with finite elements instead.")
    basis, domain = field.basis, field.basis.domain
    if domain.chart.turns:
        raise InputError("East and north turn within a region. Project the data to integrate.")
    shapes = regions.within(domain).shapes
    if ancillary:  # a fit to totals has a mesh that covers its domain, on a map that keeps areas
        steps = ancillary.over_rings(basis, Rings.of(shapes))
        return total(basis.comm, summed(field, steps, len(shapes)))
    degree = RESPONSE_DEGREE if response else 2 * domain.chart.projects
    with together(basis.comm):
        sums = summed(field, rules(basis, shapes, degree), len(shapes), response)
    result = total(basis.comm, sums)
    slivers = isinstance(domain, Outline) and not (domain.is_covered or domain.is_curved)
    if isinstance(basis, SimplexBasis) and slivers:
        result += _off_the_mesh(field, basis, shapes, response)
    return result


def summed(
    field: ElementField, all_rules: Iterable[Rule], count: int, response: Response | None = None
) -> Floats:
    """This rank's part of the integrals: (regions, components)."""
    sums = np.zeros((count, field.layout.components * field.draws))
    for rule in all_rules:
        values = field.layout.combine(
            field.in_cells(rule.cells, rule.points, field.layout.depth), 0
        )
        sums += _by_region(field, rule, values, count, response)
    return sums


def _by_region(
    field: ElementField, rule: Rule, values: Floats, count: int, response: Response | None
) -> Floats:
    values = response(rule.points, values) if response else values
    weights = rule.weights * field.basis.domain.chart.true_area(rule.points)
    return np.column_stack(
        [
            np.bincount(rule.regions, weights * v, count)
            for v in np.concatenate(values.transpose(1, 2, 0))
        ]
    )


def _off_the_mesh(
    field: ElementField, basis: SimplexBasis, shapes: np.ndarray, response: Response | None
) -> Floats:
    """Over the slivers of the outline that its simplified mesh leaves out."""
    mesh, box = basis.triangulation, np.array([basis.domain.lower, basis.domain.upper])
    if breaks := basis.domain.breaks:  # the cells on the two sides of a fault do not match
        meshed = shapely.make_valid(breaks.in_plane(breaks.area))
    else:
        triangles = shapely.polygons(mesh.points[mesh.cells])
        meshed = shapely.make_valid(shapely.coverage_union_all(triangles))
    shapely.prepare(meshed)
    rest = np.where(shapely.covers(meshed, shapes), shapely.Polygon(), shapes)
    rest = Regions(shapely.difference(rest, meshed), shapes).repaired().shapes
    # A grid cuts the slivers into short triangles.
    steps = np.clip(np.ceil(np.ptp(box, axis=0) / basis.cell_size), 1, 200).astype(int)
    grid = Box(*box).divided(steps)
    sums = np.zeros((len(shapes), field.layout.components * field.draws))
    for region, cell, triangles in overlaps(Rings.of(rest), grid.points[grid.cells]):
        for rule in on_simplices(region, cell, triangles, basis.degree):
            sums += _by_region(
                field, rule, field(rule.points, 0, rule.points), len(shapes), response
            )
    return sums
