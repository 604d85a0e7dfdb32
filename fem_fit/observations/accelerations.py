"""The accelerations of particles in a fluid."""

from numpy.typing import ArrayLike

from fem_fit.observations.values import Values


class Accelerations(Values):
    """Measured along the paths of particles. With them, `Flow` fits one instant of any flow.

    Parameters
    ----------
    points
        (N, d) positions.
    accelerations
        (N, d). Rows with NaN are dropped.
    sigma
        Standard errors, as for `Values`.

    Raises
    ------
    InputError
        If the arrays are not numbers, or their shapes do not match.

    Examples
    --------
    >>> xy = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    >>> whirl = ff.Values(xy, xy[:, ::-1] * [-1, 1]), ff.Accelerations(xy, -xy)
    """

    def __init__(
        self, points: ArrayLike, accelerations: ArrayLike, *, sigma: ArrayLike | None = None
    ) -> None:
        super().__init__(points, accelerations, sigma=sigma)
