"""Penalised least squares under linear constraints."""

from dataclasses import dataclass, replace

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.matrices import Mat, apply, diagonal, dot, inner
from fem_fit.parallel import Comm, largest
from fem_fit.solvers.effects import Regression
from fem_fit.solvers.factor import Factors
from fem_fit.solvers.inputs import Constraints, NormalEquations, Penalty
from fem_fit.solvers.ksp import Options
from fem_fit.solvers.multigrid import Multigrid
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces.coarsening import Coarsening


@dataclass(frozen=True)
class Solution:
    """A minimiser, and what the choice of the smoothing needs to know about it."""

    coefficients: Floats
    rough: Floats  # the coefficients less what costs nothing
    multipliers: Floats  # of the constraints: (G + smoothing R) c + C' multipliers = A'Wz
    misfit: float
    energy: float
    log_determinant: float  # of the whole system, background included
    spread: Floats  # the background adds spread @ spread.T to the inverse of the sparse system
    rough_spread: Floats  # the same for `rough`
    amplitudes: Floats  # of the columns of the background that have precisions,
    amplitude_spread: Floats  # and their part of the same spread
    # With fixed effects: those, and each covariate's part of the field if it were the data. They
    # are among the columns of the last two spreads, but not of `spread`.
    regression: Regression | None = None
    smoothed: Floats | None = None

    @property
    def effects(self) -> Floats | None:
        return self.regression.estimates if self.regression else None


class PenalisedSystem:
    """Solves a run of problems that share their constraints. Every method is collective."""

    def __init__(
        self,
        comm: Comm,
        constraints: Constraints | None,
        options: Options | None = None,
        coarsening: Coarsening | None = None,
        factors: Factors | None = None,
    ) -> None:
        self.comm, self.constraints = comm, constraints
        self.saddle = SaddlePoint(comm, constraints, options, factors)
        self.is_iterative, self.tolerance = bool(coarsening), 0.0
        if coarsening:
            self.saddle = Multigrid(comm, constraints, options, coarsening)

    def solve(
        self, data: NormalEquations, penalty: Penalty, smoothing: float, same_matrix: bool = False
    ) -> Solution:
        """Minimise the misfit plus `smoothing` times the energy."""
        if not same_matrix:
            self.saddle.factorise(data.gram, smoothing, penalty.matrix, penalty.typical)
        if data.covariates:  # no source drives their columns
            mean, load = (
                np.hstack([each + np.zeros_like(data.rhs), 0 * data.covariates.cross])
                for each in (penalty.mean, penalty.load)
            )
            penalty = replace(penalty, mean=mean, load=load)
        found = self._smoothed(*self._widened(data), penalty, smoothing)
        if data.covariates:
            left, each = self._left(data, found.coefficients, found.multipliers), found
            fitted = Regression.of(left, np.diag(data.covariates.gram))
            found = replace(
                each,
                **{
                    name: fitted.of_data(getattr(each, name))
                    for name in ("coefficients", "rough", "multipliers", "amplitudes")
                },  # type: ignore[arg-type]
                log_determinant=each.log_determinant + fitted.log_determinant,
                rough_spread=np.hstack([each.rough_spread, fitted.spread(each.rough)]),
                amplitude_spread=np.hstack([each.amplitude_spread, fitted.spread(each.amplitudes)]),
                regression=fitted,
                smoothed=each.coefficients[:, data.rhs.shape[1] :],
            )
        energy = max(dot(self.comm, found.rough, apply(penalty.matrix, found.rough)), 0.0)
        energy += float(np.sum(penalty.precisions @ found.amplitudes**2))
        misfit = self.misfit(data, found.coefficients, found.effects)
        return replace(found, misfit=misfit, energy=energy)

    def _widened(self, data: NormalEquations) -> tuple[NormalEquations, Floats]:
        """The data and the targets, with the covariates as further columns."""
        targets = self._targets(data)
        if not data.covariates:
            return data, targets
        cross = data.covariates.cross
        held = self.constraints.covariates if self.constraints else None
        targets = np.hstack([targets, cross[:0] if held is None else held])
        return replace(data, rhs=np.hstack([data.rhs, cross])), targets

    def _left(self, data: NormalEquations, coefficients: Floats, multipliers: Floats) -> Floats:
        """X'W times the residuals of [z X]. An exact datum's multiplier stands for its own."""
        assert data.covariates
        left = data.covariates.products - inner(self.comm, data.covariates.cross, coefficients)
        if self.constraints and self.constraints.covariates is not None:
            left -= inner(self.comm, self.constraints.covariates, multipliers)
        return left

    def _smoothed(
        self, data: NormalEquations, targets: Floats, penalty: Penalty, smoothing: float
    ) -> Solution:
        """Each column on its own, with no effects. The misfit and the energy are left at 0."""
        comm = self.comm
        log_determinant = self.saddle.log_determinant()

        # With the trend taken out first, no amount of smoothing can round it away.
        trend = self._trend(data, targets, penalty.kernel, penalty.mean)
        rhs = data.rhs - apply(data.gram, trend) + smoothing * penalty.load
        rough = self.saddle.solve(rhs, targets - self._held(trend), self.tolerance)
        spread, rough_spread, multipliers = rough[:, :0], rough[:, :0], self.saddle.multipliers
        level, root, last = (
            rough[:0],
            np.empty((0, 0)),
            penalty.backgrounds - len(penalty.precisions),
        )
        if penalty.backgrounds:
            # The background's Schur complement, in a form that has no cancellation.
            constants, pull = penalty.polynomials, smoothing * penalty.pull
            seen = self.saddle.solve(
                apply(data.gram, constants), self._held(constants), self.tolerance
            )
            schur = inner(comm, pull, seen)
            schur[last:, last:] += np.diag(smoothing * penalty.precisions)
            scales = np.abs(np.diag(schur)) ** -0.5
            values, vectors = np.linalg.eigh((schur + schur.T) / 2 * np.outer(scales, scales))
            root = scales[:, None] * vectors / np.sqrt(np.abs(values))
            level = root @ root.T @ inner(comm, pull, rough)
            rough, trend = rough - seen @ level, trend + constants @ level
            multipliers = multipliers - self.saddle.multipliers @ level
            log_determinant += float(np.log(np.abs(values) / scales**2).sum())
            spread, rough_spread = (constants - seen) @ root, -seen @ root

        return Solution(
            rough + trend,
            rough,
            multipliers,
            0.0,
            0.0,
            log_determinant,
            spread,
            rough_spread,
            level[last:],
            root[last:],
        )

    def misfit(
        self, data: NormalEquations, coefficients: Floats, effects: Floats | None = None
    ) -> float:
        """Of all the noisy data."""
        apart = self.constraints.misfit(self.comm, coefficients) if self.constraints else 0.0
        return data.misfit(self.comm, coefficients, effects) + apart

    def error(self, data: NormalEquations, penalty: Penalty, smoothing: float) -> float:
        """The relative error of the last `solve`'s solver on a problem whose answer is known.

        The answer is a polynomial, the field that rounding in the energy's matrix harms most.
        """
        known = penalty.probed * penalty.polynomials.sum(axis=1, keepdims=True)
        rhs = apply(data.gram, known) + smoothing * penalty.probed * penalty.pull.sum(
            axis=1, keepdims=True
        )
        miss = self.saddle.solve(rhs, self._held(known), 1e-8) - known
        gauge = penalty.gauge
        miss -= (
            gauge
            @ np.linalg.lstsq(inner(self.comm, gauge, gauge), inner(self.comm, gauge, miss))[0]
        )
        return float(np.sqrt(dot(self.comm, miss, miss) / (dot(self.comm, known, known) or np.inf)))

    def violations(self, coefficients: Floats, effects: Floats | None = None) -> Floats:
        """By how much each of this rank's constraints is missed, relative to all their targets."""
        if not self.constraints:
            return np.empty(0)
        targets = self.constraints.targets
        size = largest(self.comm, targets) or largest(self.comm, coefficients) or 1.0
        if effects is not None and self.constraints.covariates is not None:
            targets = targets - self.constraints.covariates @ effects
        return np.abs(self._held(coefficients) - targets).max(axis=1) / size

    def probe_trace(self, data: NormalEquations, count: int | None = None) -> float:
        """The trace of the last `solve`'s hat matrix, from seeded random probes (Hutchinson)."""
        count = count or (1 if data.gram.getSize()[0] > 40_000 else 2)
        held, traces = self.constraints, []

        def signs(matrix: Mat, seed: int) -> Floats:
            start, stop = matrix.getOwnershipRange()
            return (
                2.0
                * np.random.default_rng(seed).integers(2, size=(stop, count), dtype=np.int32)[
                    start:
                ]
                - 1
            )

        probes, scale = signs(data.gram, 0), np.sqrt(diagonal(data.gram))[:, None]
        # Scaling by the diagonal brings the operator near to symmetry, which lowers the variance.
        source = np.divide(probes, scale, out=np.zeros_like(probes), where=scale > 0)
        traces.append(dot(self.comm, probes * scale, self.respond(apply(data.gram, source))))
        if held and largest(self.comm, held.variances):
            probes, roots = signs(held.matrix, 1), np.sqrt(held.variances)[:, None]
            image = self._held(self.saddle.solve(0 * source, roots * probes, 1e-3))
            traces.append(dot(self.comm, probes / np.where(roots > 0, roots, np.inf), image))
        return min(max(sum(traces) / count, 0.0), data.count)

    def respond(self, loads: Floats) -> Floats:
        """The last `solve`'s sparse system, applied inversely with the constraints held at 0."""
        return self.saddle.solve(loads, 0 * self._held(loads), 1e-3)

    def close(self) -> None:
        self.saddle.close()

    def _targets(self, data: NormalEquations) -> Floats:
        return self.constraints.targets if self.constraints else data.rhs[:0]

    def _held(self, fields: Floats) -> Floats:
        """C @ fields."""
        return apply(self.constraints.matrix, fields) if self.constraints else fields[:0]

    def trend(self, data: NormalEquations, kernel: Floats) -> tuple[Floats, Floats | None]:
        """The field of `kernel`, and the effects, that come closest to all the data."""
        fields = self._trend(*self._widened(data), kernel)
        if not data.covariates:
            return fields, None
        fitted = Regression.of(*self.beyond(data, kernel))
        return fitted.of_data(fields), fitted.estimates

    def beyond(self, data: NormalEquations, kernel: Floats) -> tuple[Floats, Floats]:
        """X'W times what the fields of `kernel` leave of [z X], and the diagonal of X'WX."""
        wide, targets = self._widened(data)
        whole, left = (
            self._left(data, fields, self._held(fields) - targets)
            for fields in (0 * wide.rhs, self._trend(wide, targets, kernel))
        )
        return left, np.diag(whole, data.rhs.shape[1])

    def _trend(
        self, data: NormalEquations, targets: Floats, kernel: Floats, mean: Floats | float = 0.0
    ) -> Floats:
        """`mean` plus the field of `kernel` that brings it close to all the data."""
        mean = mean + np.zeros_like(data.rhs)
        if not kernel.shape[1]:
            return mean
        held, targets = self._held(kernel), targets - self._held(mean)
        matrix, rhs = np.zeros((1, 1)), np.zeros((1, 1))
        for left, right, target in (
            (kernel, apply(data.gram, kernel), data.rhs - apply(data.gram, mean)),
            (held, held, targets),
        ):
            gram = inner(self.comm, left, right)
            size = np.trace(gram) or 1.0
            matrix, rhs = matrix + gram / size, rhs + inner(self.comm, left, target) / size
        return mean + kernel @ np.linalg.lstsq(matrix, rhs, rcond=1e-13)[0]
