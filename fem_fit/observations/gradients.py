"""Slopes of a field at points."""

from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.observations.point_observation import PointObservation


class Gradients(PointObservation):
    """Measured gradients. With no `Values` beside them, the field has zero mean over the domain.

    Parameters
    ----------
    points
        (N, d) positions, with d = 2 or 3.
    gradients
        (N, d) for a scalar field, (N, k, d) for k components. Rows with NaN are dropped.
    directions
        (N, d). `gradients` is then (N,) or (N, k): the slope along each direction.
    sigma
        Standard errors: one number, (N,), (d,) or one for each datum. Default: 1.
    exact
        Whether the field must have exactly these slopes.

    Raises
    ------
    InputError
        If the arrays are not numbers, or their shapes do not match.

    Examples
    --------
    >>> slopes = ff.Gradients([[0, 0], [1, 0], [0, 1]], [[2, 0], [2, 0], [2, 0]])
    >>> fit = ff.fit(slopes, energy=ff.Smoothness(2), space=ff.Splines(2), smoothing=1)
    >>> print((fit([1, 0]) - fit([0, 0])).round(2))
    2.0
    """

    kind = "gradients"
    derivative = 1

    def __init__(
        self,
        points: ArrayLike,
        gradients: ArrayLike,
        *,
        directions: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        exact: bool = False,
    ) -> None:
        super().__init__(points, gradients, directions, sigma, exact)

    def _field_shape(self, shape: tuple[int, ...], dim: int, directed: bool) -> tuple[int, ...]:
        if directed and len(shape) <= 1:
            return shape
        if not directed and len(shape) <= 2 and shape[-1:] == (dim,):
            return shape[:-1]
        raise InputError(
            f"Each row of gradients has shape {shape}, for points in {dim}D. Give all {dim} "
            f"derivatives as (N, {dim}), or one slope a point as (N,) together with directions."
        )
