"""The dense system of a kernel fit, in coordinates of about unit size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.errors import SolverError
from fem_fit.support.arrays import Floats, chunks
from fem_fit.system.trials import Trial


@dataclass(frozen=True)
class Equations:
    """Each measures the field's component along a direction at a point."""

    points: Floats
    along: Floats  # (rows, block)
    targets: Floats  # (rows, columns)
    variances: Floats  # sigma^2, and 0 for exact data
    polynomials: Floats  # what the free polynomials give


class KernelSystem:
    """[[K + smoothing * variances, P], [P', 0]]."""

    def __init__(self, kernel: Kernel, equations: Equations, copies: float = 0.0) -> None:
        self.kernel, self.equations, self.columns = kernel, equations, equations.targets.shape[1]
        noisy = np.count_nonzero(equations.variances)
        self.count = round(noisy * (1 - copies))
        self.contrasts = len(equations.points) - noisy + self.count - equations.polynomials.shape[1]
        self.gram = gram(kernel, equations, equations.points, equations.along)

    def solve(self, smoothing: float) -> tuple[Floats, Floats, Floats]:
        """The weights of the kernels and of the polynomials, and the system's inverse."""
        equations, (count, free) = self.equations, self.equations.polynomials.shape
        top = self.gram + np.diag(smoothing * equations.variances)
        # LAPACK's pivoting needs the two blocks at one size.
        size = np.abs(top).max()
        border = size * equations.polynomials
        matrix = np.block([[top, border], [border.T, np.zeros((free, free))]])
        factors, order, status = linalg.lapack.dgetrf(matrix)
        if status:
            raise SolverError(
                "The kernel matrix is singular. Remove repeated points, or smooth more."
            )
        solution = linalg.lu_solve((factors, order), np.pad(equations.targets, ((0, free), (0, 0))))
        scale = np.r_[np.ones(count), np.full(free, size)]
        inverse = linalg.lapack.dgetri(factors, order, lwork=64 * len(matrix))[0] * np.outer(
            scale, scale
        )
        return solution[:count], size * solution[count:], inverse

    @cached_property
    def unit(self) -> float:
        """A smoothing at which the kernel and the noise are of one size."""
        noisy = self.equations.variances[self.equations.variances > 0]
        return float(np.abs(self.gram).mean() / (np.exp(np.log(noisy).mean()) if len(noisy) else 1))

    def trial(self, smoothing: float) -> Trial:
        """The figures of a solve, from the spectrum and so with no factorisation."""
        reference, noise, squares, determinant = self._spectrum
        totals = np.maximum(1 - reference * noise, 1e-15) / smoothing + noise
        trace = np.count_nonzero(self.equations.variances) - np.sum(noise / totals)
        misfit, objective = np.sum(noise * squares / totals**2), np.sum(squares / totals)
        return Trial(misfit, objective, np.log(totals).sum() + determinant, trace)

    def trace(self, smoothing: float) -> float:
        return self.trial(smoothing).probed_trace or 0.0

    def misfit(self, smoothing: float) -> float:
        return self.trial(smoothing).misfit

    @cached_property
    def _spectrum(self) -> tuple[float, Floats, Floats, float]:
        """Kernel and noise made diagonal together, on the data that no polynomial explains."""
        equations, reference = self.equations, 1e-4 * self.unit
        contrasts = linalg.qr(equations.polynomials)[0][:, equations.polynomials.shape[1] :]
        noise = contrasts.T @ (equations.variances[:, None] * contrasts)
        both = contrasts.T @ self.gram @ contrasts + reference * noise
        try:
            values, vectors = linalg.eigh(noise, both)
        except linalg.LinAlgError:
            raise SolverError(
                "The kernel matrix is singular. Use a lower order or shift."
            ) from None
        squares = np.sum((vectors.T @ (contrasts.T @ equations.targets)) ** 2, axis=1)
        return reference, np.maximum(values, 0), squares, float(np.linalg.slogdet(both)[1])


def gram(kernel: Kernel, equations: Equations, points: Floats, along: Floats) -> Floats:
    """The kernel between components at `points` and the equations."""
    result = np.empty((len(points), len(equations.points)))
    for part in chunks(len(points), result.shape[1]):
        result[part] = kernel.matrix(points[part], along[part], equations.points, equations.along)
    return result
