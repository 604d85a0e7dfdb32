"""A noise for each source of data. Every function is collective.

An observation without sigmas is a source of its own. Those with sigmas are one source together,
since their sigmas already say how they compare.
"""

import numpy as np
from scipy import special

from fem_fit.backends.marginal import Marginal
from fem_fit.model import Model
from fem_fit.observations import PointBlock
from fem_fit.spaces import Field
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import total

CHANCE = 1e-4  # that sources with one noise seem to differ by as much as is needed to part them
DOUBT = 3  # degrees of freedom that vote for the present noise of a source
FARTHEST = 1e6  # between the weights of two sources
LATTICE = 1 / 4  # in the logarithm of a weight, which is too little to change a fit


def sources_of(model: Model) -> Ints:
    """For each block of points: 0 if it has sigmas, then 1, 2 and so on; and -1 if it is exact."""
    dataset = model.dataset
    pairs = zip(dataset.observations, dataset.blocks, strict=True)
    kinds = np.array([(b.exact, o.has_sigma) for o, b in pairs if isinstance(b, PointBlock)], bool)
    exact, stated = total(dataset.comm, kinds.reshape(-1, 2)).T > 0
    stated |= bool(model.likelihood.link)  # counts have the noise of their law
    return np.where(exact, -1, ~stated * np.cumsum(~stated & ~exact))


def differ(model: Model, field: Field) -> bool:
    """Whether the sources scatter differently about `field`, by Bartlett's test."""
    sources = sources_of(model)
    if len(set(sources) - {-1}) < 2:
        return False
    squares, counts = _sums(model, sources, field, [np.zeros(1)] * len(sources))
    squares, counts = squares[counts > 0] + 1e-300, counts[counts > 0]
    statistic = counts @ np.log(squares.sum() / counts.sum() * counts / squares)
    return bool(special.chdtrc(max(len(counts) - 1, 1), statistic) < CHANCE)


def balance(marginal: Marginal, variance: float) -> tuple[Floats, float]:
    """Fellner and Schall's step towards the restricted likelihood's maximum: the factors on the
    weights that would give each source this `variance`. They are returned for each block of
    points, over that of the first source, which is returned too.
    """
    model = marginal.problem.model
    sources, blocks, covariance = sources_of(model), model.dataset.points, marginal.covariance()
    variances = [covariance.of_data(block) for block in blocks]
    squares, left = _sums(model, sources, marginal.field(), variances)
    left = np.maximum(left, 0)
    logs = np.log((variance * left + 1e-300) / (squares + 1e-300)) * left / (left + DOUBT)
    first, present = logs[sources[sources >= 0].min()], np.log([block.scale for block in blocks])
    wanted = np.clip(present + logs[sources] - first, -np.log(FARTHEST), np.log(FARTHEST))
    steps = LATTICE * np.round(np.r_[(sources >= 0) * (wanted - present), first] / LATTICE)
    return np.exp(steps[:-1]), float(np.exp(steps[-1]))


def _sums(model: Model, sources: Ints, field: Field, variances: list[Floats]) -> Floats:
    """Each source's misfit, and its data less the degrees of freedom that they take."""
    sums = np.zeros((2, sources.max() + 2))  # exact data go last
    for block, source, variance in zip(model.dataset.points, sources, variances, strict=True):
        weights = np.broadcast_to(block.weights, block.data.shape)
        once = 1 if block.listed is None else 1 / block.listed[:, None, None]
        left = np.sum((weights > 0) * once - weights * variance)
        sums[:, source] += np.sum(weights * block.residuals(field) ** 2), left
    return total(model.dataset.comm, sums)[:, :-1]
