"""The normal equations of data on a whole grid, from a few sums in each cell."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fem_fit.observations.operator import Operator
from fem_fit.observations.point_block import PointBlock
from fem_fit.solvers import NormalEquations
from fem_fit.spaces import Layout, Placement, grid_kernels
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.placement import rounds_for
from fem_fit.spaces.tensor import along_axes, tensor_matrix
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import total


def measured(layout: Layout, dim: int, derivative: int) -> Floats:
    """(equation, partial derivative, function): what each equation of a point is made of."""
    count = dim ** (derivative + layout.depth)
    return layout.spread(np.eye(count)[None], derivative).reshape(-1, count, layout.block)


def normal_equations(operator: Operator[PointBlock], occupied: Mask) -> NormalEquations:
    """Marks the cells with data in `occupied`. Collective."""
    basis, layout, block, columns = (
        operator.basis,
        operator.layout,
        operator.block,
        operator.columns,
    )
    assert isinstance(basis, GridBasis)
    dim, degree, lines = basis.domain.dim, basis.degree, basis.lines
    chain = basis.grid.chain(block.derivative + layout.depth)
    parts = chain @ measured(layout, dim, block.derivative)  # by derivatives along the grid
    grams = np.zeros((len(occupied), (2 * degree + 1) ** dim))
    loads = np.zeros((len(occupied), columns * len(parts), (degree + 1) ** dim))
    add, products, count = grid_kernels.moments(degree, dim), np.zeros((columns, columns)), 0
    for part in rounds_for(basis, len(block)):
        placed = Placement(basis, block.points[part], block.points[part])
        weights = placed.send(np.ascontiguousarray(block.weights[part, 0, 0]))
        targets = placed.send(block[part].targets(layout, operator.design))
        within, data = basis.within_cells(placed.cells, placed.points), targets.mT
        flat = np.ascontiguousarray(data).reshape(len(weights), loads.shape[1])
        add(within, placed.cells, weights, flat, grams, loads)
        occupied[placed.cells] = True
        products += np.tensordot(weights[:, None, None] * targets, targets, ([0, 1], [0, 1]))
        count += len(parts) * int(np.count_nonzero(weights))
    orders = basis.orders(block.derivative + layout.depth)[:, basis.axes]
    loads = basis.by_axis(loads, degree + 1)
    rhs = np.zeros((len(basis.owned), layout.block, columns))
    for order, factors in zip(orders, parts.transpose(1, 0, 2), strict=True):
        sums = along_axes(map(lambda line, k: line.to_loads(k), lines, order), loads)
        rhs += (sums.reshape(len(rhs), columns, len(parts)) @ factors).mT
    grams = basis.by_axis(grams[:, None], 2 * degree + 1)[..., 0]
    pairs = [
        (
            [
                line.from_moments(a, b)
                for line, a, b in zip(lines, orders[i], orders[j], strict=True)
            ],
            factors,
        )
        for i, j in product(range(len(orders)), repeat=2)
        if (factors := parts[:, i].T @ parts[:, j]).any()
    ]

    def terms(run: slice) -> Iterator[tuple[Floats, Floats]]:
        for (first, *others), factors in pairs:
            yield along_axes([first[run], *others], grams), factors

    matrix = tensor_matrix(basis.comm, lines, layout.block, terms)
    totals = total(basis.comm, products), basis.comm.allreduce(count)
    return NormalEquations(matrix, rhs.reshape(-1, columns), *totals, layout.columns)
