"""What the layout and the digits of the data say, before anything is fitted."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from fem_fit.geometry import Domain
from fem_fit.model import Model
from fem_fit.observations import PointBlock
from fem_fit.observations.point_block import alike, stacked
from fem_fit.spaces import Field
from fem_fit.spaces.design import Effects
from fem_fit.support.arrays import Floats, Ints, Mask, chunks, distinct_rows
from fem_fit.support.parallel import share

SAMPLED = 30_000  # points of each kind, which take a moment to search for neighbours
FEWEST = 50  # values, from which tracks and terraces can be told


@dataclass(frozen=True)
class Survey:
    """A sample of the data that is the same on every rank, whatever the order of the rows."""

    blocks: list[PointBlock]  # of the noisy points: one for each kind, with a row for each position
    points: Floats  # the positions of all data, centroids of regions included

    @classmethod
    def of(cls, model: Model) -> Self:
        dataset, blocks = model.dataset, []
        comm, locations = dataset.comm, dataset.locations
        sides = np.maximum(dataset.span[1] - dataset.span[0], 1e-9 * dataset.domain.extent)

        def distinct(points: Floats) -> Ints:
            return distinct_rows(np.round((points - dataset.span[0]) / sides * 1e6))[0]

        for group in alike(locations, exact=False) + alike(locations, exact=True):
            parts = [locations[i] for i in group]
            every = comm.allreduce(sum(map(len, parts))) // SAMPLED + 1
            sample = stacked([b[hashed(b.points, dataset.domain) % every == 0] for b in parts])
            sample = sample[sample.weights.any(axis=(1, 2))].joined(comm)
            if sample.listed is not None:  # one row is to stand for all its copies
                sample = sample.reweighted(sample.listed)
            sample = sample[np.lexsort(np.c_[sample.points, sample.data[:, 0, 0]].T[::-1])]
            blocks.append(sample[distinct(sample.points)])
        points = np.concatenate([np.empty((0, dataset.domain.dim)), *(b.points for b in blocks)])
        # In a series, the values at two positions may be from different times.
        usable = [b for b in blocks if not b.exact and len(b) > 2 and b.times is None]
        return cls(usable, points[distinct(points)])

    def less(self, effects: Effects | None) -> Self:
        """The values as the smooth field sees them."""
        blocks = [
            replace(block, data=block.data - effects(block.covariates)[:, :, None], covariates=None)
            if effects and block.covariates is not None and block.measures_values
            else block
            for block in self.blocks
        ]
        return replace(self, blocks=blocks)

    def covariance(self) -> Floats:
        few = len(self.points) <= self.points.shape[1]
        return np.eye(self.points.shape[1]) if few else np.cov(self.points.T)

    def within_hull(self, count: int = 4000) -> Floats:
        """Of so many random points in the data's own box, those within their convex hull."""
        centre, dim = self.points.mean(axis=0), self.points.shape[1]
        scales = np.maximum(self.points.std(axis=0), 1e-150)
        correlation = self.covariance() / np.outer(scales, scales)
        if len(self.points) <= dim or np.linalg.eigvalsh(correlation)[0] < 1e-14:
            return self.points
        shear = np.linalg.cholesky(correlation) * scales[:, None]
        white = np.linalg.solve(shear, (self.points - centre).T).T
        probes = white.min(axis=0) + np.ptp(white, axis=0) * np.random.default_rng(0).random(
            (count, dim)
        )
        planes = ConvexHull(white, qhull_options="QJ").equations
        return (
            centre + probes[np.all(probes @ planes[:, :-1].T + planes[:, -1] < 0, axis=1)] @ shear.T
        )

    def known_errors(self, metric: Floats) -> float:
        """A variance, in units of sigma^2, that the residuals of any sound fit must reach.

        A smooth field takes up a little of the rounding, and much of the offsets of a few tracks.
        """
        return max(0.9 * self.rounding(metric), 0.6 * self.crossover_errors(metric))

    def crossover_errors(self, metric: Floats) -> float:
        """The variance, in units of sigma^2, of errors that the points of a track share; else 0.

        Where two tracks cross, their values then differ by more than neighbours on one track do.
        """
        if not (block := self.values) or len(block) < FEWEST or block.covariates is not None:
            return 0.0
        # A few points tell whether most are on tracks. A regular grid has 4 in a line at most.
        few = _tracks(block.points, metric, len(block) // 1000 + 1)[3]
        if np.mean(few.sum(axis=1) >= 5) < 0.5:
            return 0.0
        distances, near, headings, on_track = _tracks(block.points, metric)
        lined = on_track.sum(axis=1) >= 5
        cosines = np.abs(np.einsum("nx,njx->nj", headings, headings[near]))
        step = np.where(on_track, distances, np.inf).min(axis=1)
        crossing = (
            lined[:, None]
            & lined[near]
            & (cosines < np.cos(np.radians(20)))
            & (distances < step[:, None])
        )
        here, which = np.nonzero(crossing)
        if len(here) < 30:
            return 0.0
        squares = np.mean(
            block.weights[here, None] * (block.data[near[here]] - block.data[here, None]) ** 2,
            axis=(2, 3),
        )
        pairs = np.arange(len(here))
        along = squares[pairs, np.where(on_track, distances, np.inf)[here].argmin(axis=1)]
        # Medians, as a few spikes are no offsets; 0.455 is the median of a squared normal deviate.
        across, within = (
            float(np.median(each)) / 0.455 / 2 for each in (squares[pairs, which], along)
        )
        return across - within if across > 2 * within else 0.0

    @property
    def values(self) -> PointBlock | None:
        """The plain values, if there are any."""
        return next((b for b in self.blocks if b.measures_values and b.sizes is None), None)

    def residual_products(
        self, model: Model, field: Field, metric: Floats
    ) -> tuple[Floats, Floats]:
        """Points, and each one's residual times those of its nearest neighbours. Independent errors
        leave their mean at or below 0. Collective.
        """
        comm, points, products = model.dataset.comm, [self.points[:0]], [np.empty(0)]
        for block in self.blocks:
            mine = block[share(comm, len(block))]
            residuals = (
                replace(mine, data=mine.residuals(field) * np.sqrt(mine.weights)).joined(comm).data
            )
            near = neighbours(block.points, metric, [2, 3])[1]
            each = np.einsum("nkq,njkq->nj", residuals, residuals[near])
            if block.directions is not None:
                each *= np.einsum("nx,njx->nj", block.directions, block.directions[near])
            points.append(block.points)
            products.append(each.mean(axis=1))
        return np.concatenate(points), np.concatenate(products)

    def rounding(self, metric: Floats) -> float:
        """The variance, in units of sigma^2, of the rounding of values that form terraces; else 0.

        Contours have few levels too, but they are exact. They follow their levels, so the value
        changes far less per unit of distance to the nearest point than to a farther one.
        """
        if not (block := self.values) or len(block) < FEWEST:
            return 0.0
        variances, nearby = [], cache(lambda: neighbours(block.points, metric, [2, 3, 30, 31]))
        for values in block.data[:, :, 0].T:
            gaps = np.diff(np.unique(values))
            step = gaps.min(initial=np.inf)
            if len(gaps) < 2 or not np.allclose(gaps / step, np.round(gaps / step), atol=0.01):
                variances.append(0.0)
                continue
            distances, near = nearby()
            changes = np.abs(values[near] - values[:, None])
            # Numbered classes border on any other, and not only on the next.
            regular = np.sum(changes[:, :2] > 1.5 * step) < 0.2 * np.count_nonzero(changes[:, :2])
            slopes = (changes.sum(axis=0) / distances.sum(axis=0)).reshape(2, 2).mean(axis=1)
            terraced = regular and np.mean(changes[:, :2] == 0) > 0.5 and slopes[0] > slopes[1] / 2
            variances.append(step**2 / 12 if terraced else 0.0)
        return float(np.mean(variances) * block.weights.mean())


def _tracks(points: Floats, metric: Floats, every: int = 1) -> tuple[Floats, Ints, Floats, Mask]:
    """`neighbours`, the heading along which most of them lie, and which ones those are."""
    distances, near = neighbours(points, metric, list(range(2, 14)), every)
    towards = (points[near] - points[::every, None]) @ metric.T
    towards /= np.linalg.norm(towards, axis=2, keepdims=True)
    aligned = np.abs(towards @ towards.mT) > np.cos(np.radians(5))
    first, rows = aligned.sum(axis=2).argmax(axis=1), np.arange(len(near))
    return distances, near, towards[rows, first], aligned[rows, first]


def neighbours(
    points: Floats, metric: Floats, ranks: list[int], every: int = 1
) -> tuple[Floats, Ints]:
    """The distances and the indices of the neighbours of `every` point, which is its own first."""
    # A slight shear settles the ties of a regular grid, all but those of opposite neighbours.
    shear = np.eye(len(metric)) + 1e-3 * np.sqrt(np.arange(2.0, metric.size + 2)).reshape(
        metric.shape
    )
    scaled = (points - points.mean(axis=0)) @ (shear @ metric).T
    return KDTree(scaled, balanced_tree=False).query(scaled[::every], ranks)


def hashed(points: Floats, domain: Domain) -> Ints:
    """A number that looks random, but depends on the position alone."""
    keys = np.zeros(len(points), np.uint32)
    for part in chunks(len(points), 1):
        for x, lower, side in zip(points[part].T, domain.lower, domain.sides, strict=True):
            mixed = (
                keys[part] + ((x - lower) * (99_991 / side) + 0.5).astype(np.uint32)
            ) * np.uint32(0x9E3779B1)
            keys[part] = (mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B) >> 8
    return keys
