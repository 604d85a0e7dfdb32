"""Smaller problems that choose the settings of a costly one."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fem_fit.geometry import Box
from fem_fit.inference.selection.ladder import FULL, Selection
from fem_fit.observations import Dataset
from fem_fit.observations.moments import is_uniform
from fem_fit.parallel import total
from fem_fit.priors import DivergenceFree, Energy, Smoothness
from fem_fit.spaces import Layout, Space, Splines

TILES = {2: 4, 3: 2}  # along each axis


def suits_patch(level: Selection) -> bool:
    """Whether data fill their box densely, with far more detail than this mesh has."""
    problem, dataset = level.problem, level.problem.dataset
    plenty = dataset.used > 100 * problem.size and problem.capacity > 0.6 * problem.size
    return level.usage > FULL and plenty and problem.is_plain and not problem.exact_count


def roughest_patch(level: Selection) -> Dataset:
    """The tile of the data in which the fit leaves most unexplained. Collective."""
    problem, choice, dataset = level.problem, level.choice, level.problem.dataset
    with problem.penalty(choice.energy) as penalty, closing(problem.system()) as system:
        solution = system.solve(problem.data, penalty, choice.smoothing)
    field, (lower, upper) = problem.field(solution.coefficients, choice.energy), dataset.span
    counts = np.full(len(lower), TILES[len(lower)])
    sides, sums = (upper - lower) / counts, np.zeros((2, counts.prod()))

    def tiles(points: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index(((points - lower) / sides).astype(int).T, counts, "clip")

    own = [tiles(sample.points) for sample in dataset.samples]
    for sample, tile, residual in zip(dataset.samples, own, dataset.residuals(field), strict=True):
        squares = np.sum(sample.weights * residual**2, axis=(1, 2))
        sums += [np.bincount(tile, weights, counts.prod()) for weights in (squares, None)]
    squares, population = total(dataset.comm, sums)
    best = int(np.argmax(squares * (population >= 0.5 * population.mean())))
    patch = dataset.replaced(
        [s[tile == best] for s, tile in zip(dataset.samples, own, strict=True)]
    )
    corner = lower + sides * np.unravel_index(best, counts)
    patch.used, patch.span = int(population[best]), (corner, corner + sides)
    patch.domain = Box.around(*patch.span, patch.used).on(dataset.chart)
    return patch


def suits_components(dataset: Dataset, energy: Energy, space: Space) -> bool:
    """Whether there are three potentials on a grid, and their field's components can be fitted."""
    plain = not (dataset.has_edge or dataset.chart.turns or dataset.equations(exact=True))
    solenoidal = isinstance(energy, DivergenceFree) and dataset.domain.dim == 3
    return solenoidal and plain and isinstance(space, Splines) and space.max_order(1) > 1


def components(dataset: Dataset, energy: Energy, space: Splines) -> tuple[Dataset, Energy, Space]:
    """The same data, to be fitted component by component at the orders that `space` carries."""
    coupled = not all(is_uniform(dataset.comm, sample) for sample in dataset.samples)
    samples = [s if coupled else replace(s, weights=s.weights[:, :1, :1]) for s in dataset.samples]
    result = dataset.replaced(samples)
    result.layout = Layout(dataset.layout.shape, coupled)
    order = space.max_order(1)
    return result, Smoothness(energy.order, energy.length), Splines(None, max(order, 3), order - 1)
