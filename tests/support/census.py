"""Regions and totals that several tests share."""

import numpy as np
import shapely

# Dyn and Ferguson's example.
THREE = [shapely.box(0.5, 0.5, 1, 1), shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 0.5)]


def districts(count=12, seed=0):
    """Voronoi cells of the unit square, with the totals of one town on an empty plain."""
    sites, square = np.random.default_rng(seed).random((count, 2)), shapely.box(0, 0, 1, 1)
    cells = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(sites), extend_to=square)
    )
    cells = shapely.intersection(cells, square)
    centres = shapely.get_coordinates(shapely.centroid(cells))
    return cells, shapely.area(cells) * (0.01 + np.exp(-25 * np.sum((centres - 0.4) ** 2, axis=1)))
