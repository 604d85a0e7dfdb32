"""Over what distance, and in which direction, a fitted field varies.

The energy's `length` does not say, as free weights let it be anything. So this measures the field
itself, by its variogram between the positions of the data. The directions are the energy's.
"""

import numpy as np
from scipy.spatial.distance import cdist

from fem_fit.geometry import Sphere
from fem_fit.inference.posterior import Posterior
from fem_fit.inference.survey import Survey
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined, share

FEWEST = 10  # positions
CENTRES, OTHERS = 150, 10_000  # positions, each of the first paired with each of the second
FRAMES = 5  # of a series, whose variograms are pooled
LEVEL = 1e-9  # of its size: a field that varies by less is constant


def correlation_axes(posterior: Posterior) -> list[tuple[float, list[float]]] | None:
    """For each principal axis, longest first, the distance at which the field's correlation has
    fallen to a half, and the axis as a unit vector. None for a level field. Collective.
    """
    dataset, energy = posterior.dataset, posterior.model.energy
    points = Survey.of(posterior.model).points if dataset.count >= FEWEST else np.empty((0, 1))
    if len(points) < FEWEST:
        return None
    points = points[:: len(points) // OTHERS + 1]
    values = joined(dataset.comm, _values(posterior, points[share(dataset.comm, len(points))]))
    points, values = (each[np.isfinite(values).all(axis=1)] for each in (points, values))
    if len(points) < FEWEST or np.ptp(values, axis=0).max() <= LEVEL * np.abs(values).max():
        return None
    stretch = getattr(next(iter(energy.terms(np.ones(1)))), "stretch", None)
    _, reaches, axes = np.linalg.svd(stretch or np.eye(points.shape[1]))
    some = slice(None, None, len(points) // CENTRES + 1)
    if isinstance(chart := dataset.chart, Sphere):
        space, local = chart.to_space(points), chart.axes(points[some])[:, :2]
        chords = space - space[some, None]
        # Each chord keeps its length, and takes its direction from where it starts.
        flat = chords @ local.mT
        scaled = np.linalg.norm(flat @ axes.T / reaches, axis=2)
        lags = scaled * np.linalg.norm(chords, axis=2) / (np.linalg.norm(flat, axis=2) + 1e-300)
    else:
        points = (points - points.mean(axis=0)) @ axes.T / reaches
        lags = cdist(points[some], points)
    lag = _half_way(lags[lags > 0], cdist(values[some], values, "sqeuclidean")[lags > 0])
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    return [(float(lag * reach), axis.tolist()) for reach, axis in zip(reaches, axes, strict=True)]


def _values(posterior: Posterior, points: Floats) -> Floats:
    """Of the smooth field, on the scale of the link: (points, components and frames)."""
    fields = [posterior.field]
    if timeline := posterior.dataset.timeline:
        times = np.quantile(timeline.frames, (np.arange(FRAMES) + 0.5) / FRAMES, method="nearest")
        fields = [posterior.field.at(float(time)) for time in times]
    return np.hstack([field(points)[:, :, 0] for field in fields])


def _half_way(lags: Floats, squares: Floats) -> float:
    """The lag at which the `squares` of the differences reach half of their mean over all lags."""
    bins = np.maximum(4 * np.log2(lags / lags.max()) + 160, 0).astype(int)
    # The shortest lags are pooled until there are enough of them.
    bins = np.maximum(bins, np.searchsorted(np.cumsum(np.bincount(bins)), min(30, len(bins) / 4)))
    counts, at, summed = (np.bincount(bins, weights) for weights in (None, lags, squares))
    at, means = (np.r_[0, each[counts > 0] / counts[counts > 0]] for each in (at, summed))
    past = int(np.argmax(means >= squares.mean() / 2))
    return float(np.interp(squares.mean() / 2, means[past - 1 : past + 1], at[past - 1 : past + 1]))
