"""Random loads that are made cell by cell on any mesh, so that no rank needs the whole matrix.

All is collective.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import chain, product

import basix
import numpy as np

from fem_fit.backends.draws.noise import Noise, Stream
from fem_fit.observations.point_operator import PointOperator
from fem_fit.priors import Seminorm
from fem_fit.priors.interior_penalty import penalty_factor
from fem_fit.spaces.cells import cells_of
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, chunks
from fem_fit.support.native import native
from fem_fit.support.parallel import Exchange
from fem_fit.system.problem import Problem

# Terms of a sum of squares: the stream of their noise, their cells, the keys of their noise, and
# their rows (cell, square, the cell's functions).
type Squares = Iterator[tuple[tuple[int, int], Ints, Ints, Floats]]


def point_loads(problem: Problem, noise: Noise) -> Floats:
    """With the covariance A'WA, as if the noisy points had been measured again."""
    basis, layout = problem.basis, problem.layout
    local = np.zeros((basis.local_size * layout.block, layout.columns * len(noise.draws)))
    for number, block in enumerate(b for b in problem.model.dataset.points if not b.stays_apart):
        for some, cells, rows, _, weights in PointOperator(block, basis, layout).batches(None):
            white = noise((Stream.ROWS, number), some.rows, rows.shape[1] * layout.columns)
            white = white.reshape(*weights.shape, -1) * np.sqrt(weights)[:, :, None]
            _add_rows(local, layout.unknowns(basis.local_dofs[cells]), rows.mT @ white)
    return _owned(problem, local, noise)


def mesh_loads(problem: Problem, noise: Noise) -> Floats:
    """With about the covariance of the smoothing times the energy: white noise at quadrature
    points, tested against the derivatives in each cell, and against the kinks between cells.

    It lacks the interior penalty's fluxes, which are no squares. They change a standard deviation
    by a few per cent if the smoothing length is below a cell, and otherwise by less.
    """
    basis, layout, model = problem.basis, problem.layout, problem.model
    assert isinstance(basis, SimplexBasis)
    centres, local = (
        cells_of(basis)[0],
        np.zeros((basis.local_size, layout.block * layout.columns * len(noise.draws))),
    )
    for number, (form, factors) in enumerate(problem.penalties.factors(model.energy).items()):
        assert isinstance(form, Seminorm)
        weights = np.ones(len(centres))
        weights *= form.stiffness.at(basis.domain, centres) if form.stiffness else 1.0
        sizes = basis.localise(factors.reshape(-1, layout.block))[basis.local_dofs[:, 0]]
        roots, stretch = (
            np.sqrt(model.prior.weight * sizes),
            np.array(form.stretch or np.eye(basis.domain.dim)),
        )
        squares = _in_cells(basis, form.order, stretch, weights)
        if form.order == 2:
            squares = chain(squares, _on_facets(basis, stretch, weights))
        for stream, cells, keys, rows in squares:
            white = noise(
                (Stream.CELLS, number, *stream), keys, rows.shape[1] * layout.block * layout.columns
            )
            white = white.reshape(*rows.shape[:2], layout.block, -1) * roots[cells, None, :, None]
            _add_rows(local, basis.local_dofs[cells], rows.mT @ white.reshape(*rows.shape[:2], -1))
    return _owned(problem, local, noise)


def _in_cells(basis: SimplexBasis, order: int, stretch: Floats, weights: Floats) -> Squares:
    corners, sides = basis.cell_corners(), cells_of(basis)[1]
    power: np.ndarray = reduce(np.kron, [np.ones((1, 1)), *[stretch] * order])
    roots = np.sqrt(weights * np.abs(np.linalg.det(sides)))[:, None, None]
    rule = basix.make_quadrature(basis.mesh.basix_cell(), 2 * (basis.degree - order))
    for at, (node, share) in enumerate(zip(*rule, strict=True)):
        for part in chunks(len(corners), 8 * len(power)):
            cells = np.arange(*part.indices(len(corners)))
            table = basis.tabulate(cells, corners[part, 0] + node @ sides[part], order)
            yield (
                (0, at),
                cells,
                basis.originals[part],
                share**0.5 * roots[part] * (power @ table),
            )


def _on_facets(basis: SimplexBasis, stretch: Floats, weights: Floats) -> Squares:
    """Each cell gives its outward slope, and its neighbour has the same noise for its own."""
    corners, vertices, dim = basis.cell_corners(), basis.cell_vertices(), basis.domain.dim
    sides, facets = cells_of(basis)[1], basis.triangulation.facets[basis.originals]
    slopes = np.linalg.inv(sides).mT  # of the barycentric coordinates, so they point inwards
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    lengths = np.linalg.norm(slopes, axis=2)
    normals, areas = -slopes / lengths[:, :, None], lengths * np.abs(np.linalg.det(sides))[:, None]
    # Both sides must agree on a facet's factor, so one rank gathers what they say of it.
    exchange = Exchange(basis.comm, facets.ravel() % basis.comm.size)
    which, counts = np.unique(exchange.send(facets.ravel()), False, True, True)[1:]
    thinness, larger = (
        np.bincount(which, exchange.send(dim * lengths.ravel())),
        np.zeros(len(counts)),
    )
    np.maximum.at(larger, which, exchange.send(weights.repeat(dim + 1)))
    penalties = exchange.reply(((counts == 2) * larger * thinness)[which], 0).reshape(areas.shape)
    roots = np.sqrt(penalty_factor(dim, basis.degree - 2) * penalties * areas)
    roots *= np.sum((normals @ stretch.T) ** 2, axis=2)
    shape = basix.CellType.interval if dim == 2 else basix.CellType.triangle
    rule = basix.make_quadrature(shape, 2 * (basis.degree - 1))
    for part, opposite in product(chunks(len(corners), 32), range(dim + 1)):
        cells, others = np.arange(*part.indices(len(corners))), np.delete(range(dim + 1), opposite)
        ends = corners[cells[:, None], others[vertices[part][:, others].argsort(axis=1)]]
        for at, (node, share) in enumerate(zip(*rule, strict=True)):
            table = basis.tabulate(cells, np.r_[1 - node.sum(), node] @ ends, 1)
            outward = share**0.5 * roots[part, opposite, None] * normals[part, opposite]
            yield (1, at), cells, facets[part, opposite], outward[:, None] @ table


def _owned(problem: Problem, local: Floats, noise: Noise) -> Floats:
    basis, width = problem.basis, problem.layout.columns * len(noise.draws)
    by_function = local.reshape(basis.local_size, width * problem.layout.block)
    return basis.to_owners(by_function).reshape(-1, width)


@native()
def _add_rows(target: Floats, rows: Ints, parts: Floats) -> None:
    for cell in range(rows.shape[0]):
        for i in range(rows.shape[1]):
            for j in range(target.shape[1]):
                target[rows[cell, i], j] += parts[cell, i, j]
