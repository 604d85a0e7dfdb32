"""A series under one prior, solved in the spatial modes that its data can see.

The field is a part that stays plus a part that changes, each with a multiple of one sparse
precision R in space. The modes of a part solve G v = strength R v, with G the pooled A'WA. Under
the prior their amplitudes are independent, and every other mode keeps its prior, since no datum
sees it. A network of stations has as many modes as stations, however fine the mesh.
"""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from fem_fit import matrices
from fem_fit.arrays import Floats
from fem_fit.backends.series.chain import Chain
from fem_fit.backends.series.problem import SeriesProblem
from fem_fit.backends.trials import Trial, Trials
from fem_fit.priors import Prior
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces.design import Effects
from fem_fit.spaces.series import SeriesField

# A mode is left at its prior if its signal over the noise is below the first figure, unless it is
# among so many of the strongest. A search can do with fewer than the final solve.
ROUGH, FINE = (0.03, 1), (1e-3, 300)
MOST_MODES = 1500  # a frame then takes about a second, and 50 MB


@dataclass(frozen=True)
class Modes:
    """Of one part of the field, scaled so that their amplitudes have the prior variance 1."""

    vectors: Floats
    strengths: Floats  # signal over noise
    precision: sparse.csr_array  # R, with the smoothing
    share: float  # of the pooled data that bear on one amplitude
    lost: float  # the strength of the strongest mode that there was no room for


class Series:
    """Nothing here communicates but `field`. The problem must have prepared the energy."""

    def __init__(self, problem: SeriesProblem, prior: Prior, keep: tuple[float, int]) -> None:
        self.problem, self._keep, timeline = problem, keep, problem.timeline
        with problem.penalty(prior.energy) as penalty, closing(problem.system()) as system:
            self.trials = Trials(problem, system, prior.energy, penalty)
            self._free = penalty.polynomials[:, : penalty.free]
            self.prior = prior = replace(prior, smoothing=self.trials.clipped(prior.weight))
            precision = prior.weight * matrices.to_rows(penalty.matrix)
            with closing(SaddlePoint(problem.comm, None, factors=problem.factors)) as saddle:
                saddle.factorise(None, prior.weight, penalty.matrix, penalty.typical)
                responses = saddle.solve(problem.root, problem.root[:0])
                self.solver = saddle.solver.name  # the one in space
        energy, columns = prior.energy, problem.layout.columns
        self.correlations = timeline.correlations(energy.duration)
        alike = 1 + 2 * energy.duration / timeline.step  # frames
        share = min(alike / len(timeline.frames), 1)
        self.changing, self.staying = self._modes(precision, responses, share)
        # The unknowns common to all frames are these parts of g, in this order.
        sizes = len(self.staying.strengths), problem.offset_count, self._free.shape[1]
        ends = [0, *np.cumsum(sizes), None]
        self.static, self.offsets, self.levels, self.effects = (slice(*s) for s in pairwise(ends))
        self.local = float(np.sqrt(energy.static[1]))  # the prior's std of an offset
        precisions = np.r_[np.ones(sum(sizes[:2])), np.zeros(sizes[2] + problem.model.effect_count)]
        self.chain = chain = Chain(self._rows(), self.correlations, precisions, columns)
        common, changes = chain.common, self.changing.vectors @ chain.amplitudes
        self.parts = np.concatenate([[self.fixed(common)], changes])  # (part, unknown, column)
        offsets, mix = (
            self.local * common[self.offsets],
            np.vstack([-np.eye(columns), common[self.effects]]),
        )
        misfit = sum(
            np.sum((a @ (self.parts[0] + change) + b @ offsets + z @ mix) ** 2)
            for (a, b, z), change in zip(problem.frames, changes, strict=True)
        )
        self.pulls = chain.prior @ chain.amplitudes
        cost = np.vdot(self.pulls, chain.amplitudes) + np.sum(precisions @ common**2)
        misfit = max(float(misfit), 1e-14 * problem.data.squares)
        self.trial = Trial(misfit, misfit + float(cost), chain.log_determinant)

    def fixed(self, common: Floats) -> Floats:
        """The coefficients of the part that stays, for columns of g."""
        return self.staying.vectors @ common[self.static] + self._free @ common[self.levels]

    @cached_property
    def moments(self) -> tuple:
        return self.chain.moments()

    @property
    def trace(self) -> float:
        """Of the hat matrix: all the unknowns, less what their prior holds."""
        unknowns = self.chain.amplitudes[:, :, 0].size + len(self.chain.common)
        return float(
            unknowns - np.trace(self.moments[0]) - np.sum(self.chain.root[: self.offsets.stop] ** 2)
        )

    def field(self, finished: bool = False) -> SeriesField:
        """If `finished`, with the data's offset back. Collective."""
        problem, energy, design = self.problem, self.prior.energy, self.problem.model.dataset.design
        normalised, basis = problem.penalties.null_space.normalised, problem.basis
        parts = np.hstack(
            [
                normalised(self.parts[0], energy, finished),
                normalised(np.hstack([*self.parts[1:]]), energy, False),
            ]
        )
        owned = problem.workspace.owned(parts)
        shape = (len(basis.owned), problem.layout.block, *self.parts.shape[::2])
        owned = owned.reshape(shape).swapaxes(1, 2)
        effects = Effects(design, self.chain.common[self.effects]) if design else None
        # Those of components that are fitted together count as errors, or they would break a flow.
        offsets = (
            self.local * self.chain.common[self.offsets][: 0 if problem.layout.coupled else None]
        )
        return SeriesField(
            basis,
            problem.layout,
            owned,
            problem.timeline,
            energy.duration,
            problem.stations,
            offsets,
            effects,
        )

    def _rows(self) -> Iterator[tuple[Floats, Floats]]:
        columns = self.problem.layout.columns
        for rows, offsets, data in self.problem.frames:
            fixed = rows @ self.staying.vectors, self.local * offsets.toarray(), rows @ self._free
            yield (
                rows @ self.changing.vectors,
                np.hstack([data[:, :columns], *fixed, data[:, columns:]]),
            )

    def _modes(self, precision: sparse.csr_array, responses: Floats, share: float) -> list[Modes]:
        """Of the part that changes, and of the part that stays. They differ only in their scale.

        `responses` are the inverse of `precision` times the problem's root.
        """
        root, (faint, fewest), prior = self.problem.root, self._keep, self.prior
        values, vectors = linalg.eigh(root.T @ responses, driver="evd")
        known = np.flatnonzero(values > 1e-14 * values[-1])[::-1]
        values, vectors, result = values[known], vectors[:, known], []
        for variance, part in ((1.0, share), (prior.energy.static[0], 1.0)):
            strengths = variance * part * values
            count = max(int(np.sum(strengths > faint)), fewest)
            kept, lost = slice(min(count, MOST_MODES)), strengths[MOST_MODES:].max(initial=0)
            modes = responses @ (vectors[:, kept] * np.sqrt(variance / values[kept]))
            result.append(Modes(modes, strengths[kept], precision / variance, part, lost))
        return result
