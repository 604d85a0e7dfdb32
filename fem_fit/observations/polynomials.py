"""Whether the data fix the polynomials that an energy does not see."""

import numpy as np

from fem_fit.observations.point_block import PointBlock, span_of
from fem_fit.spaces import Layout
from fem_fit.support.arrays import chunks
from fem_fit.support.parallel import Comm, total


def fixes_polynomials(
    comm: Comm, blocks: list[PointBlock], layout: Layout, degree: int, lowest: int
) -> bool:
    """Whether `blocks` tell apart the polynomial fields up to `degree`, as far as data of the
    derivative `lowest` ever can. Collective.
    """
    if degree < 0:
        return True
    if not blocks:
        return False
    lower, upper = span_of(comm, blocks)
    if np.isinf(lower).any():
        return False
    centre, sides = (lower + upper) / 2, upper - lower
    scale = np.maximum(sides, 1e-3 * sides.max()) if sides.any() else np.ones_like(sides)
    if layout.depth:  # stretching would change what is free of divergence or curl
        scale[:] = scale.max()
    seen = layout.split_monomials(len(centre), degree, lowest)[0]
    size = seen.shape[1]
    for most in (1000, None):  # a thinned sample nearly always settles it
        gram = np.zeros((size, size))
        for block in blocks:
            thinned = block[:: len(block) // most + 1] if most else block
            for part in chunks(len(thinned), len(seen) * len(centre) * layout.block):
                some = thinned[part]
                table = layout.tabulate_monomials(
                    (some.points - centre) / scale, degree, some.derivative
                )
                if some.derivative == 1:
                    table *= (scale.min() / scale)[:, None]
                rows = some.measure(table).reshape(-1, len(seen)) @ seen
                gram += rows.T @ rows
        eigenvalues = np.linalg.eigvalsh(total(comm, gram))
        if np.all(eigenvalues > 1e-13 * eigenvalues.max(initial=0)):
            return True
    return False
