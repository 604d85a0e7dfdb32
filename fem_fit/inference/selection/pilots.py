"""Smaller problems that choose the settings of a costly one."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fem_fit.backends.assembled import Multigrid
from fem_fit.geometry import Box
from fem_fit.inference.selection.refinement import FULL, Level
from fem_fit.model import Model
from fem_fit.observations import Dataset, Feature
from fem_fit.parallel import total
from fem_fit.priors import DivergenceFree, Smoothness
from fem_fit.spaces import Layout, Splines

TILES = {2: 4, 3: 2}  # along each axis


def suits_patch(level: Level) -> bool:
    """Whether data fill their box densely, with far more detail than this mesh has."""
    problem, dataset = level.problem, level.problem.model.dataset
    plenty = dataset.used > 100 * problem.size and problem.capacity > 0.6 * problem.size
    return (
        level.usage > FULL
        and plenty
        and problem.model.features <= Multigrid.supports
        and not problem.exact_count
    )


def roughest_patch(level: Level) -> Dataset:
    """The tile of the data in which the fit leaves most unexplained. Collective."""
    problem, choice, dataset = level.problem, level.choice, level.problem.model.dataset
    with problem.penalty(choice.energy) as penalty, closing(problem.system()) as system:
        solution = system.solve(problem.data, penalty, choice.smoothing)
    field, (lower, upper) = problem.field(solution.coefficients, choice.energy), dataset.span
    counts = np.full(len(lower), TILES[len(lower)])
    sides, sums = (upper - lower) / counts, np.zeros((2, counts.prod()))

    def tiles(points: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(((points - lower) / sides).astype(int).T, counts, "clip")

    own = [tiles(block.points) for block in dataset.points]
    for block, tile in zip(dataset.points, own, strict=True):
        squares = np.sum(block.weights * block.residuals(field) ** 2, axis=(1, 2))
        sums += [np.bincount(tile, weights, counts.prod()) for weights in (squares, None)]
    squares, population = total(dataset.comm, sums)
    best = int(np.argmax(squares * (population >= 0.5 * population.mean())))
    corner, used = lower + sides * np.unravel_index(best, counts), int(population[best])
    return dataset.with_points(
        [block[tile == best] for block, tile in zip(dataset.points, own, strict=True)],
        used=used,
        span=(corner, corner + sides),
        domain=Box.around(corner, corner + sides, used).on(dataset.chart),
    )


def suits_components(model: Model) -> bool:
    """Whether there are three potentials on a grid, and their field's components can be fitted."""
    dataset, space = model.dataset, model.space
    plain = not (model.has_boundary or dataset.chart.turns or model.equations(exact=True))
    solenoidal = isinstance(model.energy, DivergenceFree) and dataset.domain.dim == 3
    return solenoidal and plain and isinstance(space, Splines) and space.max_order(1) > 1


def components(model: Model) -> Model:
    """The same data, to be fitted component by component at the orders that the space carries."""
    assert isinstance(model.space, Splines)
    coupled, order = Feature.DIRECTIONS in model.features, model.space.max_order(1)
    blocks = [
        b if coupled else replace(b, weights=b.weights[:, :1, :1]) for b in model.dataset.points
    ]
    return replace(
        model.with_prior(energy=Smoothness(model.energy.order, model.energy.length)),
        dataset=model.dataset.with_points(blocks),
        layout=Layout(model.layout.shape, coupled),
        space=Splines(None, max(order, 3), order - 1),
    )
