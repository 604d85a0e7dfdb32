"""B-splines along one axis, on cells of any widths."""

from functools import cache
from math import comb
from typing import Self

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy import sparse

from fem_fit.support.arrays import Floats, Ints


def spline_count(degree: int, continuity: int, cells: int) -> int:
    """How many splines reach into this many cells."""
    return (degree - continuity) * (cells - 1) + degree + 1


class BSplines:
    """Splines of one `degree` and `continuity` on the cells between increasing `edges`.

    The knots run on past both ends, at the widths of the end cells. Cell i has the `degree + 1`
    splines from `stride * i` on, whose pieces are polynomials in t, from 0 to 1 across the cell.
    """

    def __init__(self, degree: int, continuity: int, edges: Floats) -> None:
        self.degree, self.stride = degree, degree - continuity
        self.edges, self.widths, self.cells = edges, np.diff(edges), len(edges) - 1
        self.count = spline_count(degree, continuity, self.cells)
        beyond = np.arange(1, degree + 1)
        extended = np.r_[
            edges[0] - self.widths[0] * beyond[::-1], edges, edges[-1] + self.widths[-1] * beyond
        ]
        # Knots `degree` and `degree + 1` bound the first cell.
        numbers = np.arange(self.count + degree + 1)
        self._knots = extended[(numbers - degree - 1) // self.stride + 1 + degree]
        self._pieces = self._cox_de_boor()

    def pieces(self, derivative: int) -> Floats:
        """Their derivative along the axis: (cell, spline, power of t)."""
        result = self._pieces
        for _ in range(derivative):
            result = np.roll(result * np.arange(self.degree + 1), -1, axis=2)
        return result / self.widths[:, None, None] ** derivative

    def in_legendre(self) -> Floats:
        """The pieces in the orthonormal Legendre basis of [0, 1]: (cell, polynomial, spline)."""
        return (self._pieces @ _powers_in_legendre(self.degree)).mT

    def in_bernstein(self, derivative: int) -> Floats:
        """`pieces` as sums of t^k (1 - t)^(degree - k). No sum then cancels for plain values."""
        degree, powers = self.degree, range(self.degree + 1)
        change = [[comb(degree - i, k - i) if k >= i else 0 for k in powers] for i in powers]
        pieces = self.pieces(derivative) @ change
        largest = np.abs(pieces).max(axis=2, keepdims=True)
        return np.where(np.abs(pieces) < 1e-13 * largest, 0, pieces)

    def monomial(self, power: int, centre: float) -> Floats:
        """The coefficients of (x - centre) ** power, by Marsden's identity."""
        symmetric = np.zeros((power + 1, self.count))
        symmetric[0] = 1
        for knot in (self._inner_knots() - centre).T:
            symmetric[1:] += knot * symmetric[:-1]
        return symmetric[power] / comb(self.degree, power)

    def table(self, x: Floats, derivative: int = 0) -> Floats:
        """The values of all the splines at `x`."""
        cell = np.searchsorted(self.edges[1:-1], x, side="right")
        t = (x - self.edges[cell]) / self.widths[cell]
        powers = np.vander(t, self.degree + 1, increasing=True)
        values = np.einsum("nip,np->ni", self.pieces(derivative)[cell], powers)
        return self._rows(cell, values).toarray()

    def clamped(self) -> sparse.csr_array:
        """The change to B-splines whose knots stop at both ends, which bound a field closer."""
        knots = np.clip(self._inner_knots(), self.edges[0], self.edges[-1])
        return self._blossoms(self._last_cells(), knots)

    def coarser(self, widest: float) -> tuple[Self, sparse.csr_array]:
        """The splines with cells joined in pairs up to a width, and their coefficients in these."""
        edges, kept = np.r_[self.edges, self.edges[-1] + self.widths[-1]], [0]
        while (at := kept[-1]) < self.cells:
            kept.append(at + 2 if edges[at + 2] - edges[at] <= widest else at + 1)
        coarse = type(self)(self.degree, self.degree - self.stride, edges[kept])
        cells = np.searchsorted(kept, self._last_cells(), side="right") - 1
        return coarse, coarse._blossoms(cells, self._inner_knots())

    def _inner_knots(self) -> Floats:
        """A function's coefficient on a spline is its blossom at these knots of the spline."""
        return np.lib.stride_tricks.sliding_window_view(self._knots[1:-1], self.degree)

    def _last_cells(self) -> Ints:
        return np.minimum(np.arange(self.count) // self.stride, self.cells - 1)

    def _supports(self, cells: Ints, degree: int) -> tuple[Floats, Floats]:
        """Where the splines of `degree - 1` that reach into each cell start and end."""
        first = self.stride * cells[:, None] + np.arange(self.degree - degree, self.degree) + 1
        return self._knots[first], self._knots[first + degree]

    def _cox_de_boor(self) -> Floats:
        """On polynomials, so that the coefficients are exact to rounding."""
        pieces = np.tile(np.eye(1, self.degree + 1), (self.cells, 1, 1))
        left, width = self.edges[:-1, None, None], self.widths[:, None, None]
        for degree in range(1, self.degree + 1):
            start, end = (k[:, :, None] for k in self._supports(np.arange(self.cells), degree))
            pieces = pieces / (end - start)
            sloped = width * np.roll(pieces, 1, axis=2)
            pieces = _raised((end - left) * pieces - sloped, (left - start) * pieces + sloped)
        return pieces

    def _blossoms(self, cells: Ints, arguments: Floats) -> sparse.csr_array:
        """Of the pieces in these cells, by the same recursion (the Oslo algorithm)."""
        values = np.ones((len(cells), 1))
        # From the last argument, the entries that should vanish do so exactly.
        for degree, x in enumerate(arguments.T[::-1, :, None], 1):
            start, end = self._supports(cells, degree)
            rising = (x - start) / (end - start) * values
            values = _raised(values - rising, rising)
        matrix = self._rows(cells, values)
        matrix.eliminate_zeros()
        return matrix

    def _rows(self, cells: Ints, values: Floats) -> sparse.csr_array:
        width = self.degree + 1
        columns = self.stride * cells[:, None] + np.arange(width)
        arrays = values.ravel(), columns.ravel(), width * np.arange(len(cells) + 1)
        return sparse.csr_array(arrays, (len(cells), self.count))


def _raised(falling: Floats, rising: Floats) -> Floats:
    """The splines of one degree more: each rises with one of the lower, and falls with the next."""
    none = np.zeros_like(rising[:, :1])
    return np.concatenate([falling, none], axis=1) + np.concatenate([none, rising], axis=1)


@cache
def _powers_in_legendre(degree: int) -> Floats:
    """(power of t, polynomial)."""
    result = np.zeros((degree + 1, degree + 1))
    for power in range(degree + 1):
        result[power, : power + 1] = Polynomial.basis(power).convert([0, 1], Legendre).coef
    return result / np.sqrt(2 * np.arange(degree + 1) + 1)
