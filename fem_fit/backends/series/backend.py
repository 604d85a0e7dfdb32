"""The final solve of a series, and its standard deviation."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_fit.backends.backend import Backend, Solved
from fem_fit.backends.covariance import Inverse, SparseCovariance
from fem_fit.backends.series import stacked
from fem_fit.backends.series.problem import SeriesProblem
from fem_fit.backends.series.solution import FINE, MOST_MODES, Modes, Series
from fem_fit.errors import warn
from fem_fit.model import Model
from fem_fit.observations import Dataset, PointBlock
from fem_fit.solvers import Options
from fem_fit.spaces import Field, Placement
from fem_fit.support import matrices
from fem_fit.support.arrays import Floats, Ints
from fem_fit.system.problem import Problem


class SeriesBackend(Backend):
    """A sparse factorisation in space, and LAPACK from frame to frame."""

    problem: SeriesProblem

    def __init__(self, model: Model, options: Options, problem: Problem) -> None:
        super().__init__(model, options)
        assert isinstance(problem, SeriesProblem)
        self.problem = problem
        self._solved: Series | None = None
        problem.prepare(model.energy)
        problem.check_effects(model.energy)

    def reweigh(self, dataset: Dataset) -> None:
        self.model, self._solved = replace(self.model, dataset=dataset), None
        self.problem.reweigh(dataset)

    def predict(self) -> Field:
        return self._series.field()

    def variances(self, blocks: list[PointBlock]) -> list[Floats]:
        covariance = SeriesCovariance(self._series)
        return [covariance.of_data(block) for block in blocks]

    def solve(self) -> Solved:
        problem, series, energy = self.problem, self._series, self.model.energy
        trial, smoothing, modes = series.trial, series.prior.weight, series.changing
        if max(modes.lost, series.staying.lost) > 1:
            warn(
                f"The data hold finer detail than the {MOST_MODES:,} patterns that a series can "
                "have. For all of it, fit one time at a time (--where), or a smaller region."
            )
        pulled = modes.precision @ np.hstack([*modes.vectors @ series.pulls])
        parts = np.sum(pulled * np.hstack([*series.parts[1:]]), axis=1) / smoothing
        found = series.parts, series.shifts, series.chain.common[series.effects], trial.misfit
        if stacked.is_needed(self.model):
            found = stacked.solve(problem, series.prior)
        return Solved(
            field=problem.series(*found[:3], energy, finished=True),
            smoothing=smoothing,
            misfit=found[3],
            energy=(trial.objective - trial.misfit) / smoothing,
            squares=problem.data.squares,
            trace=series.trace - problem.exact_count,
            noisy=problem.data.count,
            exact=problem.exact_count,
            free=series.trials.free,
            solver=f"{series.solver} in space, block elimination in time",
            underdetermined=problem.penalties.pieces.underdetermined(0),
            energies=energy.split(problem.comm, parts, problem.layout.block),
            effect_root=series.chain.root[series.effects],
        )

    @property
    def _series(self) -> Series:
        if self._solved is None:
            self._solved = Series(self.problem, self.model.prior, FINE)
        return self._solved


class SeriesCovariance(SparseCovariance):
    """For each time asked about, it makes the entries that a map's covariance has."""

    def __init__(self, series: Series) -> None:
        problem = series.problem
        self._basis, self._layout, self._series = problem.basis, problem.layout, series
        self._design = problem.model.dataset.design
        staying, changing = self._beyond(series.staying), self._beyond(series.changing)
        self._unseen = [staying.entries, changing.entries]
        self._inverse = copy(changing)  # its entries are overwritten for each time
        self._inverse.entries = changing.entries.copy()

    def within_rows(self, block: PointBlock) -> Floats:
        """In the fit itself, a position that reports only once has no offset."""
        result, stations = super().within_rows(block), self._series.problem.stations
        if len(stations.points) and not self._layout.coupled:
            result[stations.of(block.points) == len(stations.points)] -= self._series.local**2
        return result

    def _predicted(self, placed: Placement, block: PointBlock) -> Floats:
        series, arrived = self._series, block.sent(placed)
        assert arrived.times is not None
        shape = (block.data.shape[1] // self._layout.columns * block.data.shape[2],) * 2
        result, order = np.full((len(arrived), *shape), np.nan), np.argsort(arrived.times)
        times, starts = np.unique(arrived.times[order], return_index=True)
        timeline, fixed = series.problem.timeline, series.fixed(series.chain.root)
        mixes = zip(*timeline.between(times, series.prior.energy.duration), strict=True)
        for some, (first, weights, left) in zip(np.split(order, starts[1:]), mixes, strict=False):
            (within, across), (later, _) = self._frames[first : first + 2]
            a, b, vectors = weights[0], weights[1], series.changing.vectors
            own = a * a * within + b * b * later + a * b * (across + across.T)
            spread = np.tensordot(weights, series.chain.spread[first : first + 2], 1)
            spread = vectors @ spread + fixed
            self._inverse.entries.data[:] = sum(unseen.data for unseen in self._unseen)
            self._inverse.add(vectors @ (own + left * np.eye(len(own))), vectors)
            self._inverse.add(spread, spread)
            result[some] = self._with_offsets(arrived[some], placed.cells[some], spread)
        return placed.reply(result)

    def _with_offsets(self, block: PointBlock, cells: Ints, spread: Floats) -> Floats:
        """A station's offset is one more effect. Any other point has one too, which is unknown."""
        series, x = self._series, block.columns(self._layout, self._design)
        root, stations = series.chain.root[series.effects], series.problem.stations
        result = self._in_cells(block, cells, x, spread @ root.T, root)
        if self._layout.coupled or not (count := len(stations.points)):
            return result
        at = np.flatnonzero((own := stations.of(block.points)) < count)
        root = np.vstack([root, series.local * series.chain.root[series.offsets]])
        x = np.concatenate([x[at], own[at, None, None] == np.arange(count)], axis=2)
        result += series.local**2
        result[at] = self._in_cells(block[at], cells[at], x, spread @ root.T, root)
        return result

    @cached_property
    def _frames(self) -> list[tuple[Floats, Floats]]:
        return [*self._series.chain.covariances()][::-1]

    def _beyond(self, modes: Modes) -> Inverse:
        """The prior covariance of all other modes. With the data in the matrix that is inverted,
        the difference has no cancellation, and those modes change little, as they are faint.
        """
        problem = self._series.problem
        precision = matrices.sum_with_pattern(modes.precision, modes.share * problem.gram)
        inverse = Inverse(problem, precision, modes.vectors[:, :0], data=False)
        inverse.add(-modes.vectors / (1 + modes.strengths), modes.vectors)
        return inverse
