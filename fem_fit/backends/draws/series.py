"""Draws of a series. The modes that the data see come from the chain of frames, and all others
from their prior.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from fem_fit.backends.draws.loads import FactorLoads
from fem_fit.backends.draws.noise import Noise, Stream
from fem_fit.backends.series.problem import SeriesProblem
from fem_fit.backends.series.solution import FINE, Modes, Series
from fem_fit.model import Model
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces import ElementField, Field, Placement
from fem_fit.spaces.series import SeriesField
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.system import capacity


class SeriesSampler:
    """Every rank draws all of it. Collective."""

    def __init__(self, model: Model, field: SeriesField, stack: ExitStack) -> None:
        capacity.check_fits(model, factorised=True)
        problem = stack.enter_context(SeriesProblem(model, field.basis))
        problem.prepare(model.energy)
        self._field, self._series = field, Series(problem, model.prior, FINE)
        parts = self._series.staying, self._series.changing
        self._staying, self._changing = (_Unseen(problem, modes, stack) for modes in parts)

    def __call__(self, noise: Noise, times: Floats) -> Iterator[Field]:
        series, problem, chain = self._series, self._series.problem, self._series.chain
        energy, columns, (frames, modes, _) = (
            series.prior.energy,
            problem.layout.columns,
            chain.amplitudes.shape,
        )
        amplitudes, common = chain.errors(
            noise((Stream.FRAMES,), frames * modes, columns).reshape(frames, modes, -1),
            noise((Stream.COMMON,), len(chain.root), columns),
        )
        fixed = series.fixed(common) + self._staying(self._staying.loads.white(noise, 0))
        # What no datum sees is a Markov process, and so is the white noise that it is made from.
        kept = np.exp(-np.diff(times, prepend=-np.inf) / energy.duration)
        white: Floats | float = 0.0
        for number, seen in enumerate(self._bridged(amplitudes, noise, times)):
            fresh = self._changing.loads.white(noise, 1 + number)
            white = kept[number] * white + np.sqrt(1 - kept[number] ** 2) * fresh
            errors = fixed + series.changing.vectors @ seen + self._changing(np.asarray(white))
            errors = problem.penalties.null_space.normalised(errors, energy, False)
            drawn = self._field.at(float(times[number])).plus(
                problem.workspace.owned(errors), common[series.effects], len(noise.draws)
            )
            if len(offsets := self._field.offsets):
                offsets = (
                    offsets.repeat(drawn.draws, axis=1) + series.local * common[series.offsets]
                )
                drawn = _WithOffsets(drawn, series, offsets, noise)
            yield drawn

    def _bridged(self, amplitudes: Floats, noise: Noise, times: Floats) -> Iterator[Floats]:
        """At each time, given those at the frames and at the time before."""
        timeline, duration = self._series.problem.timeline, self._series.prior.energy.duration
        known = frames = dict(zip(timeline.frames, amplitudes, strict=True))
        for number, time in enumerate(times):
            if time not in known:
                nodes = replace(timeline, frames=np.sort([*known]))
                (first,), (weights,), (left,) = nodes.between(np.array([time]), duration)
                mean = np.tensordot(weights, [known[t] for t in nodes.frames[first : first + 2]], 1)
                fresh = noise((Stream.BRIDGE, number), len(mean), mean.shape[1] // len(noise.draws))
                known = frames | {time: mean + np.sqrt(left) * fresh}
            yield known[time]


class _Unseen:
    """The prior of one part of the field, less its `modes`, as `SeriesCovariance` has it."""

    def __init__(self, problem: SeriesProblem, modes: Modes, stack: ExitStack) -> None:
        precision = matrices.sum_with_pattern(modes.precision, modes.share * problem.gram)
        self.loads, self._modes = FactorLoads(problem, precision), modes
        matrix, self._held = (
            matrices.from_rows(problem.comm, precision, problem.size),
            problem.boundary,
        )
        stack.callback(matrix.destroy)
        self._solver = stack.enter_context(
            closing(SaddlePoint(problem.comm, self._held.constraints))
        )
        self._solver.factorise(None, 1.0, matrix, matrices.typical_diagonal(problem.comm, matrix))

    def __call__(self, white: Floats) -> Floats:
        zeros, vectors = np.zeros((self._held.count, white.shape[1])), self._modes.vectors
        errors = self._solver.solve(self.loads.coloured(white), zeros)
        return errors - vectors @ (vectors.T @ (self._modes.precision @ errors))


class _WithOffsets(ElementField):
    """Each station has its offset. Any other position has one too, which comes from the prior."""

    def __init__(self, field: ElementField, series: Series, offsets: Floats, noise: Noise) -> None:
        vars(self).update(vars(field))
        self._series, self._offsets, self._noise = series, offsets, noise

    def _placed(self, placed: Placement, part: slice, derivative: int) -> Floats:
        result, own = (
            super()._placed(placed, part, 0),
            self._series.problem.stations.of(placed.points),
        )
        keys = (placed.points + 0.0).view(np.uint64)
        offsets = self._series.local * self._noise((Stream.OFFSETS,), keys, self.layout.columns)
        at = np.flatnonzero(own < len(self._offsets))
        offsets[at] = self._offsets[own[at]]
        return result + offsets.reshape(result.shape)
