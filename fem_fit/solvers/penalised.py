"""Penalised least squares under linear constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.matrices import Mat, apply, diagonal, dot, inner
from fem_fit.parallel import Comm, largest
from fem_fit.solvers.inputs import Constraints, NormalEquations, Penalty
from fem_fit.solvers.ksp import Options
from fem_fit.solvers.multigrid import Multigrid
from fem_fit.solvers.saddle import SaddlePoint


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


class PenalisedSystem:
    """Solves a run of problems that share their constraints. Every method is collective."""

    def __init__(
        self,
        comm: Comm,
        constraints: Constraints | None,
        options: Options | None = None,
        prolongations: Sequence[Mat] = (),
    ) -> None:
        self.comm, self.constraints = comm, constraints
        self.saddle = SaddlePoint(comm, constraints, options)
        self.is_iterative, self.tolerance = bool(prolongations), 0.0
        if prolongations:
            self.saddle = Multigrid(comm, constraints, options, prolongations)

    def solve(
        self, data: NormalEquations, penalty: Penalty, smoothing: float, same_matrix: bool = False
    ) -> Solution:
        """Minimise the misfit plus `smoothing` times the energy."""
        comm = self.comm
        if not same_matrix:
            self.saddle.factorise(data.gram, smoothing, penalty.matrix, penalty.typical)
        log_determinant = self.saddle.log_determinant()
        targets = self._targets(data)

        # With the trend taken out first, no amount of smoothing can round it away.
        trend = self.trend(data, penalty.kernel, penalty.mean)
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

        coefficients = rough + trend
        energy = max(dot(comm, rough, apply(penalty.matrix, rough)), 0.0)
        energy += float(np.sum(penalty.precisions @ level[last:] ** 2))
        misfit = self.misfit(data, coefficients)
        return Solution(
            coefficients,
            rough,
            multipliers,
            misfit,
            energy,
            log_determinant,
            spread,
            rough_spread,
            level[last:],
            root[last:],
        )

    def misfit(self, data: NormalEquations, coefficients: Floats) -> float:
        """Of all the noisy data."""
        apart = self.constraints.misfit(self.comm, coefficients) if self.constraints else 0.0
        return data.misfit(self.comm, coefficients) + apart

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

    def violations(self, coefficients: Floats) -> Floats:
        """By how much each of this rank's constraints is missed, relative to all their targets."""
        if not self.constraints:
            return np.empty(0)
        targets = self.constraints.targets
        size = largest(self.comm, targets) or largest(self.comm, coefficients) or 1.0
        return np.abs(self._held(coefficients) - targets).max(axis=1) / size

    def probe_trace(self, data: NormalEquations) -> float:
        """The trace of the last `solve`'s hat matrix, from seeded random probes (Hutchinson)."""
        start, stop = data.gram.getOwnershipRange()
        count = 1 if data.gram.getSize()[0] > 40_000 else 2
        signs = np.random.default_rng(0).integers(2, size=(stop, count), dtype=np.int32)[start:]
        probes, scale = 2.0 * signs - 1, np.sqrt(diagonal(data.gram))[:, None]
        # Scaling by the diagonal brings the operator near to symmetry, which lowers the variance.
        source = np.divide(probes, scale, out=np.zeros_like(probes), where=scale > 0)
        image = self.respond(apply(data.gram, source))
        return min(max(dot(self.comm, probes * scale, image) / count, 0.0), data.count)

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

    def trend(self, data: NormalEquations, kernel: Floats, mean: Floats | float = 0.0) -> Floats:
        """`mean` plus the field of `kernel` that brings it close to all the data."""
        mean = mean + np.zeros_like(data.rhs)
        if not kernel.shape[1]:
            return mean
        held, targets = self._held(kernel), self._targets(data) - self._held(mean)
        matrix, rhs = np.zeros((1, 1)), np.zeros((1, 1))
        for left, right, target in (
            (kernel, apply(data.gram, kernel), data.rhs - apply(data.gram, mean)),
            (held, held, targets),
        ):
            gram = inner(self.comm, left, right)
            size = np.trace(gram) or 1.0
            matrix, rhs = matrix + gram / size, rhs + inner(self.comm, left, target) / size
        return mean + kernel @ np.linalg.lstsq(matrix, rhs, rcond=1e-13)[0]
