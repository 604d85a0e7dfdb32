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

from fem_fit.backends.series.chain import Chain
from fem_fit.backends.series.problem import Frames, SeriesProblem
from fem_fit.priors import Prior
from fem_fit.solvers.inputs import less
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces.series import SeriesField
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.system.trials import Trial, Trials

# A mode is left at its prior if its signal over the noise is below the first figure, unless it is
# among so many of the strongest. A search can do with fewer than the final solve.
ROUGH, FINE = (0.03, 1), (1e-3, 300)
MOST_MODES = 1500  # a frame then takes about a second, and 50 MB
HEAVY = 1e7  # exact data count as noisy ones that outweigh their prior by this factor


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

    def __init__(
        self,
        problem: SeriesProblem,
        prior: Prior,
        keep: tuple[float, int],
        frames: Frames | None = None,
    ) -> None:
        """For all the data, or only for these `frames`."""
        self.problem, timeline, frames = problem, problem.timeline, frames or problem.frames
        self._keep = (0, MOST_MODES) if problem.exact_count else keep
        with problem.penalty(prior.energy) as penalty, closing(problem.system()) as system:
            self.trials = Trials(problem, system, prior.energy, penalty)
            self._free, self._mean = penalty.polynomials[:, : penalty.free], penalty.mean
            self.prior = prior = replace(prior, smoothing=self.trials.clipped(prior.weight))
            precision = prior.weight * matrices.to_rows(penalty.matrix)
            held, root = problem.boundary.constraints, problem.root
            with closing(SaddlePoint(problem.comm, held, factors=problem.factors)) as saddle:
                saddle.factorise(None, prior.weight, penalty.matrix, penalty.typical)
                responses = saddle.solve(root, np.zeros((problem.boundary.count, root.shape[1])))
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
        count, heavy = int(frames.exact.sum()), 1.0
        if count:
            heavy = (
                HEAVY * count / np.sum((frames.matrix[frames.exact] @ self.changing.vectors) ** 2)
            )
            frames = frames.with_exact(heavy)
        self.chain = chain = Chain(self._rows(frames), self.correlations, precisions, columns)
        common, changes = chain.common, self.changing.vectors @ chain.amplitudes
        # (part, unknown, column), with what stays first
        self.parts = np.concatenate([[self.fixed(common) + self._mean], changes])
        self.pulls, self.shifts = chain.prior @ chain.amplitudes, self.local * common[self.offsets]
        misses = np.concatenate(
            [
                a @ (self.parts[0] + change) + b @ self.shifts - z @ less(common[self.effects])
                for (a, b, z), change in zip(frames, changes, strict=True)
            ]
        )
        cost = np.vdot(self.pulls, chain.amplitudes) + np.sum(precisions @ common**2)
        misfit = max(float(np.sum(misses[~frames.exact] ** 2)), 1e-14 * problem.data.squares)
        self.trial = Trial(
            misfit, misfit + float(cost), chain.log_determinant - count * np.log(heavy)
        )

    def fixed(self, common: Floats) -> Floats:
        """The coefficients of the part that stays, for columns of g."""
        return self.staying.vectors @ common[self.static] + self._free @ common[self.levels]

    @cached_property
    def moments(self) -> tuple:
        return self.chain.moments()

    @property
    def trace(self) -> float:
        """Of the hat matrix, exact data included: all the unknowns, less what their prior holds."""
        unknowns = self.chain.amplitudes[:, :, 0].size + len(self.chain.common)
        return float(
            unknowns - np.trace(self.moments[0]) - np.sum(self.chain.root[: self.offsets.stop] ** 2)
        )

    def field(self) -> SeriesField:
        """Less the data's offset. Collective."""
        effects = self.chain.common[self.effects]
        return self.problem.series(self.parts, self.shifts, effects, self.prior.energy)

    def _rows(self, frames: Frames) -> Iterator[tuple[Floats, Floats]]:
        columns = self.problem.layout.columns
        for rows, offsets, targets in frames:
            data = targets[:, :columns] - (rows @ self._mean if np.ndim(self._mean) else 0)
            fixed = rows @ self.staying.vectors, self.local * offsets.toarray(), rows @ self._free
            yield rows @ self.changing.vectors, np.hstack([data, *fixed, targets[:, columns:]])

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
