"""Draws from the posterior and the chance of passing a level, in the data's units.

All is collective.
"""

from collections.abc import Iterator, Mapping
from numbers import Real

from mpi4py import MPI

import numpy as np
from scipy import special

from fem_fit.backends.draws.noise import Noise
from fem_fit.backends.draws.samplers import sampler_of
from fem_fit.errors import InputError, warn
from fem_fit.inference.posterior import Posterior
from fem_fit.inference.prediction import Prediction
from fem_fit.observations.regions import Regions
from fem_fit.spaces import ElementField, Field
from fem_fit.support.arrays import Floats, is_count
from fem_fit.support.parallel import joined, together

NUMBERS = 4_000_000  # in one array of a batch of draws
MOST_AT_ONCE = 200  # draws; the quadrature points of a region are many


def at_points(
    posterior: Posterior,
    points: Floats,
    count: int,
    seed: int | None,
    anchors: Floats | None = None,
    given: Mapping[str, Floats] | None = None,
) -> Floats:
    """(count, points, components). `given` has covariates for the points."""
    dataset, layout, seed = (
        posterior.dataset,
        posterior.model.layout,
        _agreed(posterior, count, seed),
    )
    times = np.zeros(len(points)) + (0 if posterior.times is None else posterior.times)
    distinct = distinct_times(posterior, times)
    result = np.full((count, len(points), int(np.prod(layout.shape))), np.nan)
    step = batch_size(posterior, len(points))
    for some, time, field in fields(posterior, distinct, count, seed, step):
        rows = np.flatnonzero(times == time)
        prediction = Prediction(
            field, dataset, {name: x[rows] for name, x in (given or {}).items()}
        )
        result[some, rows] = prediction(
            points[rows], 0, None if anchors is None else anchors[rows]
        ).transpose(2, 0, 1)
    lower, upper = posterior.model.bounds
    if dataset.regions and dataset.comm.allreduce(
        bool(np.any((result < lower) | (result > upper)))
    ):
        warn(
            "Some draws cross the bounds, since cutting them off there would change their totals. "
            "Clip them if the bounds matter more."
        )
    return result


def over_regions(posterior: Posterior, regions: Regions, count: int, seed: int | None) -> Floats:
    """(count, regions, components) of integrals. All ranks pass the same regions."""
    seed, times = _agreed(posterior, count, seed), np.array([posterior.times or 0.0])
    sums = [
        Prediction(field, posterior.dataset)
        .integrate(regions)
        .reshape(len(regions), -1, field.draws)
        for _, _, field in fields(
            posterior, times, count, seed, batch_size(posterior, NUMBERS // MOST_AT_ONCE)
        )
    ]
    return np.concatenate(sums, axis=2).transpose(2, 0, 1)


def exceedance(
    posterior: Posterior,
    points: Floats,
    level: float,
    anchors: Floats | None = None,
    given: Mapping[str, Floats] | None = None,
) -> Floats:
    """(points, components): the share of all possible draws that are above `level`."""
    link, prediction = posterior.dataset.link, posterior.prediction(given)
    with together(posterior.dataset.comm):
        if not isinstance(level, Real) or not np.isfinite(level):
            raise InputError(f"level must be one finite number in the data's units, not {level!r}.")
    std, weights = posterior.link_std(points, anchors, given), prediction.weights(points)[:, None]
    mean = prediction.predictor(points, prediction.smooth(points, 0, anchors))[:, :, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = weights * mean - link(np.clip(level, *link.inverse(np.array([-np.inf, np.inf]))))
        chance = np.where(weights * std > 0, special.ndtr(gaps / (weights * std)), gaps > 0)
    lower, upper = link.inverse(posterior.model.bounds)
    if not lower <= level < upper:
        chance[:] = level < lower
    return np.where(np.isnan(weights * mean), np.nan, chance)


def _agreed(posterior: Posterior, count: int, seed: int | None) -> int:
    """The seed of all the ranks."""
    comm = posterior.dataset.comm
    with together(comm):
        if not is_count(count):
            raise InputError(f"count must be a whole number of draws from 1, not {count!r}.")
        if seed is not None and not is_count(seed, 0):
            raise InputError(f"seed must be a whole number from 0, or None, not {seed!r}.")
    if len(set(comm.allgather((count, seed)))) > 1:
        raise InputError("Give the same count and seed on every rank.")
    return int(comm.bcast(np.random.SeedSequence(seed).entropy))


def distinct_times(posterior: Posterior, times: Floats) -> Floats:
    return np.unique(joined(posterior.dataset.comm, np.unique(times[np.isfinite(times)])))


def batch_size(posterior: Posterior, points: int) -> int:
    """How many draws to take at once, at so many `points` of this rank."""
    most = posterior.dataset.comm.allreduce(points, MPI.MAX)
    return int(
        np.clip(NUMBERS // max((posterior.series or posterior).field.unknowns, most), 1, 500)
    )


def fields(
    posterior: Posterior, times: Floats, count: int, seed: int, step: int
) -> Iterator[tuple[slice, float, Field]]:
    """Some of the draws at one of the `times`, in batches of `step` if the field allows."""
    whole = posterior.series or posterior
    step = step if isinstance(whole.field, ElementField) else count
    with sampler_of(whole.solved, whole.field, whole.method) as sampler:
        for start in range(0, count, step):
            noise = Noise(
                seed, range(count)[start : start + step], whole.std_factor * whole.variance**0.5
            )
            for time, field in zip(times, sampler(noise, times), strict=False):
                if whole.dataset.regions and isinstance(field, ElementField):
                    field.bounds = None  # they would break the totals
                yield slice(start, start + step), time, field
