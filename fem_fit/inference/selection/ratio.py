"""Dodu and Rabut's choice of rho: match a known ratio of divergence to curl."""

from collections.abc import Callable
from functools import cache
from math import log, log10

from fem_fit.backends import Solved
from fem_fit.errors import InputError

DECADES = 8  # of rho, either side of 1


def match_ratio[T](wanted: float, fit: Callable[[float], tuple[T, Solved]]) -> T:
    """What `fit` chooses at the rho whose field has the `wanted` ratio."""
    from scipy.optimize import brentq  # slow to load, and seldom needed

    fit_at = cache(lambda exponent: fit(10**exponent))

    def excess(exponent: float) -> float:
        """It falls as rho rises."""
        divergence, curl = fit_at(exponent)[1].energies or (0, 0)
        return (log(max(divergence, 1e-300)) - log(max(curl, 1e-300))) / 2 - log(wanted)

    step, near = 1.0 if excess(0.0) > 0 else -1.0, 0.0
    while excess(near + step) * step > 0:
        near += step
        if abs(near) == DECADES:
            raise InputError(
                f"No rho from 1e-{DECADES} to 1e{DECADES} gives a ratio of {wanted:g}. "
                f"Use {'DivergenceFree' if step > 0 else 'CurlFree'}() instead."
            )
    return fit_at(brentq(excess, near, near + step, xtol=log10(1.001)))[0]
