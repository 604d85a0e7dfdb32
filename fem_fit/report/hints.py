"""Data that end at zero or at a bound, as rain and concentrations do."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from fem_fit.backends import Solver
from fem_fit.errors import warn
from fem_fit.inference.posterior import Posterior
from fem_fit.model import Feature, Model, refusal
from fem_fit.observations import PointBlock, PointObservation
from fem_fit.spaces import Field, Meshless
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import Comm, joined, share, total

WELL_BELOW = 0.01  # of the largest datum
FEWEST, PROBED = 20, 500  # points; a few may all be positive by chance
FRAMES = 8  # of a series


def warn_of_negative_fit(posterior: Posterior, solver: Solver) -> None:
    """Only between the data, since any trend reaches zero somewhere beyond them. Collective."""
    model, dataset, comm = posterior.model, posterior.dataset, posterior.dataset.comm
    blocks = [block for block in dataset.points if block.measures_values]
    if not blocks or model.layout.components > 1 or np.isfinite(model.bounds[0]):
        return
    if dataset.link or dataset.design:
        return
    ends = [(-b.data.min(initial=np.inf), b.data.max(initial=-np.inf)) for b in blocks]
    least, most = total(comm, np.max(ends, axis=0), MPI.MAX) * [-1, 1] + dataset.offset[0]
    count = comm.allreduce(sum(map(len, blocks)))
    if count < FEWEST or least < 0 or most <= 0:
        return
    every = count // PROBED + 1
    points = joined(comm, np.concatenate([b.points[b.rows % every == 0] for b in blocks]))
    if len(points := np.unique(points, axis=0)) < 2:
        return
    probes, lowest = _between(points), 0.0
    for field in _steepest(posterior.field, blocks, comm):
        values = field(probes[share(comm, len(probes))])
        lowest = float(total(comm, np.fmin.reduce(values.ravel(), initial=lowest), MPI.MIN))
    if lowest < -WELL_BELOW * most:
        remedy = "give bounds=(0, None) (--bounds 0,none)"
        if isinstance(model.space, Meshless):
            remedy += ", on finite elements"
        elif refusal(solver.features(model) | Feature.BOUNDS):
            transforms = model.allows(Feature.TRANSFORM)
            remedy = 'use transform="sqrt" (--transform sqrt)' if transforms else "cut it off at 0"
        warn(
            f"The data are never negative, but the fit falls to about {lowest:.2g} between them. "
            f"If the field cannot be negative, {remedy}."
        )


def _steepest(field: Field, blocks: list[PointBlock], comm: Comm) -> list[Field]:
    """A map itself; of a series, the frames with the highest data, beside which it undershoots."""
    if not (timed := [np.c_[b.data.ravel(), b.times] for b in blocks if b.times is not None]):
        return [field]
    rows = joined(comm, np.concatenate(timed))
    times = dict.fromkeys(rows[np.lexsort(-rows.T[::-1]), 1][:PROBED].tolist())
    return [field.at(time) for time in list(times)[:FRAMES]]


def warn_of_broken_bounds(model: Model) -> None:
    """Noise carries up to half of the data over a bound that the field rests on. Collective."""
    dataset = model.dataset
    if not model.is_bounded or model.likelihood.link:
        return
    values = [b.data.ravel() + dataset.offset[0] for b in dataset.points if b.measures_values]
    data = np.concatenate([np.empty(0), *values])
    sums = [np.sum(data < model.bounds[0]), np.sum(data > model.bounds[1]), len(data)]
    *beyond, count = total(dataset.comm, sums).astype(int)
    for number, side, bound in zip(beyond, ("below", "above"), model.bounds, strict=True):
        if number > count / 2 + 1.5 * count**0.5 or number == count > 0:
            warn(
                f"{number:,} of the {count:,} values are {side} the bound of "
                f"{float(dataset.link.inverse(bound)):g}, so the field rests on that bound and "
                "does not follow them. Check the sign and the units of the data and of the bounds."
            )


def off_the_bounds(model: Model, residuals: list[Floats]) -> list[Floats]:
    """With NaN for data on a bound. Their residuals all have one sign, whatever their errors."""
    if not model.is_bounded or model.likelihood.link:
        return residuals
    result = list(residuals)
    for i, observation in enumerate(model.dataset.observations):
        if isinstance(observation, PointObservation) and observation.block.measures_values:
            data = observation.linked(observation.block).data.reshape(residuals[i].shape)
            inside = (data > model.bounds[0]) & (data < model.bounds[1])
            result[i] = np.where(inside, residuals[i], np.nan)
    return result


def _between(points: Floats) -> Floats:
    """The points, and those halfway to some of their neighbours, near and far."""
    ranks = [k for k in (1, 2, 3, 5, 8, 13, 21) if k <= len(points)]
    others = points[KDTree(points).query(points, k=ranks)[1]]
    return ((points[:, None] + others) / 2).reshape(-1, points.shape[1])
