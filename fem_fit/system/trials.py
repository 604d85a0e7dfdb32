"""One energy on one problem, solved at any smoothing."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, exp, inf, isfinite, log

import numpy as np

from fem_fit.errors import SolverError
from fem_fit.geometry import Box, Outline
from fem_fit.priors import Energy
from fem_fit.priors.lattice import to_factor, to_step
from fem_fit.solvers import PenalisedSystem, Penalty, Solution
from fem_fit.spaces import Lagrange
from fem_fit.system.problem import Problem

# The energy's diagonal over the data's. Outside this range one is lost in the other's rounding.
BALANCE = (1e-10, 1e11)
ROUNDING = 1e-4  # the relative error of a solve that passes without a warning
NUDGE = 0.004  # in log(smoothing), for the derivative that gives the trace of the hat matrix
TRACE_ERROR, NOISE_ERROR = 0.05, 0.01  # that random probes may leave in edf and the noise variance
FEW = 400  # degrees of freedom
PROBED_FROM = 20_000  # unknowns, from which random probes are cheaper than a second factorisation


@dataclass(frozen=True)
class Trial:
    """The figures of one solve."""

    misfit: float
    objective: float  # misfit + smoothing * energy
    log_determinant: float  # of the posterior's precision, less the smoothing's part of the prior's
    probed_trace: float | None = None

    def laplace(
        self, count: float, columns: int, least: float = 0.0, most: float = inf
    ) -> tuple[float, float]:
        """-2 log of the restricted likelihood of `count` contrasts, and the variance of the noise
        that is best within these limits. For counts it is Laplace's approximation, at the mode.
        """
        if not isfinite(self.objective + self.log_determinant):
            return inf, inf
        variance = max(min(self.objective / max(count, 1), most), least, 1e-300)
        return count * log(
            variance
        ) + self.objective / variance + columns * self.log_determinant, variance


class Trials:
    """Each smoothing is solved for once. Every method is collective."""

    def __init__(
        self, problem: Problem, system: PenalisedSystem, energy: Energy, penalty: Penalty
    ) -> None:
        self.problem, self.energy, self.penalty, self._system = problem, energy, penalty, system
        self.count, self.columns = problem.data.count, problem.layout.columns
        self.free = penalty.free + problem.model.effect_count  # the unknowns that cost nothing
        self.contrasts = self.count + problem.exact_count - self.free  # the equations they leave
        domain, self._weights = problem.basis.domain, energy.potential_weights(problem.layout.block)
        self._unit = problem.strength * domain.extent ** (2.0 * energy.derivatives - domain.dim)
        # The scale follows the softer potential, so that it changes little with rho.
        self._unit /= self._weights.min()
        self._probed = system.is_iterative or (problem.size > PROBED_FROM and problem.is_dense)
        self._trials: dict[float, Trial] = {}

    def smoothing(self, step: int) -> float:
        """A step of the dimensionless lattice, in the user's units."""
        return float(self._unit * to_factor(step))

    def step(self, smoothing: float) -> int:
        """The step nearest to `smoothing`."""
        return to_step(smoothing / self._unit)

    @cached_property
    def steps(self) -> range:
        """Those at which the system can be solved accurately."""
        problem, weights = self.problem, self._weights / self._weights.min()
        if not self.count:
            return range(1)  # the smoothing has no effect on exact data
        lowest = BALANCE[0] * problem.heaviest / self.penalty.typical
        highest = BALANCE[1] * problem.weight / self.penalty.trace
        lowest, highest = lowest * np.exp(np.log(weights).mean()), highest * weights.mean()
        return range(self.step(min(lowest, highest)), self.step(highest) + 1)

    def clipped(self, smoothing: float) -> float:
        lowest, highest = self.smoothing(self.steps[0]), self.smoothing(self.steps[-1])
        return min(max(smoothing, lowest), highest) if self.count else smoothing

    def solvable(self, smoothing: float) -> float:
        """`smoothing`, or the nearest end of `steps` if rounding would spoil the fit there."""
        data = self.problem.data
        if not self.count:
            return smoothing or 1.0
        safe = self.clipped(smoothing)
        if safe == smoothing or not smoothing:
            return safe
        with suppress(SolverError):
            self._system.solve(data, self.penalty, smoothing)
            if self._system.error(data, self.penalty, smoothing) < ROUNDING:
                return smoothing
        return safe

    def probe(self, system: PenalisedSystem) -> float | None:
        """The trace of the last solve's hat matrix from random probes, if they are accurate.

        That needs a large trace, and data that far outnumber the unknowns that they reach. If the
        first trace is small, no later solve is probed, so that all are found in one way.
        """
        model = self.problem.model
        if system.is_iterative and isinstance(model.space, Lagrange):  # whose factor may not fit
            found, remeshed = system.probe_trace(self.problem.data), model.dataset.domain
            plain = isinstance(remeshed, Box | Outline) and not (
                model.space.is_graded or self.problem.constraints
            )
            # A small trace would take many probes, and a small mesh has the same.
            return None if plain and found < FEW and system is not self._system else found
        trace = system.probe_trace(self.problem.data) if self._probed else None
        if not (self._trials or self._system.is_iterative) and trace is not None and trace < 2000:
            self._probed, trace = False, None
        return trace

    def figures(self, solution: Solution, smoothing: float) -> Trial:
        rank = self.problem.size - self.penalty.kernel.shape[1] - self.problem.boundary.count
        rank += len(self.penalty.precisions)
        objective = solution.misfit + smoothing * solution.energy
        return Trial(solution.misfit, objective, solution.log_determinant - rank * log(smoothing))

    def trial(self, smoothing: float) -> Trial:
        if smoothing not in self._trials:
            try:
                solution = self._system.solve(self.problem.data, self.penalty, smoothing)
                figures = self.figures(solution, smoothing)
                self._trials[smoothing] = replace(figures, probed_trace=self.probe(self._system))
            except SolverError:
                self._trials[smoothing] = Trial(inf, inf, inf)
        return self._trials[smoothing]

    def trace(self, smoothing: float) -> float:
        """Of the noisy data's hat matrix, from the slope of the log determinant."""
        if not self.count:
            return 0.0
        here = self.trial(smoothing)
        if here.probed_trace is not None:
            return here.probed_trace
        slope = (self.trial(smoothing * exp(NUDGE)).log_determinant - here.log_determinant) / NUDGE
        return min(max(self.free - self.problem.exact_count - slope, 0.0), self.count)

    def misfit(self, smoothing: float) -> float:
        """The misfit that goes with `trace`, which belongs half way between two trials."""
        nudges = (0,) if self._probed else (0, NUDGE)
        return float(np.mean([self.trial(smoothing * exp(nudge)).misfit for nudge in nudges]))


@contextmanager
def trials_of(problem: Problem, energy: Energy, multigrid: bool = False) -> Iterator[Trials]:
    """For an energy that `problem` has prepared. With `multigrid` there is no determinant."""
    system = problem.system(multigrid=True) if multigrid else problem.search_system()
    with closing(system), problem.penalty(energy) as penalty:
        if multigrid:
            system.tolerance = 1e-5  # enough to compare two smoothings
        yield Trials(problem, system, energy, penalty)


def accurate_trace(
    probed: Callable[[int], float], trace: float, probes: int, count: int, most: int
) -> float:
    """The `trace` from these `probes` of so many data, or one from up to `most` if their error,
    sqrt(2 trace / probes), is too large.
    """
    rough = max(trace, 1.0)
    needed = ceil(2 * rough / min(TRACE_ERROR * rough, NOISE_ERROR * max(count - rough, 1)) ** 2)
    return min(probed(min(needed, most)) if count and needed > probes else rough, count)
