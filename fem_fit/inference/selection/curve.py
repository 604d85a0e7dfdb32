"""How well one energy explains the data, along the scale of the smoothing."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from math import exp, inf, isfinite, log
from typing import Literal

import numpy as np

from fem_fit import matrices
from fem_fit.backends.problem import Problem
from fem_fit.errors import SolverError
from fem_fit.inference.selection.lattice import to_factor, to_step
from fem_fit.priors import Energy
from fem_fit.solvers import LinearSolver, NormalEquations, PenalisedSystem, Penalty

type Criterion = Literal["reml", "gcv", "cv"]

# The energy's diagonal over the data's. Outside this range one is lost in the other's rounding.
BALANCE = (1e-10, 1e11)
ROUNDING = 1e-4  # the relative error of a solve that passes without a word
NUDGE = 0.004  # in log(smoothing), for the derivative that gives the degrees of freedom
PROBED_FROM = 20_000  # unknowns
CV_SCALE = 200  # makes 1% in mean squared error count like one parameter in a likelihood


@dataclass(frozen=True)
class Trial:
    """The figures of one solve."""

    misfit: float
    objective: float  # misfit + smoothing * energy
    log_determinant: float
    probed_edf: float | None = None


class Curve:
    """Scores on the scale of -2 log likelihood. Each costs solves once, and is collective."""

    def __init__(
        self, problem: Problem, system: PenalisedSystem, energy: Energy, penalty: Penalty
    ) -> None:
        self.problem, self.energy, self.penalty, self._system = problem, energy, penalty, system
        domain = problem.basis.domain
        self._unit = problem.dataset.strength * domain.extent ** (
            2.0 * energy.derivatives - domain.dim
        )
        # The scale follows the softer potential, so that it changes little with rho.
        self._weights = energy.weights(problem.layout.block)
        self._unit /= self._weights.min()
        self._quick = system.is_iterative  # it then has no determinant
        self._probed = self._quick or (problem.size > PROBED_FROM and problem.is_dense)
        self._trials: dict[float, Trial] = {}
        self._held_out: dict[float, float] = {}

    def smoothing(self, step: int) -> float:
        """A step of the dimensionless scale, in the user's units."""
        return float(self._unit * to_factor(step))

    def step(self, smoothing: float) -> int:
        """The step nearest to `smoothing`."""
        return to_step(smoothing / self._unit)

    @cached_property
    def steps(self) -> range:
        """Those at which the system can be solved accurately."""
        problem = self.problem
        if not problem.data.count:
            return range(1)  # the smoothing has no effect on exact data
        lowest, highest = (
            problem.heaviest / self.penalty.typical,
            problem.weight / self.penalty.trace,
        )
        lowest *= np.exp(np.log(self._weights).mean()) / self._weights.min()
        highest *= self._weights.mean() / self._weights.min()
        lowest, highest = BALANCE[0] * lowest, BALANCE[1] * highest
        return range(self.step(min(lowest, highest)), self.step(highest) + 1)

    def solvable(self, smoothing: float) -> float:
        """`smoothing`, or the nearest end of `steps` if rounding would spoil the fit there."""
        data = self.problem.data
        safe = min(max(smoothing, self.smoothing(self.steps[0])), self.smoothing(self.steps[-1]))
        if safe == smoothing or not smoothing or not data.count:
            return safe
        with suppress(SolverError):
            self._system.solve(data, self.penalty, smoothing)
            if self._system.error(data, self.penalty, smoothing) < ROUNDING:
                return smoothing
        return safe

    @property
    def contrasts(self) -> int:
        """The equations that are left once the fields that cost nothing are fitted."""
        return self.problem.data.count + self.problem.exact_count - self.penalty.free

    def probe(self, system: PenalisedSystem) -> float | None:
        """The degrees of freedom of the last solve from random probes, if they are accurate.

        That saves a large factorisation. It needs many degrees of freedom, and data that far
        outnumber the unknowns that they reach. The first answer settles it for the whole curve.
        """
        edf = system.probe_edf(self.problem.data) if self._probed else None
        if not (self._trials or self._quick) and edf is not None and edf < 2000:
            self._probed, edf = False, None
        return edf

    def trial(self, smoothing: float) -> Trial:
        if smoothing not in self._trials:
            try:
                solution = self._system.solve(self.problem.data, self.penalty, smoothing)
                objective = solution.misfit + smoothing * solution.energy
                edf = self.probe(self._system)
                trial = Trial(solution.misfit, objective, solution.log_determinant, edf)
                self._trials[smoothing] = trial
            except SolverError:
                self._trials[smoothing] = Trial(inf, inf, inf)
        return self._trials[smoothing]

    def edf(self, smoothing: float) -> float:
        """The trace of the noisy data's hat matrix, from the slope of the log determinant."""
        problem = self.problem
        if not problem.data.count:
            return 0.0
        here = self.trial(smoothing)
        if here.probed_edf is not None:
            return here.probed_edf
        ahead = self.trial(smoothing * exp(NUDGE))
        unknowns = problem.size + self.penalty.backgrounds - problem.exact_count
        edf = unknowns - (ahead.log_determinant - here.log_determinant) / NUDGE
        return min(max(edf, 0.0), problem.data.count)

    def score(self, criterion: Criterion, smoothing: float) -> float:
        """Lower is better; infinite where the criterion cannot judge."""
        value = {"reml": self._reml, "gcv": self._gcv, "cv": self._cv}[criterion](smoothing)
        return value if isfinite(value) else inf

    @cached_property
    def prior_score(self) -> float:
        """What REML adds to compare energies that have a length, or differ only in rho."""
        problem, penalty = self.problem, self.penalty
        if penalty.log_determinant is not None:
            return -problem.layout.columns * penalty.log_determinant
        with closing(LinearSolver(penalty.matrix, definite=True)) as prior:
            try:
                prior.update()
            except SolverError:
                return inf
            return -problem.layout.columns * prior.log_determinant()

    def held_out_misfit(self, smoothing: float) -> float:
        """The weighted sum of squared errors of predicting each fold from the others."""
        if smoothing not in self._held_out:
            misfits = (self._predict(fold, smoothing) for fold in self.problem.folds)
            self._held_out[smoothing] = sum(misfits)
        return self._held_out[smoothing]

    def _reml(self, smoothing: float) -> float:
        trial, rank = self.trial(smoothing), self.problem.size - self.penalty.kernel.shape[1]
        fit = self.contrasts * _log(trial.objective)
        return self.problem.layout.columns * (fit + trial.log_determinant - rank * log(smoothing))

    def _gcv(self, smoothing: float) -> float:
        count = self.problem.data.count
        left = count - self.edf(smoothing)
        if not left > max(0.5, 1e-3 * count):
            return inf
        misfit = self.trial(smoothing).misfit
        if not self._probed:  # the degrees of freedom belong half way between two trials
            misfit = (misfit + self.trial(smoothing * exp(NUDGE)).misfit) / 2
        return self.problem.layout.columns * count * _log(misfit / left**2)

    def _cv(self, smoothing: float) -> float:
        return CV_SCALE * _log(self.held_out_misfit(smoothing))

    def _predict(self, fold: NormalEquations, smoothing: float) -> float:
        data = self.problem.data
        gram = data.gram.copy()
        try:
            matrices.add_scaled(gram, -1.0, fold.gram)
            rest = NormalEquations(
                gram, data.rhs - fold.rhs, data.squares - fold.squares, data.count - fold.count
            )
            solution = self._system.solve(rest, self.penalty, smoothing)
            return fold.misfit(self.problem.comm, solution.coefficients)
        except SolverError:
            return inf
        finally:
            gram.destroy()


@contextmanager
def open_curve(problem: Problem, energy: Energy, quick: bool = False) -> Iterator[Curve]:
    """The curve of an energy that `problem` has prepared, with a solver of its own.

    A `quick` one uses multigrid and random probes, and cannot score by REML.
    """
    with (
        closing(problem.system(multigrid=quick and problem.suits_multigrid)) as system,
        problem.penalty(energy) as penalty,
    ):
        system.tolerance = 1e-5
        yield Curve(problem, system, energy, penalty)


def _log(value: float) -> float:
    return log(max(value, 1e-300))
