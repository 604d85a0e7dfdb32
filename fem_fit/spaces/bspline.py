"""B-splines on equal intervals, and their tensor products."""

from functools import cache
from math import comb, factorial

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from scipy import sparse

from fem_fit.arrays import Floats, Ints
from fem_fit.native import native


class BSplines:
    """Splines of one `degree` and `continuity` on the intervals [i, i + 1].

    The knots run on past both ends, so every interval sees the same `degree + 1` polynomials.
    Those of interval i belong to the splines from `stride * i` on.
    """

    def __init__(self, degree: int, continuity: int) -> None:
        self.degree, self.stride = degree, degree - continuity
        self.pieces = _pieces(degree, self.stride)  # (spline, power of t)

    def count(self, cells: int) -> int:
        """How many splines reach into `cells` intervals."""
        return self.stride * (cells - 1) + self.degree + 1

    def monomial(self, cells: int, power: int, start: float, step: float) -> Floats:
        """The coefficients of (start + step * t) ** power, by Marsden's identity."""
        knots = _knots(np.arange(self.count(cells) + self.degree + 1), self.degree, self.stride)
        windows = np.lib.stride_tricks.sliding_window_view(start + step * knots[1:-1], self.degree)
        symmetric = np.zeros((power + 1, len(windows)))
        symmetric[0] = 1
        for knot in windows.T:
            symmetric[1:] += knot * symmetric[:-1]
        return (
            symmetric[power]
            * factorial(power)
            * factorial(self.degree - power)
            / (factorial(self.degree))
        )

    def clamped(self, cells: int) -> sparse.csr_array:
        """The change to B-splines whose knots stop at both ends, which bound a field closer."""
        count, degree = self.count(cells), self.degree
        change = sparse.eye_array(count, format="lil")
        for i in {*range(degree), *range(count - degree, count)}:
            knots = np.clip(_knots(np.arange(i + 1, i + 1 + degree), degree, self.stride), 0, cells)
            cell = 0 if i < degree else cells - 1
            # The blossom of each piece at those knots.
            symmetric = np.poly(cell - knots) / [comb(degree, k) for k in range(degree + 1)]
            first = self.stride * cell
            change[i, first : first + degree + 1] = (self.pieces @ symmetric).round(14)
        return change.tocsr()

    def table(self, cells: int, x: Floats, derivative: int = 0) -> Floats:
        """The values of all the splines on `cells` intervals at `x`."""
        cell = np.minimum(x.astype(int), cells - 1)
        result = np.zeros((len(x), self.count(cells)))
        values = (
            np.vander(x - cell, self.degree + 1, increasing=True)
            @ self.derivatives(derivative)[-1].T
        )
        np.put_along_axis(
            result, self.stride * cell[:, None] + np.arange(self.degree + 1), values, 1
        )
        return result

    def halving(self, cells: int) -> sparse.csr_array:
        """The splines on intervals twice as long, in those on `cells` of these."""
        width, half = self.degree + 1, Polynomial([0, 0.5])
        children = np.array(
            [
                np.linalg.solve(
                    self.pieces.T,
                    np.transpose([Polynomial(p)(half + c / 2).coef for p in self.pieces]),
                )
                for c in (0, 1)
            ]
        )
        rows = np.arange(self.count(cells))
        cell = np.minimum(rows // self.stride, cells - 1)
        data = children[cell % 2, rows - self.stride * cell].round(13)
        columns = self.stride * (cell // 2)[:, None] + np.arange(width)
        matrix = sparse.csr_array((data.ravel(), columns.ravel(), width * np.arange(len(rows) + 1)))
        matrix.eliminate_zeros()
        return matrix

    def derivatives(self, highest: int) -> Floats:
        """`pieces` and its derivatives: (derivative, spline, power of t)."""
        result = np.zeros((highest + 1, *self.pieces.shape))
        result[0] = self.pieces
        for k in range(highest):
            result[k + 1, :, :-1] = result[k, :, 1:] * np.arange(1, self.degree + 1)
        return result

    def in_legendre(self) -> Floats:
        """The pieces in the orthonormal Legendre basis of [0, 1]: (polynomial, spline)."""
        series = [Polynomial(piece).convert([0, 1], Legendre).coef for piece in self.pieces]
        return np.array(series).T / np.sqrt(2 * np.arange(self.degree + 1) + 1)[:, None]


def _knots(indices: Ints, degree: int, stride: int) -> Ints:
    """Numbered so that knots `degree` and `degree + 1` bound the interval [0, 1]."""
    return (indices - degree - 1) // stride + 1


@cache
def _pieces(degree: int, stride: int) -> Floats:
    """The Cox-de Boor recursion, on polynomials so that the coefficients are exact to rounding."""
    knots = _knots(np.arange(2 * degree + 2), degree, stride)
    splines = {degree: Polynomial([1.0])}
    for p in range(1, degree + 1):
        raised = dict.fromkeys(range(degree - p, degree + 1), Polynomial([0.0]))
        for i, spline in splines.items():
            ramp = Polynomial([-knots[i], 1.0]) / (knots[i + p] - knots[i])
            raised[i] = raised[i] + ramp * spline
            raised[i - 1] = raised[i - 1] + (1 - ramp) * spline
        splines = raised
    return np.array([splines[i].coef for i in range(degree + 1)])


@native(fastmath=True)
def tensor_table(pieces: Floats, orders: Ints, local: Floats) -> Floats:
    """Products of one spline an axis, last axis fastest: (points, len(orders), products).

    `pieces` is (axis, derivative, spline, power), a row of `orders` says how often to
    differentiate along each axis, and `local` holds the positions within the cells.
    """
    dim, derivatives, width, _ = pieces.shape
    table = np.empty((len(local), len(orders), width**dim))
    line = np.empty((dim, derivatives, width))
    for n in range(len(local)):
        for axis in range(dim):
            t = local[n, axis]
            for k in range(derivatives):
                for i in range(width):
                    value = 0.0
                    for power in range(width - 1, -1, -1):
                        value = value * t + pieces[axis, k, i, power]
                    line[axis, k, i] = value
        for q in range(len(orders)):
            at = 0
            for i in range(width):
                for j in range(width):
                    product = line[0, orders[q, 0], i] * line[1, orders[q, 1], j]
                    if dim == 2:
                        table[n, q, at] = product
                        at += 1
                    else:
                        for k in range(width):
                            table[n, q, at] = product * line[2, orders[q, 2], k]
                            at += 1
    return table
