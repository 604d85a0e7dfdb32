"""Values of a field at points."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.observations.point_observation import PointObservation
from fem_fit.support.arrays import Floats, as_floats


class Values(PointObservation):
    """Measured values of a scalar or vector field.

    Parameters
    ----------
    points
        (N, d) positions, with d = 2 or 3.
    values
        (N,) for a scalar field, (N, k) for k components. Rows with NaN are dropped.
    directions
        (N, d). Each value is then the one component of a d-vector along its direction.
    sigma
        Standard errors: one number, (N,), (k,) or (N, k). Default: 1.
    exact
        Whether the field must pass through the values.
    covariates
        A DataFrame or a dictionary, with a row for each point. Each column adds a fixed effect to
        the field: a slope for numbers, or a step for each level of text or of a categorical.
    time
        (N,) numbers or dates. The fit is then a series of maps, which are coupled in time.
    footprint
        Each value is then the mean over a box about its point, such as a voxel: one width, one
        for each axis, or (N, d). What lies beyond the domain is at rest. It needs a law.

    Raises
    ------
    InputError
        If the arrays are not numbers, or their shapes do not match.

    Examples
    --------
    >>> corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> depths = ff.Values(corners, [10, 12, 14, 16], sigma=0.5)
    >>> fit = ff.fit(depths, energy=ff.Smoothness(2), space=ff.Splines(2), smoothing=1)
    >>> print(fit([0.5, 0.5]).round(2))
    13.0
    """

    kind = "values"
    derivative = 0

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        directions: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        exact: bool = False,
        covariates: Any = None,
        time: Any = None,
        footprint: ArrayLike | None = None,
    ) -> None:
        super().__init__(points, values, directions, sigma, exact, covariates, time)
        if footprint is not None and not self._error:
            with self._deferring_errors():
                self.block = replace(self.block, footprints=_sides(footprint, self.positions))

    def _field_shape(self, shape: tuple[int, ...], dim: int, directed: bool) -> tuple[int, ...]:
        if len(shape) > 1 or (directed and shape not in ((), (1,))):
            wanted = "(N,) with directions" if directed else "(N,) or (N, k)"
            raise InputError(f"values must have shape {wanted}, but each row has shape {shape}.")
        return (dim,) if directed else shape


def _sides(footprint: ArrayLike, points: Floats) -> Floats:
    sides = as_floats(footprint, "footprint")
    if sides.shape not in ((), points.shape[1:], points.shape) or np.any(
        np.isinf(sides) | (sides < 0)
    ):
        raise InputError(
            f"footprint must be widths from 0 up: one, one for each axis, or {points.shape}. Give "
            "the sides of a voxel or a window, in the unit of the points."
        )
    return np.array(np.broadcast_to(sides, points.shape))
