"""Totals over the pixels of a grid, so that a raster of a density keeps its sum."""

import numpy as np

from fem_fit.io import grid_cells
from fem_fit.observations.ancillary import Ancillary
from fem_fit.observations.integration import summed
from fem_fit.spaces import ElementField
from fem_fit.spaces.clipping import Rings, overlaps
from fem_fit.spaces.quadrature import over_rings
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import total


def pixel_totals(
    field: ElementField, axes: list[Floats], ancillary: Ancillary | None
) -> tuple[Floats, Floats]:
    """The integral over the pixel about each node, NaN off the domain, and its area. Collective."""
    domain = field.basis.domain
    edges = [np.linspace(1.5 * a[0] - a[1] / 2, 1.5 * a[-1] - a[-2] / 2, len(a) + 1) for a in axes]
    if domain.chart.projects:
        edges[0] = np.minimum(edges[0], edges[0][0] + 360)
        edges[1] = np.clip(edges[1], -90, 90)
    nodes, pixels = grid_cells(edges)
    corners, rows = domain.chart.pieces(nodes[pixels])
    first, second = corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1]
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2
    sums, met = np.zeros(len(pixels)), np.zeros(len(pixels), bool)
    rules_over = ancillary.over_rings if ancillary else over_rings
    for _, pixel, triangles in overlaps(Rings.of(np.array([domain.polygon])), corners):
        met[rows[pixel]] = True
        rules = rules_over(field.basis, Rings.of_triangles(triangles, rows[pixel]))
        sums += summed(field, rules, len(pixels))[:, 0]
    return np.where(met, total(field.basis.comm, sums), np.nan), areas[: len(pixels)]
