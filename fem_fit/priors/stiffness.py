"""A factor on an energy that varies over the domain, given at the nodes of a grid on its box."""

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.support.arrays import Floats, as_floats


class Stiffness(tuple[Any, ...]):
    """Nested tuples, so that an energy stays hashable and can be saved as it is."""

    def __new__(cls, factors: Any) -> "Stiffness":
        given = as_floats(factors, "stiffness")
        if given.ndim < 2 or not given.size or not np.all(np.isfinite(given) & (given > 0)):
            raise InputError(
                "stiffness must be an array of factors above 0, with one axis for each of the "
                "domain's."
            )
        return super().__new__(cls, _nested(given))

    def __repr__(self) -> str:
        shape = " x ".join(map(str, np.shape(self)))
        return f"<{shape} factors from {np.min(self):.2g} to {np.max(self):.2g}>"

    def at(self, domain: Domain, points: Floats) -> Floats:
        """Its logarithm is linear between the nodes."""
        logs = np.log(self)
        places = (points - domain.lower) / domain.sides * (np.array(logs.shape) - 1)
        return np.exp(map_coordinates(logs, places.T, order=1, mode="nearest"))


def _nested(array: Floats) -> tuple[Any, ...]:
    return tuple(array.tolist() if array.ndim == 1 else map(_nested, array))
