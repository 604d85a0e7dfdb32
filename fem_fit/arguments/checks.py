"""The arguments of `fit`: their checks, and their defaults."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from fem_fit.arrays import Floats, is_positive
from fem_fit.errors import InputError
from fem_fit.geometry import Box
from fem_fit.observations import Boundary, Condition, Dataset, NoFlow, Observation, Totals
from fem_fit.priors import Energy, Smoothness
from fem_fit.solvers import Options
from fem_fit.spaces import Argyris, Lagrange, Meshless, Space, Splines

SOLVERS: dict[str, Options] = {
    "auto": {},
    "direct": {"pc_type": "cholesky"},
    "multigrid": {"pc_type": "mg"},
    "matrix-free": {"pc_type": "mat"},
    "iterative": {
        "pc_type": "jor",
        "ksp_type": "gmres",
        "ksp_gmres_restart": 200,
        "ksp_max_it": 50_000,
    },
    "jor": {"pc_type": "jor"},
}


def check_model(energy: object, space: object, smoothing: object) -> None:
    for name, value, kind, example in (
        ("energy", energy, Energy, "Smoothness(order=2)"),
        ("space", space, Space | Meshless, "Splines(cells=32)"),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} cannot be {value!r}. Pass one such as {example}.")
    named = isinstance(smoothing, str) and smoothing in ("auto", "gcv", "reml")
    if not (named or is_positive(smoothing) or (isinstance(smoothing, Real) and smoothing == 0)):
        raise InputError(
            f'smoothing must be "auto", "gcv", "reml" or a number from 0 up, not {smoothing!r}.'
        )


def conditions(boundary: Any) -> list[Condition]:
    found = (
        [] if boundary is None else boundary if isinstance(boundary, list | tuple) else [boundary]
    )
    if not all(isinstance(condition, Boundary | NoFlow) for condition in found):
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


def solver_options(solver: object, options: Options | None) -> Options:
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, not {solver!r}.")
    return {**SOLVERS[solver], **(options or {})}


def refuse_for_kernels(**arguments: object) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise InputError(f"Meshless takes no {given[0]}. Leave `space` out, for finite elements.")


def default_energy(energy: Energy, observations: Sequence[Observation | Totals]) -> Energy:
    """Points are needed to tell one order from another."""
    if any(isinstance(o, Observation) for o in observations) or not isinstance(energy, Smoothness):
        return energy
    if energy.order != "auto" or energy.tension is not None:
        return energy
    return replace(energy, order=1 if observations else 2)


def default_space(dataset: Dataset) -> Space:
    """The plainest elements that carry the energy on this domain."""
    domain, energy = dataset.domain, dataset.energy
    gridded = domain.is_boxlike and not dataset.tallies
    if dataset.has_edge and not isinstance(domain, Box):
        gridded = False  # only a mesh follows the edge
    needed = ((3 if gridded else 2) if energy.order == "auto" else energy.order) + energy.depth
    if gridded or needed > 3 or (needed == 3 and domain.dim == 3 and not energy.depth):
        return Splines(degree=min(max(needed, 3), 5))
    if needed == 1 and dataset.tallies:
        return Lagrange(1)
    if needed == 2 and energy.has_equation:
        return Lagrange(3)
    return Argyris() if needed == 3 and domain.dim == 2 else Lagrange(max(needed, 2))
