"""Whether the arguments of one fit go together."""

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.observations.boundary import Boundary, Condition, NoFlow
from fem_fit.observations.observation import Observation
from fem_fit.observations.totals import Totals
from fem_fit.observations.values import Values
from fem_fit.parallel import Comm
from fem_fit.priors import Energy
from fem_fit.spaces import Layout

if TYPE_CHECKING:
    from fem_fit.observations.dataset import Dataset


def check_observations(given: Sequence[object]) -> None:
    """Raise what each found wrong with its own arguments."""
    for observation in given:
        if not isinstance(observation, Observation | Totals):
            raise InputError(
                "fit() found no data: its positional arguments must be observations, "
                "as in fit(Values(points, values))."
            )
        _ = observation.regions if isinstance(observation, Totals) else observation.sample


def at_points(
    given: Sequence[Observation | Totals], domain: Domain | None, conditions: Sequence[Condition]
) -> tuple[Observation, ...]:
    """The observations at points, or an empty one to stand for them."""
    found = [observation for observation in given if isinstance(observation, Observation)]
    dims = {o.sample.points.shape[1] for o in found} | ({domain.dim} if domain else set())
    if len(dims) > 1:
        raise InputError("The observations and the domain mix 2D and 3D. Give all the same axes.")
    components = [1 if isinstance(o, Totals) else int(np.prod(o.field_shape)) for o in given]
    if len(set(components)) > 1:
        raise InputError(
            f"The observations describe fields with {components} components. Fit each field on "
            "its own; for the slopes of a scalar field use Gradients, not Values."
        )
    if found:
        return tuple(found)
    dim, shape = min(dims, default=2), ()
    for condition in conditions if domain and not given else ():
        if domain and isinstance(condition, Boundary) and (value := condition.value) is not None:
            point = domain.chart.to_user(np.tile(domain.lower, (dim + 2, 1)))
            shape = shape or (np.shape(value(point))[1:] if callable(value) else np.shape(value))
    return (Values(np.empty((0, dim)), np.empty((0, *shape))),)


def check_ranks_agree(comm: Comm, given: Sequence[Observation | Totals], distributed: bool) -> None:
    """Collective."""
    if comm.size == 1:
        return
    samples = [o.sample for o in given if isinstance(o, Observation)]
    kinds = [(s.derivative, s.exact, s.points.shape[1], s.data.shape[1:]) for s in samples]
    if any(other != (kinds, len(given)) for other in comm.allgather((kinds, len(given)))):
        raise InputError(
            "The ranks passed different kinds or shapes of observation. Pass the same kinds "
            "in the same order on every rank, with no rows where a rank has no data."
        )
    if not distributed:
        arrays = [
            a for s in samples for a in (s.points, s.data, np.ascontiguousarray(s.distinct_weights))
        ]
        digest = [*map(zlib.crc32, arrays + [o.totals for o in given if isinstance(o, Totals)])]
        if any(other != digest for other in comm.allgather(digest)):
            raise InputError(
                "The ranks passed different data. Pass distributed=True if each holds its "
                "own share; otherwise give all the same arrays (seed any random numbers)."
            )


def layout_of(dataset: "Dataset", coupled: bool, energy: Energy) -> Layout:
    """How the field is made of functions, if the energy and the conditions suit the data."""
    observations = dataset.observations
    shape = max((o.field_shape for o in observations), key=len)
    dim, turns = observations[0].sample.points.shape[1], dataset.chart.turns
    operator = energy.operator(dim)
    wall = next((c for c in dataset.conditions if isinstance(c, NoFlow)), None)
    if (operator is not None or wall) and shape != (dim,):
        raise InputError(
            f"{type(wall or energy).__name__} is for vectors with one component along each of the "
            f"{dim} axes. Give values of shape (N, {dim}), or directions; else use Smoothness()."
        )
    if any(o.derivative < 0 for o in observations) and (operator is None or operator.shape[1] > 1):
        raise InputError("Potentials need energy=CurlFree(), or in 2D DivergenceFree().")
    if dataset.is_bounded and np.prod(shape) > 1:
        raise InputError("bounds are for a scalar field. Fit each component on its own.")
    if turns and (dataset.holds_slopes or any(o.derivative > 0 for o in observations)):
        raise InputError(
            "Derivatives of this vector field cannot be given in longitude and latitude. "
            "Project the data first, or give only values."
        )
    return Layout(shape, coupled or turns or operator is not None or wall is not None, operator)
