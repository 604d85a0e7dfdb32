"""The arguments of `fit`: their checks, and their defaults."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from fem_fit.errors import InputError
from fem_fit.observations import Condition, Observation, PointObservation
from fem_fit.priors import Energy, Prior, Smoothing, Smoothness
from fem_fit.spaces import Meshless, Space
from fem_fit.support.arrays import Floats, is_positive


def check_observations(given: Sequence[object]) -> None:
    for observation in given:
        if not isinstance(observation, Observation):
            raise InputError(
                "fit() found no data: its positional arguments must be observations, "
                "as in fit(Values(points, values))."
            )
        observation.check()


def check_space(space: object) -> None:
    if not isinstance(space, Space | Meshless | None):
        raise InputError(f"space cannot be {space!r}. Pass one such as Splines(cells=32).")


def budget(unknowns: Any) -> int | None:
    if unknowns is not None and not (is_positive(unknowns) and unknowns >= 500):
        raise InputError(
            f"max_unknowns (--max-unknowns) must be a number from 500 up, not {unknowns!r}."
        )
    return unknowns and int(unknowns)


def std_factor(factor: Any) -> float | None:
    if factor is not None and not is_positive(factor):
        raise InputError(
            f"std_factor (--std-factor) must be a number above 0, not {factor!r}. Leave it out "
            "to have it chosen."
        )
    return factor and float(factor)


def prior(energy: Energy | None, smoothing: Smoothing, given: Sequence[Observation]) -> Prior:
    if not isinstance(energy := energy or Smoothness(), Energy):
        raise InputError(f"energy cannot be {energy!r}. Pass one such as Smoothness(order=2).")
    named = isinstance(smoothing, str) and smoothing in ("auto", "gcv", "reml")
    if not (named or is_positive(smoothing) or (isinstance(smoothing, Real) and smoothing == 0)):
        raise InputError(
            f'smoothing must be "auto", "gcv", "reml" or a number from 0 up, not {smoothing!r}.'
        )
    # Only data at points can tell one order from another.
    open_order = (
        isinstance(energy, Smoothness) and energy.order == "auto" and energy.tension is None
    )
    if open_order and not any(isinstance(each, PointObservation) for each in given):
        energy = replace(energy, order=1 if given else 2)
    if getattr(energy, "has_default_order", False) and not named:
        energy = replace(energy, order=2)  # the order sets the unit of a smoothing that is given
    return Prior(energy, smoothing)


def conditions(boundary: Any) -> list[Condition]:
    found = (
        [] if boundary is None else boundary if isinstance(boundary, list | tuple) else [boundary]
    )
    if not all(isinstance(condition, Condition) for condition in found):
        raise InputError(f"boundary cannot be {boundary!r}. Pass one such as Boundary(value=0).")
    return list(found)


def limits(bounds: Any) -> Floats:
    """(lower, upper), infinite where there is none."""
    try:
        lower, upper = (None, None) if bounds is None else bounds
        result = np.array(
            [-np.inf if lower is None else lower, np.inf if upper is None else upper], float
        )
    except (TypeError, ValueError):
        result = np.zeros(2)
    if result.shape != (2,) or not result[0] < result[1]:
        raise InputError(
            f"bounds must be two numbers, the lower first, or None for either: (0, None), "
            f"not {bounds!r}."
        )
    return result
