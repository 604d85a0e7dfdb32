"""Penalised least squares under linear constraints."""

from dataclasses import dataclass

import numpy as np

from fem_fit.solvers.border import Border
from fem_fit.solvers.factor import Factors
from fem_fit.solvers.inputs import Constraints, NormalEquations, Penalty
from fem_fit.solvers.ksp import Options
from fem_fit.solvers.multigrid import Multigrid
from fem_fit.solvers.saddle import SaddlePoint
from fem_fit.spaces.coarsening import Coarsening
from fem_fit.support.arrays import Floats
from fem_fit.support.matrices import Mat, apply, diagonal, dot, inner
from fem_fit.support.parallel import Comm, largest


@dataclass(frozen=True)
class Solution:
    """A minimiser, and what the choice of the smoothing needs to know about it."""

    coefficients: Floats
    rough: Floats  # the coefficients less what costs nothing
    multipliers: Floats  # of the constraints: (G + smoothing R) c + C' multipliers = A'Wz
    misfit: float
    energy: float
    log_determinant: float  # of the whole system
    border: Border  # the columns of the penalty's background, and then the fixed effects
    backgrounds: int
    spread: Floats  # the border adds spread @ spread.T to the inverse of the sparse system
    rough_spread: Floats  # the same for `rough`

    @property
    def effects(self) -> Floats:
        return self.border.estimates[self.backgrounds :]

    @property
    def effect_root(self) -> Floats:
        """Their errors are effect_root @ e if those of the field are spread @ e."""
        return self.border.root[self.backgrounds :]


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

    @property
    def iterated(self) -> bool:
        """Whether multigrid has done the work, and not given way to a factorisation."""
        return isinstance(self.saddle, Multigrid) and not self.saddle.has_stalled

    def solve(
        self, data: NormalEquations, penalty: Penalty, smoothing: float, same_matrix: bool = False
    ) -> Solution:
        """Minimise the misfit plus `smoothing` times the energy."""
        comm, saddle, columns = self.comm, self.saddle, data.columns
        if not same_matrix:
            saddle.factorise(data.gram, smoothing, penalty.matrix, penalty.typical)
        # With the trend taken out first, no amount of smoothing can round it away.
        trend = self._trend(data, penalty.kernel, data.padded(penalty.mean))
        loads = data.rhs - apply(data.gram, trend) + smoothing * data.padded(penalty.load)
        targets = self._targets(data) - self._held(trend)
        # A column of the background is smoothed as what it would add to the data.
        count = penalty.backgrounds
        fields, at = penalty.polynomials[:, :count], [columns] * count
        loads = np.insert(loads, at, apply(data.gram, fields), axis=1)
        rough = saddle.solve(loads, np.insert(targets, at, self._held(fields), 1), self.tolerance)
        whole = rough + np.insert(trend, at, -fields, axis=1)

        # The background's equations, in a form that has no cancellation; and then the effects'.
        upper = inner(comm, smoothing * penalty.pull[:, :count], rough)
        last = np.arange(count - len(penalty.precisions), count)
        upper[last, columns + last] += smoothing * penalty.precisions
        lower = np.insert(data.products[columns:], at, 0, axis=1)
        lower -= self._seen(data, whole, saddle.multipliers)
        lower[:, columns : columns + count] = upper[:, columns + count :].T
        sizes = np.r_[np.zeros(count), np.diag(data.products)[columns:]]
        border = Border.of(np.vstack([upper, lower]), sizes, [count])

        coefficients, own = border.of_data(whole), border.of_data(rough)
        energy = max(dot(comm, own, apply(penalty.matrix, own)), 0.0)
        return Solution(
            coefficients=coefficients,
            rough=own,
            multipliers=border.of_data(saddle.multipliers),
            misfit=self.misfit(data, coefficients, border.estimates[count:]),
            energy=energy + float(np.sum(penalty.precisions @ border.estimates[last] ** 2)),
            log_determinant=saddle.log_determinant() + border.log_determinant,
            border=border,
            backgrounds=count,
            spread=border.spread(whole),
            rough_spread=border.spread(rough),
        )

    def _seen(self, data: NormalEquations, fields: Floats, multipliers: Floats) -> Floats:
        """X'W times the predictions of `fields`. A constraint's multiplier stands for its miss."""
        seen = inner(self.comm, data.rhs[:, data.columns :], fields)
        return seen + inner(self.comm, self._targets(data)[:, data.columns :], multipliers)

    def misfit(self, data: NormalEquations, coefficients: Floats, effects: Floats) -> float:
        """Of all the noisy data."""
        held = self.constraints.misfit(self.comm, coefficients, effects) if self.constraints else 0
        return data.misfit(self.comm, coefficients, effects) + held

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

    def violations(self, coefficients: Floats, effects: Floats) -> Floats:
        """By how much each of this rank's constraints is missed, relative to all their targets."""
        if not self.constraints:
            return np.empty(0)
        targets = self.constraints.targets[:, : effects.shape[1]]
        size = largest(self.comm, targets) or largest(self.comm, coefficients) or 1.0
        return np.abs(self.constraints.misses(coefficients, effects)).max(axis=1) / size

    def probe_trace(self, data: NormalEquations, count: int | None = None) -> float:
        """The trace of the last `solve`'s hat matrix, from seeded random probes (Hutchinson)."""
        count = count or (1 if data.gram.getSize()[0] > 40_000 else 2)
        held, traces = self.constraints, []

        def signs(matrix: Mat, seed: int) -> Floats:
            start, stop = matrix.getOwnershipRange()
            bits = np.random.default_rng(seed).integers(2, size=(stop, count), dtype=np.int32)
            return 2.0 * bits[start:] - 1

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

    def trend(self, data: NormalEquations, kernel: Floats) -> tuple[Floats, Floats]:
        """The field of `kernel`, and the effects, that come closest to all the data."""
        border = Border.of(*self.beyond(data, kernel))
        return border.of_data(self._trend(data, kernel, 0 * data.rhs)), border.estimates

    def beyond(self, data: NormalEquations, kernel: Floats) -> tuple[Floats, Floats]:
        """X'W times what the fields of `kernel` leave of [z X], and the diagonal of X'WX."""
        products, targets = data.products[data.columns :], self._targets(data)
        whole, left = (
            products - self._seen(data, fields, self._held(fields) - targets)
            for fields in (0 * data.rhs, self._trend(data, kernel, 0 * data.rhs))
        )
        return left, np.diag(whole, data.columns)

    def _trend(self, data: NormalEquations, kernel: Floats, mean: Floats) -> Floats:
        """`mean` plus the field of `kernel` that brings it close to all the data."""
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
