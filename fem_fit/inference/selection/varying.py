"""Smoothness that varies over the domain, as at a front, a thermocline or a fault zone.

Where the prior is right, each degree of freedom of the fit holds the same energy. So the energy for
each degree of freedom, about a place, says how much rougher the field is there than elsewhere.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from fem_fit.inference.selection.hyperparameters import stretch_of, weights_of
from fem_fit.inference.selection.optimiser import Optimiser, Optimum
from fem_fit.priors import Prior
from fem_fit.spaces.cells import cells_of
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined

NODES = {2: 33, 3: 13}  # along each axis
BORROWED = 10  # degrees of freedom that a window takes from the next wider one, to steady it
LATTICE = 1 / 8  # in the logarithm of a factor, so that rounding does not change it
CHANCE = 0.3  # times the edf: fields that are alike everywhere promise a gain of 0.1 to 0.2


def stiffened(optimiser: Optimiser, best: Optimum, leverages: Floats) -> list[Optimum]:
    """One with a stiffness, if the fit suggests it. `leverages` are of all cells. Collective."""
    basis, energy = best.field.basis, best.prior.energy
    domain, shape = basis.domain, (NODES[basis.domain.dim],) * basis.domain.dim
    places = (joined(basis.comm, cells_of(basis)[0]) - domain.lower) / domain.sides
    # The small shift keeps the centres of even cells off the line between two nodes.
    nodes = np.round(places * (shape[0] - 1) + 1e-4).astype(int)
    index = np.ravel_multi_index(tuple(nodes.T), shape, "clip")
    energies, free = (
        np.bincount(index, by_cell, np.prod(shape)).reshape(shape)
        for by_cell in (_energies(best), np.maximum(leverages, 0))
    )
    if not energies.sum() > 0:
        return []
    reaches = np.linalg.norm(stretch_of(energy, domain.dim), axis=0) / domain.sides
    logs = -np.log(_ratio(energies, free, reaches / np.exp(np.log(reaches).mean())))
    logs = LATTICE * np.round((logs - np.average(logs, weights=free)) / LATTICE)
    promise = -np.log(np.average(np.exp(logs), weights=energies))
    if not basis.comm.bcast(promise > CHANCE):
        return []
    varying = replace(energy, stiffness=basis.comm.bcast(np.exp(logs)))  # type: ignore[call-arg]
    start = Prior(varying, best.prior.weight)
    return [replace(optimiser, open=("weights", "length")).run([start], best.noise)]


def _energies(best: Optimum) -> Floats:
    """Of every cell, by the midpoint rule."""
    basis, (centres, edges) = best.field.basis, cells_of(best.field.basis)
    stretch = stretch_of(best.prior.energy, basis.domain.dim)
    along: Floats = np.ones((1, 1))
    density = np.zeros(len(centres))
    for order, weight in enumerate(weights_of(best.prior)[1:], 1):
        along = np.kron(along, stretch).astype(float)
        slopes = best.field.in_cells(np.arange(len(centres)), centres, order) @ along
        density += weight * np.sum(slopes**2, axis=(1, 2))
    return joined(basis.comm, density * np.abs(np.linalg.det(edges)))


def _ratio(energies: Floats, free: Floats, reaches: Floats) -> Floats:
    """Of their sums over windows, each half as wide as the last and drawn towards its ratio."""
    ratio, count = np.full(free.shape, energies.sum() / free.sum()), len(free)
    for width in count / 2.0 ** np.arange(1, np.log2(count) + 1):
        # The filter's weights add up to 1, and a window's are 1 at its centre.
        peak = np.prod(np.clip(np.sqrt(2 * np.pi) * width * reaches, 1, 2 * count + 1))
        above, below = (
            peak * gaussian_filter(each, width * reaches, mode="constant", radius=count)
            for each in (energies, free)
        )
        ratio = (above + BORROWED * ratio) / (below + BORROWED)
    return ratio
