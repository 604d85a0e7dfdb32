"""A series on one basis: the matrices of all its frames together, and the rows of each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from fem_fit.errors import InputError
from fem_fit.model import Model
from fem_fit.observations import PointBlock
from fem_fit.priors import Energy
from fem_fit.spaces import Basis
from fem_fit.spaces.series import SeriesField
from fem_fit.spaces.stations import Stations
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Ints, Mask
from fem_fit.support.parallel import joined
from fem_fit.system.problem import Problem

MOST_REACHED = 10_000  # unknowns with data, whose matrix is made dense
MOST_OFFSETS = 1500  # with more stations, those in each cell average each other's offsets out


@dataclass(frozen=True)
class Frames:
    """The rows of a series in the order of time, each times the root of its weight."""

    matrix: sparse.csr_array  # on the coefficients
    offsets: sparse.csr_array  # on the stations' offsets
    targets: Floats  # [z X]
    exact: Mask  # these have the weight 1
    starts: Ints  # of each frame

    def __iter__(self) -> Iterator[tuple[sparse.csr_array, sparse.csr_array, Floats]]:
        return iter(self._each)

    @cached_property
    def _each(self) -> list[tuple[sparse.csr_array, sparse.csr_array, Floats]]:
        parts = (slice(*ends) for ends in pairwise(self.starts))
        return [(self.matrix[part], self.offsets[part], self.targets[part]) for part in parts]

    def with_exact(self, weight: float) -> "Frames":
        roots = np.where(self.exact, weight**0.5, 1)[:, None]
        matrix, offsets = (sparse.csr_array(each * roots) for each in (self.matrix, self.offsets))
        return replace(self, matrix=matrix, offsets=offsets, targets=self.targets * roots)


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

    def _sum(self) -> None:
        super()._sum()
        count = len(self.timeline.frames)
        self.weight, self.heaviest = self.weight / count, self.heaviest / count
        self.frames = frames = self.frames_of(self.model.dataset.points)
        # The pooled A'WA says which modes the data see. Any weight serves for the exact ones.
        exact, usual = frames.matrix[frames.exact], self.strength / max(self.data.count, 1)
        self.gram = matrices.to_rows(self.data.gram)
        if self.exact_count:
            self.gram = matrices.sum_with_pattern(self.gram, usual * (exact.T @ exact))
        self.root = self._root()

    def frames_of(self, blocks: Sequence[PointBlock]) -> Frames:
        """Collective."""
        count, comm, keyed = len(self.timeline.frames), self.basis.comm, []
        for block in blocks:
            assert block.times is not None
            keys = self.stations.of(block.points) * count + self.timeline.nearest(block.times)
            keyed.append(replace(block, rows=keys)[block.weights.all(axis=(1, 2))])
        rows = self.rows_of(keyed)
        exact, (_, keys, equations) = rows.variances == 0, joined(comm, rows.labels).T
        roots = np.where(exact, rows.lengths**-2.0, rows.variances)[:, None] ** -0.5
        frames, columns = keys % count, keys // count * self._equations + equations
        at, order = np.flatnonzero(columns < self.offset_count), np.argsort(frames, kind="stable")
        entries = joined(comm, roots[:, 0] / rows.lengths)[at], (at, columns[at])
        return Frames(
            matrices.joined_rows(comm, sparse.csr_array(rows.matrix * roots))[order],
            sparse.csr_array(entries, (len(keys), self.offset_count))[order],
            joined(comm, rows.targets * roots)[order],
            joined(comm, exact)[order],
            np.searchsorted(frames[order], np.arange(count + 1)),
        )

    @property
    def is_dense(self) -> bool:
        """Stations that report again and again are no denser for that."""
        return self.model.dataset.sites * self.layout.block > 1.5 * self.capacity

    def series(
        self,
        parts: Floats,
        offsets: Floats,
        effects: Floats,
        energy: Energy,
        finished: bool = False,
    ) -> SeriesField:
        """`field`, from the coefficients (part, unknown, column) of what stays and each frame."""
        normalised, layout = self.penalties.null_space.normalised, self.layout
        static = normalised(parts[0], energy, finished)
        owned = self.workspace.owned(
            np.c_[static, normalised(np.hstack([*parts[1:]]), energy, False)]
        )
        owned = owned.reshape(len(self.basis.owned), layout.block, *parts.shape[::2]).swapaxes(1, 2)
        # Those of components that are fitted together count as errors, or they would break a flow.
        local = self.stations, offsets[: 0 if layout.coupled else None]
        bounds = self.model.bounds if finished and self.model.is_bounded else None
        in_time = self.timeline, energy.duration
        return SeriesField(
            self.basis, layout, owned, *in_time, *local, bounds, self.effects(effects)
        )

    def _root(self) -> Floats:
        """Of the pooled A'WA. It has no more columns than there are stations."""
        reached = np.flatnonzero(self.gram.diagonal() > 0)
        if len(reached) > MOST_REACHED:
            raise InputError(
                f"The data reach {len(reached):,} unknowns of {self.model.space}, and a series can "
                f"have {MOST_REACHED:,}. Use fewer cells, or fit one time at a time (--where)."
            )
        dense = self.gram[reached][:, reached].toarray()
        least = 1e-12 * np.median(np.diag(dense)[np.diag(dense) > 1e-6 * dense.max()])
        factor, pivots, rank, _ = lapack.dpstrf(dense, max(least, 1e-14 * dense.max()), lower=True)
        root = np.zeros((self.size, rank))
        root[reached[pivots - 1]] = np.tril(factor[:, :rank])
        return root
