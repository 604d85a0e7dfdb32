"""Whether the data fix the polynomials that an energy does not see."""

from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polyvander

from fem_fit.arrays import Floats, chunks
from fem_fit.observations.sample import Sample
from fem_fit.parallel import Comm, total
from fem_fit.spaces import Layout


def monomial_powers(dim: int, degree: int) -> list[tuple[int, ...]]:
    """The exponents of all monomials up to `degree`, the constant first."""
    return sorted((p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree), key=sum)


def unfixed_polynomials(
    comm: Comm, samples: list[Sample], layout: Layout, span: tuple[Floats, Floats], degree: int
) -> int:
    """The dimension of the polynomial fields up to `degree` that are zero at all the data.

    `span` holds the corners of the data's bounding box. Collective.
    """
    lower, upper = span
    centre, sides = (lower + upper) / 2, upper - lower
    scale = np.maximum(sides, 1e-3 * sides.max()) if sides.any() else np.ones_like(sides)
    powers = np.array(monomial_powers(len(centre), degree))
    size = len(powers) * layout.block
    for most in (1000, None):  # a thinned sample nearly always settles it
        gram = np.zeros((size, size))
        for sample in samples:
            thinned = sample[:: len(sample) // most + 1] if most else sample
            for part in chunks(len(thinned), size * len(centre) * layout.block):
                some = thinned[part]
                table = _table(powers, (some.points - centre) / scale, some.derivative)
                if some.derivative:
                    table *= (scale.min() / scale)[:, None]
                rows = some.measure(layout.spread(table)).reshape(-1, size)
                gram += rows.T @ rows
        eigenvalues = np.linalg.eigvalsh(total(comm, gram))
        unfixed = int(np.sum(eigenvalues <= 1e-13 * eigenvalues[-1]))
        if not unfixed:
            break
    return unfixed


def _table(powers: np.ndarray, points: Floats, derivative: int) -> Floats:
    """The monomials or their gradients: (points, dim ** derivative, monomials)."""
    dim = points.shape[1]
    raised = polyvander(points, powers.max())
    steps = np.eye(dim, dtype=int) if derivative else np.zeros((1, dim), int)
    columns = [
        (powers**step).prod(axis=1)
        * raised[:, np.arange(dim), np.maximum(powers - step, 0)].prod(axis=2)
        for step in steps
    ]
    return np.stack(columns, axis=1)
