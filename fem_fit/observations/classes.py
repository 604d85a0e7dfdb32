"""The density of each class of land, from the totals of regions that mix them.

log(total) is log(areas @ densities), plus a smooth trend, plus scatter. There are often more
classes than regions, and least squares would then put everyone in whichever small class happens
to follow the scatter. So the prior says that many classes are empty, that the others are of
comparable density, and that classes whose codes start alike are alike.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import laplacian
from scipy.spatial import KDTree

from fem_fit.support.arrays import Floats, Mask

SCATTER = 0.5  # of the log of a class's density between regions, before the data have their say
SCATTER_WEIGHT = 20  # how many regions that guess is worth
OCCUPIED = 0.5  # the chance that a class is not empty; if so, its density is uniform up to 1
EMPTY = np.log(1e-5)  # the log of the density of an empty class
# The densities are raised to one of these, since the classes may matter little or not at all.
POWERS = (0, 0.1, 1, 1)
NEIGHBOURS, SWEEPS = 4, 120


def class_densities(
    areas: Floats, totals: Floats, centres: Floats, levels: Sequence[str]
) -> Floats:
    """(classes, 2): the posterior's median and standard deviation. `areas` is (regions, classes).

    The median is what misplaces the fewest people. It is scaled to give the sum of the totals.
    """
    telling = (totals > 0) & (areas.sum(axis=1) > 0)
    areas, totals, result = areas[telling], totals[telling], np.zeros((len(levels), 2))
    if (present := areas.any(axis=0)).any():
        families = _families([level for level, p in zip(levels, present, strict=True) if p])
        samples = _sample(areas[:, present], totals, _contrasts(centres[telling]), families)
        sums = areas[:, present].sum(axis=0) / totals.sum()
        samples /= (samples @ sums)[:, None]
        middle = np.median(samples, axis=0)
        result[present] = np.column_stack([middle / (middle @ sums), samples.std(axis=0)])
    return result


def _contrasts(centres: Floats) -> sparse.csr_array:
    """The form that sums squared differences between neighbours, one's worth for each region."""
    count, near = len(centres), min(NEIGHBOURS, len(centres) - 1)
    # Rounded, so that the ties of a regular grid fall alike in any units.
    places = np.round((centres - centres.min(axis=0)) / (np.ptp(centres, axis=0).max() or 1), 9)
    others = KDTree(places).query(places, k=np.arange(near + 1) + 1)[1].ravel()
    ends = np.arange(count).repeat(near + 1), others
    links = sparse.csr_array((np.full(len(others), 0.5 / max(near, 1)), ends), (count, count))
    return sparse.csr_array(laplacian(links + links.T))


def _families(levels: Sequence[str]) -> Mask:
    """Which classes each factor of the density applies to. The last factors are their own.

    In codes of one length, such as CORINE's and NLCD's, each digit divides the class before it.
    """
    nested = all(level.isdigit() and len(level) == len(levels[0]) for level in levels)
    lengths = range(1, min(len(levels[0]), 3)) if nested else ()
    starts = [np.array([level[:length] for level in levels]) for length in lengths]
    groups = [np.unique(start)[:, None] == start for start in starts]
    return np.vstack([*groups, np.eye(len(levels), dtype=bool)])


def _sample(areas: Floats, totals: Floats, contrasts: sparse.csr_array, families: Mask) -> Floats:
    """Densities (samples, classes) up to a factor, by Metropolis and Hastings on many chains."""
    rng, (count, classes), depth = np.random.default_rng(0), areas.shape, families[:, 0].sum()
    chains, logs = int(np.clip(5000 // count, 4, 200)), np.log(totals)
    # Minus the log of a factor has a gamma distribution, such that their product is uniform.
    shape, occupied = 1 / depth, OCCUPIED ** (1 / depth)

    def fitness(means: Floats) -> Floats:
        """The log likelihood, with the size of the scatter integrated out."""
        misfits = (logs - np.log(np.maximum(means, 1e-300))).T
        squares = np.sum(misfits * (contrasts @ misfits), axis=0)
        return -(count - 1 + SCATTER_WEIGHT) / 2 * np.log(squares + SCATTER_WEIGHT * SCATTER**2)

    # Many regions leave so narrow a posterior that the chains have to start near it.
    weights = 1 / np.sqrt(totals * areas.sum(axis=1))
    start = nnls(areas * weights[:, None], totals * weights, maxiter=100 * classes)[0]
    factors = np.full((len(families), chains), -0.1)
    factors[-classes:] += np.log(start / start.max() + 1e-4)[:, None] - 0.1
    samples, powers = [], np.ones(chains)

    def raised(powers: Floats, members: Mask | slice = slice(None)) -> Floats:
        return np.exp(powers[:, None] * np.maximum(factors.T @ families[:, members], EMPTY))

    for sweep in range(SWEEPS):
        # A chain that dropped the classes while they still fit badly might not find them again.
        others = rng.choice(POWERS, chains) if sweep > SWEEPS // 6 else powers
        gains = fitness(raised(others) @ areas.T) - fitness(raised(powers) @ areas.T)
        powers = np.where(np.log(rng.random(chains)) < gains, others, powers)
        densities = raised(powers)
        means = densities @ areas.T
        current = fitness(means)
        for factor, members in zip(factors, families, strict=True):
            old, odds = factor.copy(), np.zeros(chains)
            if sweep % 2:  # a fresh draw from the prior
                factor[:] = np.where(
                    rng.random(chains) < occupied, -rng.gamma(shape, size=chains) - 1e-12, EMPTY
                )
            else:  # a step of any size, unless it is empty
                steps = rng.normal(size=chains) * 10 ** rng.uniform(-2, 0, chains)
                factor[:] = np.where((old == EMPTY) | (old + steps >= 0), old, old + steps)
                odds = (shape - 1) * np.log(factor / old) + factor - old
            tried = raised(powers, members)
            moved = means + (tried - densities[:, members]) @ areas[:, members].T
            taken = np.log(rng.random(chains)) < (found := fitness(moved)) - current + odds
            factor[~taken], means[taken], current[taken] = old[~taken], moved[taken], found[taken]
            densities[np.ix_(taken, members)] = tried[taken]
        if sweep >= SWEEPS // 3:
            samples.append(densities)
    return np.concatenate(samples)
