"""Values of the potential behind a vector field."""

from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.observations.point_observation import PointObservation


class Potentials(PointObservation):
    """Known values of the potential of a vector field.

    That is the potential of a `CurlFree` field, or in 2D the stream function of a `DivergenceFree`
    one. Without such values, it has a mean of zero.

    Parameters
    ----------
    points
        (N, d) positions.
    values
        (N,). Rows with NaN are dropped.
    sigma
        Standard errors: one number or (N,). Default: 1.
    exact
        Whether the potential must pass through the values.

    Raises
    ------
    InputError
        If the arrays are not numbers, or their shapes do not match.

    Examples
    --------
    >>> points = np.random.default_rng(0).random((20, 2))
    >>> field, level = ff.Values(points, points), ff.Potentials([[0.5, 0.5]], [7], exact=True)
    >>> fit = ff.fit(field, level, energy=ff.CurlFree(2), space=ff.Splines(2), smoothing=1)
    >>> print(fit.potential([0.5, 0.5]).round(2))
    7.0
    """

    kind = "potentials"
    derivative = -1

    def __init__(
        self,
        points: ArrayLike,
        values: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        exact: bool = False,
    ) -> None:
        super().__init__(points, values, None, sigma, exact)

    def _field_shape(self, shape: tuple[int, ...], dim: int, directed: bool) -> tuple[int, ...]:
        if shape:
            raise InputError(
                f"A potential has one value a point: give shape (N,), not (N, {shape[0]})."
            )
        return (dim,)
