"""The shapes of the cells of any basis."""

import numpy as np

from fem_fit.spaces.basis import Basis
from fem_fit.spaces.grid import GridBasis
from fem_fit.support.arrays import Floats


def cells_of(basis: Basis) -> tuple[Floats, Floats]:
    """The centres of this rank's cells, and the sides that span them."""
    if not isinstance(basis, GridBasis):
        corners = basis.cell_corners()
        return corners.mean(axis=1), corners[:, 1:] - corners[:, :1]
    at, steps = basis.cell_indices(), np.eye(basis.domain.dim)
    edges = basis.grid.points(at[:, None] + steps) - basis.grid.points(at)[:, None]
    return basis.grid.points(at + 0.5), edges
