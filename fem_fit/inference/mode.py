"""The mode of the posterior under one prior: iteratively reweighted least squares for any
likelihood, and Gauss and Newton's method for totals under a transform. All is collective.
"""

import logging
from dataclasses import dataclass, replace
from typing import Self

from mpi4py import MPI

import numpy as np

from fem_fit.backends import Backend, Solved
from fem_fit.errors import SolverError
from fem_fit.likelihoods import Fitted, Likelihood, Working
from fem_fit.observations import Dataset, PointBlock
from fem_fit.spaces import ElementField, Field
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import joined, largest

MOST_STEPS, SETTLED = 100, 1e-4  # for totals, which are then off by the square of that last step
LONGEST_STEP = 1.0  # in a logarithm, beyond which a tangent says little

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Expansion:
    """The least-squares problem that stands for all the data near a `field`, or at the start."""

    dataset: Dataset
    likelihood: Likelihood
    working: list[Working]  # for each block of points
    field: Field | None = None

    @classmethod
    def first(cls, dataset: Dataset, likelihood: Likelihood) -> Self:
        return cls(dataset, likelihood, [likelihood.start(b.data, b.sizes) for b in dataset.points])

    @property
    def is_exact(self) -> bool:
        """Whether the problem was one of least squares already."""
        return not (self.likelihood.stages or (self.dataset.link and self.dataset.regions))

    def weighted(self, trust: bool = False) -> Dataset:
        """On the mesh of its field. With `trust`, only outliers lose their weight."""
        dataset = self.dataset.about(self.field) if self.field else self._portable()
        if not self.likelihood.stages:
            return dataset
        pairs = zip(dataset.points, self.working, strict=True)
        return dataset.with_points(
            [
                replace(b, data=w.response).reweighted(w.trust if trust else w.factors)
                for b, w in pairs
            ]
        )

    def for_search(self) -> Dataset:
        """For any mesh."""
        return replace(self, dataset=self._portable(), field=None).weighted(trust=True)

    def _portable(self) -> Dataset:
        regions = [block.on_scale(self.field) for block in self.dataset.regions]
        return self.dataset.with_regions(regions)

    def is_near(self, other: "Expansion") -> bool:
        """Whether the difference is not worth choosing the settings again."""
        moves = map(self.likelihood.moves, other.working, self.working)
        return (
            self.dataset.comm.allreduce(sum(each.sum() for _, each in moves)) <= self.dataset.used
        )

    def solve(self, backend: Backend) -> tuple[Solved, Solved]:
        """The fit, and the one that leaves out the outliers."""
        if not self.is_exact:
            backend.reweigh(self.weighted())
        mean = backend.solve()
        if all(each.outliers is None for each in self.working):
            return mean, mean
        backend.reweigh(self.weighted(trust=True))
        return mean, backend.solve()

    def outliers(self) -> list[Mask] | None:
        """For the rows that this rank passed; None if the likelihood names none."""
        if all(each.outliers is None for each in self.working):
            return None
        dataset, masks, result = self.dataset, (each.outliers for each in self.working), []
        for observation, block in zip(dataset.observations, dataset.blocks, strict=True):
            mask = next(masks) if isinstance(block, PointBlock) else None
            rows = joined(dataset.team, block.rows[:0] if mask is None else block.rows[mask])
            passed = dataset.first_row(observation)[0] + np.arange(len(observation))
            result.append(np.isin(passed, rows))
        return result


def mode(backend: Backend, start: Expansion) -> Expansion:
    """On one mesh, with one symbolic factorisation."""
    found = _reweighted(backend, start) if start.likelihood.stages else start
    return _with_totals(backend, found) if start.dataset.link and start.dataset.regions else found


def _with_totals(backend: Backend, now: Expansion) -> Expansion:
    """Each step is shortened if it is long, and all later ones too if they stop shrinking."""
    dataset, pace, last = now.dataset, 1.0, np.inf
    backend.reweigh(now.weighted())
    field = backend.mean()
    for _ in range(MOST_STEPS):
        backend.reweigh((now := replace(now, field=field)).weighted())
        ahead = backend.mean()
        assert isinstance(field, ElementField) and isinstance(ahead, ElementField)
        step = largest(dataset.comm, ahead.coefficients - field.coefficients)
        scale = 1.0 if dataset.link.name == "log" else largest(dataset.comm, field.coefficients)
        if step <= SETTLED * scale:
            return replace(now, field=ahead)
        pace, last = pace / 2 if step >= last else min(1.0, 1.25 * pace), step
        field = field.towards(ahead, min(pace, LONGEST_STEP * scale / step))
    raise SolverError(
        "The fit of the totals under a transform did not settle. Use a lower order or the other "
        "transform, or leave the transform out."
    )


def _reweighted(backend: Backend, start: Expansion) -> Expansion:
    """Through the likelihood's stages."""
    comm, likelihood, blocks = start.dataset.comm, start.likelihood, start.dataset.points
    working = start.working
    backend.reweigh(start.weighted())
    for stage, most in enumerate(likelihood.stages):
        variances = [np.zeros(1) for _ in blocks]
        if likelihood.judges_points:  # these cost a selected inversion, and change little
            variances = list(map(_loo_variances, blocks, working, backend.variances(blocks)))
        for _ in range(most):
            field, earlier = backend.predict(), working
            working = [
                last
                if b.exact
                else likelihood.working(
                    Fitted(comm, b.data, b.weights, b.sizes, last, b.residuals(field), loo), stage
                )
                for b, last, loo in zip(blocks, earlier, variances, strict=True)
            ]
            backend.reweigh(replace(start, working=working).weighted())
            moves = [each.max(initial=0) for each, _ in map(likelihood.moves, earlier, working)]
            if comm.allreduce(max(moves), MPI.MAX) < 1:
                break
    if found := [np.sum(each.outliers) for each in working if each.outliers is not None]:
        logger.info("%d suspected outliers", comm.allreduce(sum(found)))
    return replace(start, working=working)


def _loo_variances(block: PointBlock, working: Working, variances: Floats) -> Floats:
    """Of predicting each datum from the others, over that of its noise (Sherman and Morrison)."""
    relative = variances * block.weights
    return relative / np.maximum(1 - working.factors[:, None, None] * relative, 1e-9)
