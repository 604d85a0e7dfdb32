"""Compiled loops over the points in a grid. Each is built for one degree and dimension."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.native import native

compiled = native(fastmath={"contract", "reassoc", "arcp"})


@compiled
def cell_numbers(points: Floats, origin: Floats, edges: Floats, cells: Ints, strides: Ints) -> Ints:
    """Of the cell that holds each finite point, or is nearest to it. `edges` has a row an axis."""
    result = np.zeros(len(points), np.int32)
    for axis in range(len(origin)):
        line, last = edges[axis], cells[axis] - 1
        start, density = line[0], cells[axis] / (line[last + 1] - line[0])
        for n in range(len(points)):
            x = points[n, axis] - origin[axis]
            index = min(max(int((x - start) * density), 0), last)  # right if the cells are equal
            if not line[index] <= x < line[index + 1]:
                index, count = 0, last + 1
                while count > 1:
                    half = count // 2
                    index += half * (line[index + half] <= x)
                    count -= half
            result[n] += strides[axis] * index
    return result


@cache
def moments(degree: int, dim: int) -> Callable[..., None]:
    """Adds up, in each cell, the weights times t^a (1 - t)^(2 degree - a) along each axis, and
    the weighted data times the same of `degree`. Every product of two B-splines or their
    derivatives is a sum of the first, which are far fewer.
    """
    wide, narrow = 2 * degree + 1, degree + 1
    wide_rest, narrow_rest = wide ** (dim - 1), narrow ** (dim - 1)

    @compiled
    def add(
        local: Floats, cells: Ints, weights: Floats, data: Floats, grams: Floats, loads: Floats
    ) -> None:
        up, down = np.ones((dim, wide)), np.ones((dim, wide))
        high, low = np.empty(wide_rest), np.empty(narrow_rest)
        for n in range(len(cells)):
            for axis in range(dim):
                for k in range(1, wide):
                    up[axis, k] = up[axis, k - 1] * local[n, axis]
                    down[axis, k] = down[axis, k - 1] * (1 - local[n, axis])
            for i in range(wide_rest):
                a, b = (i, 0) if dim == 2 else divmod(i, wide)
                high[i] = weights[n] * up[1, a] * down[1, wide - 1 - a]
                if dim == 3:
                    high[i] *= up[2, b] * down[2, wide - 1 - b]
            for i in range(narrow_rest):
                a, b = (i, 0) if dim == 2 else divmod(i, narrow)
                low[i] = weights[n] * up[1, a] * down[1, degree - a]
                if dim == 3:
                    low[i] *= up[2, b] * down[2, degree - b]
            cell = cells[n]
            for a in range(wide):
                factor = up[0, a] * down[0, wide - 1 - a]
                for i in range(wide_rest):
                    grams[cell, a * wide_rest + i] += factor * high[i]
            for column in range(data.shape[1]):
                for a in range(narrow):
                    factor = data[n, column] * up[0, a] * down[0, degree - a]
                    for i in range(narrow_rest):
                        loads[cell, column, a * narrow_rest + i] += factor * low[i]

    return add


@cache
def transfer(degree: int, dim: int, backward: bool) -> Callable[..., None]:
    """Fills `values` (point, function, derivative) from `coefficients` (spline, function), or
    if `backward` adds the transpose of that to the coefficients.

    `pieces` is (axis, cell, derivative, spline, power); a row of `orders` has a derivative an
    axis, and a row of `corners` says where a cell is along each.
    """
    # The inner loops have constant lengths and plain indices, so that they are vectorised.
    width = degree + 1
    last, rest, size = width ** (dim - 2), width ** (dim - 1), width**dim

    @compiled
    def run(
        pieces: Floats,
        orders: Ints,
        local: Floats,
        cells: Ints,
        corners: Ints,
        dofs: Ints,
        coefficients: Floats,
        values: Floats,
    ) -> None:
        functions, line = coefficients.shape[1], np.ones((3, pieces.shape[2], width))
        own, table, held = np.empty(rest), np.empty(size), np.zeros((functions, size))
        for n in range(len(cells)):
            cell = cells[n]
            for axis in range(dim):
                t, piece = local[n, axis], pieces[axis, corners[cell, axis]]
                for k in range(pieces.shape[2]):
                    for i in range(width):
                        value = piece[k, i, degree]
                        for power in range(1, width):
                            value = value * t + piece[k, i, degree - power]
                        line[axis, k, i] = value
            # Points that follow each other in one cell share the trip to its coefficients.
            if not backward and (n == 0 or cell != cells[n - 1]):
                for f in range(functions):
                    for j in range(size):
                        held[f, j] = coefficients[np.uint32(dofs[cell, j]), f]
            for q in range(len(orders)):
                a, b = np.uint32(orders[q, 0]), np.uint32(orders[q, 1])
                c = np.uint32(orders[q, dim - 1])
                for i in range(width):
                    for j in range(last):
                        own[i * last + j] = line[1, b, i] * line[2, c, j]
                for i in range(width):
                    factor = line[0, a, i]
                    for j in range(rest):
                        table[i * rest + j] = factor * own[j]
                for f in range(functions):
                    if backward:
                        value = values[n, f, q]
                        for j in range(size):
                            held[f, j] += value * table[j]
                    else:
                        value = 0.0
                        for j in range(size):
                            value += held[f, j] * table[j]
                        values[n, f, q] = value
            if backward and (n + 1 == len(cells) or cell != cells[n + 1]):
                for f in range(functions):
                    for j in range(size):
                        coefficients[np.uint32(dofs[cell, j]), f] += held[f, j]
                held[:] = 0.0

    return run


@compiled
def within_cells(
    points: Floats, origin: Floats, edges: Floats, cells: Ints, corners: Ints
) -> Floats:
    """Positions from 0 to 1 in each point's cell."""
    local = np.empty_like(points)
    for n in range(len(points)):
        for axis in range(len(origin)):
            at = corners[cells[n], axis]
            left, right = edges[axis, at], edges[axis, at + 1]
            local[n, axis] = (points[n, axis] - origin[axis] - left) / (right - left)
    return local


@native(fastmath=True)
def tensor_table(pieces: Floats, orders: Ints, local: Floats, corners: Ints) -> Floats:
    """Products of one spline an axis, last axis fastest: (points, len(orders), products).

    `pieces` is (axis, cell, derivative, spline, power), a row of `orders` says how often to
    differentiate along each axis, and `local` holds the positions within the cells, which are at
    `corners` along the axes.
    """
    dim, _, derivatives, width, _ = pieces.shape
    table = np.empty((len(local), len(orders), width**dim))
    line = np.empty((dim, derivatives, width))
    for n in range(len(local)):
        for axis in range(dim):
            t, at = local[n, axis], corners[n, axis]
            for k in range(derivatives):
                for i in range(width):
                    value = 0.0
                    for power in range(width - 1, -1, -1):
                        value = value * t + pieces[axis, at, k, i, power]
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
