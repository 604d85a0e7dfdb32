"""The restricted likelihood of a series, and its derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import linalg

from fem_fit.backends.marginal import Derivatives, Fold, Marginal
from fem_fit.backends.series.backend import SeriesCovariance
from fem_fit.backends.series.chain import Tridiagonal
from fem_fit.backends.series.problem import Frames, SeriesProblem
from fem_fit.backends.series.solution import FINE, ROUGH, Modes, Series
from fem_fit.priors import Prior
from fem_fit.spaces import ElementField, Form
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats
from fem_fit.system.trials import Trial


class SeriesMarginal(Marginal):
    problem: SeriesProblem

    def __init__(self, problem: SeriesProblem) -> None:
        self.problem, self._folds = problem, dict[Fold, Frames]()

    def without(self, fold: Fold, prior: Prior) -> ElementField:
        problem = self.problem
        problem.prepare(prior.energy)
        if fold not in self._folds:
            pairs = zip(problem.model.dataset.points, fold.masks, strict=True)
            self._folds[fold] = problem.frames_of([block[~mask] for block, mask in pairs])
        return Series(problem, prior, FINE, self._folds[fold]).field()

    def solve(self, prior: Prior) -> tuple[Prior, Trial]:
        self.problem.prepare(prior.energy, alone=True)
        self._series = series = Series(self.problem, prior, ROUGH)
        self.trials = series.trials
        return series.prior, series.trial

    def field(self) -> ElementField:
        return self._series.field()

    def covariance(self) -> SeriesCovariance:
        return SeriesCovariance(self._series)

    def derivatives(self, nearby: Sequence[Prior]) -> Derivatives:
        """A change D in space is one of V'DV in the precision of the amplitudes of the modes V."""
        series, chain, at = self._series, self._series.chain, self._series.prior
        (weighted, variances, traces), count = series.moments, series.offsets.stop
        in_space = self._changes(series.changing, [at, *nearby])
        in_static = self._changes(
            series.staying,
            [replace(p, smoothing=p.weight / p.energy.static[0]) for p in (at, *nearby)],
        )
        frames, modes, columns = chain.amplitudes.shape
        # Of the traces, the posterior's less the prior's.
        traces -= Tridiagonal(np.full(frames, modes), modes * series.correlations)
        weighted, amplitudes = weighted - frames * np.eye(modes), chain.common[:count]
        static = chain.root[:count] @ chain.root[:count].T - np.eye(count)
        determinant, loads, static_loads = [], [], []
        for other, changing, smooth in zip(nearby, in_space, in_static, strict=True):
            correlations = self.problem.timeline.correlations(other.energy.duration)
            in_time = Tridiagonal.precision(correlations) - chain.prior
            local = at.energy.static[1] / other.energy.static[1] - 1
            staying = linalg.block_diag(smooth, local * np.eye(self.problem.offset_count))
            determinant.append(
                np.vdot(weighted, changing) + np.vdot(static, staying) + traces.dot(in_time)
            )
            loads.append(changing @ series.pulls + in_time @ chain.amplitudes)
            static_loads.append(staying @ amplitudes)
        objective = [
            np.vdot(load, chain.amplitudes) + np.vdot(static_load, amplitudes)
            for load, static_load in zip(loads, static_loads, strict=True)
        ]
        on_frames, on_common = np.concatenate(loads, axis=2), np.hstack(static_loads)
        information = np.tensordot(on_frames, chain.prior.solve(on_frames), ([0, 1], [0, 1]))
        information += on_common.T @ on_common
        padded = np.pad(on_common, ((0, len(chain.common) - count), (0, 0)))
        information -= chain.information(on_frames, padded)
        information = np.einsum("icjc->ij", information.reshape((len(nearby), columns) * 2))
        # A mesh must hold what is known at one instant, of whichever part needs more of it.
        leverages = np.maximum(
            _leverages(series.changing, 1 - variances),
            _leverages(series.staying, -np.diag(static)[series.static]),
        )
        symmetric = (information + information.T) / 2
        return Derivatives(np.array(determinant), np.array(objective), symmetric, leverages)

    def _changes(self, modes: Modes, priors: list[Prior]) -> list[Floats]:
        """V'DV, from the first of `priors` to each of the others."""
        (at, *others), vectors, block = priors, modes.vectors, self.problem.layout.block

        @cache
        def applied(form: Form | None) -> Floats:
            if form is None:
                return modes.precision @ vectors / at.weight
            return matrices.apply_to_each(self.problem.penalties.rows_of(form), vectors, block)

        changes = (self.change(at, other).items() for other in others)
        return [
            vectors.T @ sum(by[:, None] * applied(form) for form, by in each) for each in changes
        ]


def _leverages(modes: Modes, known: Floats) -> Floats:
    """Each unknown's share, from how much of each mode's variance the data remove."""
    return (modes.vectors * (modes.precision @ modes.vectors)) @ known
