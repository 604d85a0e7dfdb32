"""Dodu and Rabut's choice of rho: match a known ratio of divergence to curl."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from math import log, log10

from fem_fit.errors import InputError
from fem_fit.inference.estimate import Estimate
from fem_fit.priors import DivCurl

DECADES = 8  # of rho, either side of 1


def match_ratio(energy: DivCurl, solve: Callable[[DivCurl, Estimate | None], Estimate]) -> Estimate:
    """`solve` fits with an energy, in the space of an earlier fit if it is given one."""
    from scipy.optimize import brentq  # slow to load, and seldom needed

    wanted = float(energy.ratio or 0)
    first = solve(replace(energy, rho=1.0, ratio=None), None)
    settled = first.choice.energy
    assert isinstance(settled, DivCurl)
    fit_at = cache(
        lambda exponent: solve(replace(settled, rho=10**exponent), first) if exponent else first
    )

    def excess(exponent: float) -> float:
        """It falls as rho rises."""
        divergence, curl = fit_at(exponent).energies or (0, 0)
        return (log(max(divergence, 1e-300)) - log(max(curl, 1e-300))) / 2 - log(wanted)

    step, near = 1.0 if excess(0.0) > 0 else -1.0, 0.0
    while excess(near + step) * step > 0:
        near += step
        if abs(near) == DECADES:
            raise InputError(
                f"No rho from 1e-{DECADES} to 1e{DECADES} gives a ratio of {wanted:g}. "
                f"Use {'DivergenceFree' if step > 0 else 'CurlFree'}() instead."
            )
    return fit_at(brentq(excess, near, near + step, xtol=log10(1.001)))
