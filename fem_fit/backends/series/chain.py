"""Least squares for amplitudes that are coupled from frame to frame, by block elimination.

Each frame has r amplitudes w, with the prior precision Q x I, where Q is tridiagonal in time. Some
further unknowns g are common to all frames; they border the system, and have a Schur complement.
Time and memory grow with the number of frames, and no faster.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack, solveh_banded

from fem_fit.errors import SolverError
from fem_fit.solvers.border import Border
from fem_fit.support.arrays import Floats


@dataclass(frozen=True)
class Tridiagonal:
    """A symmetric matrix over the frames."""

    diagonal: Floats
    beside: Floats

    @classmethod
    def precision(cls, correlations: Floats) -> "Tridiagonal":
        """Of a Markov process with the variance 1, and these correlations between neighbours."""
        links = correlations / (1 - correlations**2)
        return cls(1 + np.r_[0, links * correlations] + np.r_[links * correlations, 0], -links)

    def __sub__(self, other: "Tridiagonal") -> "Tridiagonal":
        return Tridiagonal(self.diagonal - other.diagonal, self.beside - other.beside)

    def __matmul__(self, frames: Floats) -> Floats:
        """For an array (frame, row, column)."""
        result, beside = self.diagonal[:, None, None] * frames, self.beside[:, None, None]
        result[1:] += beside * frames[:-1]
        result[:-1] += beside * frames[1:]
        return result

    def solve(self, frames: Floats) -> Floats:
        bands = [np.r_[0, self.beside], self.diagonal]
        return solveh_banded(bands, frames.reshape(len(frames), -1)).reshape(frames.shape)

    def dot(self, other: "Tridiagonal") -> float:
        """The trace of their product."""
        return float(self.diagonal @ other.diagonal + 2 * self.beside @ other.beside)


class Chain:
    """The posterior, with the noise's variance taken as 1.

    `frames` gives each one's weighted rows as (Z, [z E]): Z acts on w, z has `columns` of data, and
    E acts on g. `precisions` is the diagonal of the prior on g, with 0 for a free one.
    """

    def __init__(
        self,
        frames: Iterable[tuple[Floats, Floats]],
        correlations: Floats,
        precisions: Floats,
        columns: int,
    ) -> None:
        self.prior = prior = Tridiagonal.precision(correlations)
        self._inverses, loads = list[Floats](), list[Floats]()
        products, determinant = np.zeros((columns + len(precisions),) * 2), 0.0
        for t, (own, common) in enumerate(frames):
            block = own.T @ own
            block.flat[:: len(block) + 1] += prior.diagonal[t]
            if t:
                block -= prior.beside[t - 1] ** 2 * self._inverses[-1]
            factor, failed = lapack.dpotrf(block.T, lower=True, overwrite_a=True)
            if failed:
                raise SolverError("The series is too close to singular. Use more smoothing.")
            determinant += 2 * np.log(np.diag(factor)).sum()
            root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            self._inverses.append(blas.dtrmm(1.0, root, root, lower=True, trans_a=True))
            loads.append(own.T @ common)
            products += common.T @ common
        crossed = np.array(loads)
        solved = self._solve(crossed)
        products[columns:, columns:] += np.diag(precisions)
        left = products[columns:] - _stacked(crossed)[:, columns:].T @ _stacked(solved)
        found = Border.of(left, np.diag(products)[columns:])
        self.common, self.root = found.estimates, found.root
        self.amplitudes = found.of_data(_stacked(solved)).reshape(len(solved), -1, columns)
        # An error root @ e in g comes with the error spread @ e in w.
        self.spread = found.spread(_stacked(solved)).reshape(*solved.shape[:2], -1)
        self.log_determinant = float(  # less that of the prior
            determinant
            + found.log_determinant
            + solved.shape[1] * np.log1p(-(correlations**2)).sum()
        )

    def information(self, on_amplitudes: Floats, on_common: Floats) -> Floats:
        """L'PL for the posterior covariance P, and columns L with these two parts."""
        loads = _stacked(on_amplitudes)
        seen = _stacked(self.spread).T @ loads + self.root.T @ on_common
        return loads.T @ _stacked(self._solve(on_amplitudes)) + seen.T @ seen

    def covariances(self) -> Iterator[tuple[Floats, Floats]]:
        """Of w if g were known, from the last frame back: in it, and between it and the next."""
        within, across = self._inverses[-1], 0 * self._inverses[-1]
        yield within, across
        for inverse, link in zip(self._inverses[-2::-1], self.prior.beside[::-1], strict=True):
            across = -link * inverse @ within
            within = inverse - link * across @ inverse
            yield within, across

    def errors(self, in_frames: Floats, in_common: Floats) -> tuple[Floats, Floats]:
        """Of w and of g, drawn from the last frame back, from white noise of their shapes."""
        result, links = np.empty_like(in_frames), self.prior.beside
        for t in range(len(result))[::-1]:
            result[t] = np.linalg.cholesky(self._inverses[t]) @ in_frames[t]
            if t < len(links):
                result[t] -= links[t] * (self._inverses[t] @ result[t + 1])
        return result + self.spread @ in_common, self.root @ in_common

    def moments(self) -> tuple[Floats, Floats, Tridiagonal]:
        """Of the whole covariance P of w: the sum of Q[t, s] P[t, s], the mean of the diagonal of
        P[t, t], and the traces of P[t, s].
        """
        spread, prior = self.spread, self.prior
        weighted = np.tensordot(prior @ spread, spread, ([0, 2], [0, 2]))
        variances = np.einsum("tie,tie->ti", spread, spread)
        traces, links = (
            np.r_[np.einsum("tie,tie->t", spread[1:], spread[:-1]), 0],
            np.r_[prior.beside, 0],
        )
        for t, (within, across) in zip(range(len(links))[::-1], self.covariances(), strict=True):
            weighted += prior.diagonal[t] * within + 2 * links[t] * across
            variances[t] += np.diag(within)
            traces[t] += np.trace(across)
        symmetric = (weighted + weighted.T) / 2
        return symmetric, variances.mean(axis=0), Tridiagonal(variances.sum(axis=1), traces[:-1])

    def _solve(self, loads: Floats) -> Floats:
        """With the block-tridiagonal part alone."""
        result, links = np.empty_like(loads), self.prior.beside
        for t, inverse in enumerate(self._inverses):
            result[t] = inverse @ (loads[t] - links[t - 1] * result[t - 1] if t else loads[t])
        for t in range(len(links))[::-1]:
            result[t] -= links[t] * (self._inverses[t] @ result[t + 1])
        return result


def _stacked(frames: Floats) -> Floats:
    return frames.reshape(-1, frames.shape[2])
