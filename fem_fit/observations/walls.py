"""Coasts and walls that nothing flows through."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.arrays import Floats
from fem_fit.errors import InputError
from fem_fit.observations.sample import Sample
from fem_fit.parallel import share, together
from fem_fit.spaces import Basis


class NoFlow:
    """The vector field runs along the edge of the domain, islands included.

    Its normal component is held near zero by a stiff penalty. An exact constraint would stop the
    flow altogether at each corner of a polygonal coast.

    Parameters
    ----------
    where
        A function of (N, d) points of the edge that is true on walls and false where the water
        is open. Default: all of the edge.
    """

    def __init__(self, where: Callable[[Floats], ArrayLike] | None = None) -> None:
        self.where = where

    def sample(self, basis: Basis) -> Sample:
        """This rank's share of the condition, as exact data. Collective."""
        points, normals = basis.domain.edge_points(basis.cell_size / 2)
        with together(basis.comm):
            walled = (
                np.ones(len(points), bool) if self.where is None else np.asarray(self.where(points))
            )
            if walled.shape != (len(points),) or walled.dtype != bool or not walled.any():
                raise InputError("where must return True or False for each point, and some True.")
        zeros = np.zeros((walled.sum(), 1, 1))
        whole = Sample(
            points[walled], zeros, zeros + 1, normals[walled], np.arange(len(zeros)), 0, True
        )
        return whole[share(basis.comm, len(whole))]
