"""Cholesky's factorisation of a narrow matrix on one rank, by panels of LAPACK.

A search factorises hundreds of small systems, and needs their selected inverses too. There this is
several times quicker than MUMPS, and one factor serves the solves, the determinant and the inverse.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import SolverError
from fem_fit.matrices import Mat, to_rows
from fem_fit.native import native

# Nested dissection wins once the band is this many times as wide as a row has entries, and it
# needs less memory past this many entries in the band.
WIDEST, LARGEST = 7, 5e7


@dataclass(frozen=True)
class Envelope:
    """An order of the unknowns, cut into panels."""

    order: Ints
    place: Ints  # of each unknown in that order
    panels: list[tuple[int, int, int]]  # the first column, the end, and the end of what they reach

    @classmethod
    def of(cls, pattern: sparse.csr_array) -> Self:
        """The unknowns' own order, which is the best on a grid, or Cuthill and McKee's."""
        orders = np.arange(pattern.shape[0]), reverse_cuthill_mckee(pattern, symmetric_mode=True)
        return min((cls._in(pattern, order) for order in orders), key=lambda each: each.work)

    @classmethod
    def _in(cls, pattern: sparse.csr_array, order: Ints) -> Self:
        place, size = np.argsort(order), len(order)
        farthest = np.maximum.reduceat(place[pattern.indices], pattern.indptr[:-1])[order]
        reach = np.maximum.accumulate(farthest) + 1
        width = int(np.clip(np.mean(reach - np.arange(size)) / 3, 48, 96))
        ends = [(start, min(start + width, size)) for start in range(0, size, width)]
        return cls(order.astype(np.int64), place, [(a, b, int(reach[b - 1])) for a, b in ends])

    @property
    def work(self) -> float:
        """For each unknown."""
        return sum((b - a) * (c - a) ** 2 for a, b, c in self.panels) / len(self.order)

    def suits(self, pattern: sparse.csr_array) -> bool:
        width, size = self.work**0.5, len(self.order)
        return width < WIDEST * pattern.nnz / size and width * size < LARGEST


class BandSolver:
    """It stands in for a `LinearSolver` of a positive definite matrix."""

    name, iterations = "banded cholesky", 1

    def __init__(self, matrix: Mat, envelope: Envelope) -> None:
        self._matrix, self._envelope = matrix, envelope

    def update(self) -> None:
        """Keep, for each panel, the inverse of its own factor and how it couples to later rows."""
        self.rows, envelope = to_rows(self._matrix), self._envelope
        arrays = (
            self.rows.indptr,
            self.rows.indices,
            self.rows.data,
            envelope.order,
            envelope.place,
        )
        self._factors, carried, self._log = list[tuple[Floats, Floats]](), np.empty((0, 0)), 0.0
        for first, end, reach in envelope.panels:
            count, later = end - first, reach - end
            own, below, rest = (
                np.zeros(shape, order="F")
                for shape in ((count, count), (later, count), (later, later))
            )
            kept = max(len(carried) - count, 0)
            own[: len(carried), : len(carried)] = carried[:count, :count]
            below[:kept, : len(carried)], rest[:kept, :kept] = (
                carried[count:, :count],
                carried[count:, count:],
            )
            _add_columns(*arrays, first, own.T, below.T)
            factor, failed = lapack.dpotrf(own, lower=True, overwrite_a=True)
            if failed:
                raise SolverError(
                    "The system is too close to singular. Use fewer cells, a lower order or more "
                    "smoothing."
                )
            self._log += 2 * float(np.log(factor.diagonal()).sum())
            root, carried = lapack.dtrtri(factor, lower=True)[0], rest
            if later:
                below = blas.dtrmm(
                    1.0, root, below, side=1, lower=True, trans_a=True, overwrite_b=True
                )
                carried = blas.dsyrk(-1.0, below, 1.0, rest, lower=True, overwrite_c=True)
            self._factors.append((root, below))

    def log_determinant(self) -> float:
        return self._log

    def solve(self, columns: Floats, tolerance: float = 0.0) -> Floats:
        x, steps = (
            columns[self._envelope.order],
            [*zip(self._envelope.panels, self._factors, strict=True)],
        )
        for (first, end, reach), (root, below) in steps:
            x[first:end] = found = root @ x[first:end]
            x[end:reach] -= below @ found
        for (first, end, reach), (root, below) in steps[::-1]:
            x[first:end] = root.T @ (x[first:end] - below.T @ x[end:reach])
        return x[self._envelope.place]

    def inverse(self) -> sparse.csr_array:
        """At the matrix's own entries, by Takahashi's recurrence."""
        rows, envelope, known = self.rows, self._envelope, np.empty((0, 0))
        entries = np.empty(rows.nnz)
        arrays = rows.indptr, rows.indices, entries, envelope.order, envelope.place
        for (first, end, reach), (root, below) in zip(
            envelope.panels[::-1], self._factors[::-1], strict=True
        ):
            count, coupling = end - first, below @ root
            outer, known = known[: reach - end, : reach - end], np.empty((reach - first,) * 2)
            known[count:, :count] = cross = outer @ -coupling
            known[:count, count:], known[count:, count:] = cross.T, outer
            own = root.T @ root - coupling.T @ cross
            # Any asymmetry from rounding would grow from panel to panel.
            known[:count, :count] = (own + own.T) / 2
            _take_entries(*arrays, first, count, known)
        return sparse.csr_array((entries, rows.indices, rows.indptr), rows.shape)

    def unused_options(self) -> list[str]:
        return []

    def close(self) -> None:
        self._factors = []


@native()
def _add_columns(
    starts: Ints, columns: Ints, data: Floats, order: Ints, place: Ints,
    first: int, own: Floats, below: Floats,
) -> None:  # fmt: skip
    count = len(own)
    for j in range(count):
        for at in range(starts[order[first + j]], starts[order[first + j] + 1]):
            i = place[columns[at]] - first
            if i >= count:
                below[j, i - count] += data[at]
            elif i >= j:
                own[j, i] += data[at]


@native()
def _take_entries(
    starts: Ints, columns: Ints, entries: Floats, order: Ints, place: Ints,
    first: int, count: int, known: Floats,
) -> None:  # fmt: skip
    """Those in the panel's rows or columns."""
    for j in range(len(known)):
        for at in range(starts[order[first + j]], starts[order[first + j] + 1]):
            i = place[columns[at]] - first
            if i >= 0 and (i < count or j < count):
                entries[at] = known[j, i]
