"""Smaller models that choose the settings of a costly one."""

from dataclasses import replace

import numpy as np

from fem_fit.arrays import Floats, Ints
from fem_fit.geometry import Box
from fem_fit.inference.selection.hyperparameters import survey_stretch, weights_of, with_weights
from fem_fit.inference.survey import Survey
from fem_fit.model import Model
from fem_fit.observations import Feature
from fem_fit.priors import DivergenceFree, Prior, Smoothness
from fem_fit.spaces import Layout, Splines

TILES = {2: 4, 3: 2}  # along each axis


def roughest_tile(model: Model, points: Floats, products: Floats) -> Model:
    """The part of the data in which a coarse fit leaves most detail unexplained. Collective."""
    dataset, (lower, upper) = model.dataset, model.dataset.span
    counts = np.full(len(lower), TILES[len(lower)])
    sides = (upper - lower) / counts

    def tiles(points: Floats) -> Ints:
        return np.ravel_multi_index(tuple(((points - lower) / sides).astype(int).T), counts, "clip")

    best = int(np.argmax(np.bincount(tiles(points), products)))
    blocks = [block[tiles(block.points) == best] for block in dataset.points]
    corner, used = (
        lower + sides * np.unravel_index(best, counts),
        dataset.comm.allreduce(sum(map(len, blocks))),
    )
    domain = Box.around(corner, corner + sides, used, by_axis=True).on(dataset.chart)
    return replace(
        model,
        dataset=dataset.with_points(
            blocks, used=used, span=(corner, corner + sides), domain=domain
        ),
    )


def fullest_tile(model: Model) -> Model:
    """The part with the most data. Collective."""
    points = Survey.of(model).points
    return roughest_tile(model, points, np.ones(len(points)))


def components(model: Model) -> Model | None:
    """A fit by components, in place of one with the three functions of a vector potential."""
    energy, dataset, space = model.energy, model.dataset, model.space
    plain = not (
        {Feature.BOUNDARY, Feature.EXACT, Feature.TIME} & model.features or dataset.chart.turns
    )
    solenoidal = isinstance(energy, DivergenceFree) and dataset.domain.dim == 3
    if not (
        plain and solenoidal and isinstance(space, Splines) and (order := space.max_order(1)) > 1
    ):
        return None
    coupled = Feature.DIRECTIONS in model.features
    blocks = [b if coupled else replace(b, weights=b.weights[:, :1, :1]) for b in dataset.points]
    # A flow's stretch also sets the sizes of its components, which this fit cannot see. So it
    # looks for one only where the survey itself is slender, as in a sea or an atmosphere.
    round_ = np.array_equal(survey_stretch(Survey.of(model).covariance()), np.eye(3))
    anisotropy = energy.anisotropy or ((1, 1, 1) if round_ and energy.order == "auto" else None)
    even = np.ones((1, 1, 1))  # a potential takes no stiffness
    stand_in = Smoothness(energy.order, energy.length, anisotropy=anisotropy, stiffness=even)
    return replace(
        model.with_prior(energy=stand_in),
        dataset=dataset.with_points(blocks),
        layout=Layout(model.layout.shape, coupled),
        space=Splines(None, max(order, 3), order - 1),
    )


def for_potential(given: Prior, pilot: Prior) -> Prior:
    """What the `given` prior leaves open, from that which suits the components."""
    chosen = pilot.energy
    energy = replace(
        given.energy, order=chosen.order, length=chosen.length, anisotropy=chosen.anisotropy
    )
    # Each component has two thirds of the variance that it would have unconstrained.
    prior = Prior(energy, pilot.weight * 2 / 3)
    if given.energy.order == "auto" and chosen.length:
        # One more derivative multiplies the spectrum by k^2, or by 1/length^2 at the longest waves.
        weights = np.convolve(weights_of(pilot) * 2 / 3, [float(chosen.length) ** -2, 1])
        if chosen.order == 1:  # its velocities would be unbounded at the data
            weights = np.convolve(weights, [1, float(chosen.length) ** 2])
        prior = with_weights(prior, weights)
    return prior if "smoothing" in given.open else replace(prior, smoothing=given.smoothing)
