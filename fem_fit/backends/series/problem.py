"""A series on one basis: the matrices of all its frames together, and the rows of each."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.backends.problem import Problem
from fem_fit.errors import InputError
from fem_fit.model import Model
from fem_fit.observations import Dataset, Rows, operator_for
from fem_fit.parallel import joined
from fem_fit.spaces import Basis
from fem_fit.spaces.stations import Stations

MOST_REACHED = 10_000  # unknowns with data, whose matrix is made dense
MOST_OFFSETS = 1500  # with more stations, those in each cell average each other's offsets out


class SeriesProblem(Problem):
    """Every rank holds all of it. `data` pools the frames; `weight` is an average one's."""

    def __init__(self, model: Model, basis: Basis) -> None:
        assert model.dataset.timeline
        self.timeline = model.dataset.timeline
        self._equations = max(b.data.shape[1] for b in model.dataset.points) // model.layout.columns
        points = model.dataset.stations()
        few = self._equations * len(points) <= MOST_OFFSETS
        self.stations = Stations(
            points if few else points[:0], basis.domain.slack, model.dataset.wander
        )
        self.offset_count = self._equations * len(self.stations.points)
        super().__init__(model, basis, replicated=True)

    def reweigh(self, dataset: Dataset) -> None:
        super().reweigh(dataset)
        count, basis, parts = len(self.timeline.frames), self.basis, []
        self.weight, self.heaviest = self.weight / count, self.heaviest / count
        for block in dataset.points:
            assert block.times is not None
            keys = self.stations.of(block.points) * count + self.timeline.nearest(block.times)
            block = replace(block, rows=keys)
            block = self.widened(block[block.weights.all(axis=(1, 2))])
            parts.append(operator_for(block, basis, self.wide).rows(0))
        rows = Rows.stacked(parts, basis, self.wide)
        roots, (_, keys, equations) = (
            rows.variances[:, None] ** -0.5,
            joined(basis.comm, rows.labels).T,
        )
        frames, columns = keys % count, keys // count * self._equations + equations
        at = np.flatnonzero(columns < self.offset_count)
        entries = joined(basis.comm, roots[:, 0] / rows.lengths)[at], (at, columns[at])
        offsets = sparse.csr_array(entries, (len(keys), self.offset_count))
        order = np.argsort(frames, kind="stable")
        matrix = matrices.joined_rows(basis.comm, sparse.csr_array(rows.matrix * roots))[order]
        targets = joined(basis.comm, rows.targets * roots)[order]
        starts = np.searchsorted(frames[order], np.arange(count + 1))
        offsets = offsets[order]
        # Each frame's rows times sqrt(W): on the coefficients, on the offsets, and [z X].
        self.frames = [(matrix[a:b], offsets[a:b], targets[a:b]) for a, b in pairwise(starts)]
        self.root = self._root()

    @property
    def is_dense(self) -> bool:
        """Stations that report again and again are no denser for that."""
        return self.model.dataset.sites * self.layout.block > 1.5 * self.capacity

    def _root(self) -> Floats:
        """Of the pooled A'WA. It has no more columns than there are stations."""
        gram = matrices.to_rows(self.data.gram)
        reached = np.flatnonzero(gram.diagonal() > 0)
        if len(reached) > MOST_REACHED:
            raise InputError(
                f"The data reach {len(reached):,} unknowns of {self.model.space}, and a series can "
                f"have {MOST_REACHED:,}. Use fewer cells, or fit one time at a time (--where)."
            )
        dense = gram[reached][:, reached].toarray()
        least = 1e-12 * np.median(np.diag(dense)[np.diag(dense) > 1e-6 * dense.max()])
        factor, pivots, rank, _ = lapack.dpstrf(dense, max(least, 1e-14 * dense.max()), lower=True)
        root = np.zeros((self.size, rank))
        root[reached[pivots - 1]] = np.tril(factor[:, :rank])
        return root
