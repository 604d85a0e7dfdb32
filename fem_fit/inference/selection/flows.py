"""The settings of a divergence-free flow in 3D, whose three potentials are too costly to search.

A fit by components, the pilot, chooses them. If the flow has more detail than the pilot's mesh can
hold, a tile of the data stands for them all.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fem_fit.backends import Solver
from fem_fit.backends.matrix_free import BYTES, COARSE, MatrixFree, least_smoothing
from fem_fit.backends.solver import WITH_POTENTIALS
from fem_fit.inference.selection.hyperparameters import (
    stretch_of,
    survey_stretch,
    weights_of,
    with_weights,
)
from fem_fit.inference.selection.meshing import SIZES, Mesher, even_size, sizes_for
from fem_fit.inference.selection.pilots import Pilot, roughest_tile
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.survey import Survey
from fem_fit.model import Feature, Model, refusal
from fem_fit.priors import DivergenceFree, Prior, Smoothness
from fem_fit.spaces import Layout, Splines
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import total
from fem_fit.system.capacity import affordable, row_length, unknowns_of

BUDGET = 400_000  # unknowns, by default, for a flow that the matrix-free solver can take
SATURATED = 0.5  # of the unknowns that the data reach: with more freedom, a mesh hides detail
FEWEST = 500  # vectors in a tile


def components(model: Model, solver: Solver, tile: Model | None = None) -> Pilot | None:
    """For all the data of such a flow, or for a `tile` of them. Collective."""
    energy, dataset, space = model.energy, (tile := tile or model).dataset, model.space
    others = Feature.BOUNDARY | Feature.EXACT | Feature.TIMES | Feature.TURNING
    solenoidal = isinstance(energy, DivergenceFree) and dataset.domain.dim == 3
    smooth = isinstance(space, Splines) and (order := space.max_order(1)) > 1
    if others & model.features or not (solenoidal and smooth):
        return None
    coupled, cheap = Feature.DIRECTIONS in model.features, _cheap(model, solver)
    blocks = [b if coupled else replace(b, weights=b.weights[:, :1, :1]) for b in dataset.points]
    # A flow's stretch also sets the sizes of its components, which this fit cannot see. So it
    # looks for one only where the survey itself is slender, as in a sea or an atmosphere.
    round_ = np.array_equal(survey_stretch(Survey.of(tile).covariance()), np.eye(3))
    anisotropy = energy.anisotropy or ((1, 1, 1) if round_ and energy.order == "auto" else None)
    even = np.ones((1, 1, 1))  # a potential takes no stiffness
    stand_in = Smoothness(energy.order, energy.length, anisotropy=anisotropy, stiffness=even)
    pilot = replace(
        tile.with_prior(energy=stand_in),
        dataset=dataset.with_points(blocks),
        layout=Layout(model.layout.shape, coupled),
        space=Splines(None, max(order, 3), order - 1),
        budget=replace(model.budget, unknowns=cheap),
    )
    return Pilot(pilot, partial(_carried, model, solver, tile), cheap / 3, Solver.named())


def _carried(
    model: Model, solver: Solver, tile: Model, found: Selection, search: Search
) -> Selection:
    most, cheap, is_open = _most(model, solver), _cheap(model, solver), not unknowns_of(model)
    saturated = found.edf > SATURATED * search.problem.capacity
    if is_open and most > cheap and saturated and tile.dataset.used >= 8 * FEWEST:
        points = Survey.of(tile).points
        smaller = components(model, solver, roughest_tile(tile, points, np.ones(len(points))))
        assert smaller
        return smaller.choose(solver)

    # A third of the potential is gauge, and the components have more freedom than the flow.
    edf, share = found.edf / found.model.layout.block, tile.dataset.used / model.dataset.used
    in_tile, wanted = (3 * (800 + 1.5 * edf / each) for each in (1, share))
    small = replace(
        tile, prior=_for_potential(tile.prior, found.model.prior), budget=found.model.budget
    )
    # A stretch changes the sizes of the components, and a higher order the unit of the smoothing.
    stretched = not np.allclose(stretch_of(small.energy, 3), np.eye(3))
    if "smoothing" in model.prior.open and (
        stretched or small.energy.order != found.model.energy.order
    ):
        asked = model.prior.smoothing
        small = small.with_prior(
            smoothing="reml" if asked == "auto" and not tile.dataset.folds else asked
        )
        found = Pilot(
            _meshed(small, search.metric, min(in_tile, cheap), cheap), lambda each, _: each
        ).choose(solver)
        small = found.model

    chosen = replace(model, prior=small.prior)
    whole = _meshed(chosen, search.metric, min(wanted, most), cheap)
    if solver.backend(whole) is MatrixFree:
        least = least_smoothing(whole, _density(tile))
        if "smoothing" in model.prior.open:
            whole = whole.with_prior(smoothing=max(whole.prior.weight, least))
        elif whole.prior.weight < least / 2 and solver.name == "auto":
            most = min(most, int(WITH_POTENTIALS / row_length(model)))  # which are factorised
            whole = _meshed(chosen, search.metric, min(wanted, most), cheap)
    # Between these two, only the solve can tell whether the mesh limits the fit.
    is_clear = is_open and (wanted > 2 * most or (wanted <= most and not saturated))
    # The amplitude of the components' prior says nothing of the potential's.
    return replace(found, model=whole, limited=wanted > most if is_clear else None, amplitude=0.0)


def _for_potential(given: Prior, pilot: Prior) -> Prior:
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


def _density(tile: Model) -> float:
    """The weight of its data in a unit of volume."""
    dataset = tile.dataset
    weight = sum(block.weights[:, 0, 0].sum() for block in dataset.points)
    sides = np.maximum(dataset.span[1] - dataset.span[0], dataset.domain.sides / 2)
    return float(total(dataset.comm, weight) / sides.prod())


def _cheap(model: Model, solver: Solver) -> int:
    """As many unknowns as a search can take."""
    return min(_most(model, solver), SIZES[3, True].last)


def _most(model: Model, solver: Solver) -> int:
    """The unknowns that its budget and the memory allow."""
    plain = not refusal(model.features & ~Feature.OPEN_RESOLUTION | Feature.MATRIX_FREE)
    if not (plain and solver.name == "auto"):
        return sizes_for(model).last
    budget = model.budget.unknowns or BUDGET
    if affordable(model, COARSE) < COARSE:  # no room for the matrix-free solver's coarse grid
        return affordable(model, budget)
    return int(min(budget, 0.5 * model.budget.memory / BYTES))


def _meshed(model: Model, metric: Floats, unknowns: float, cheap: int) -> Model:
    """With about so many unknowns, unless its mesh is given."""
    if unknowns_of(model):
        return model
    if unknowns > cheap:
        return replace(model, space=_even_grid(model, metric, unknowns))
    return replace(model, space=Mesher(model, Survey.of(model).points, int(unknowns)).first(metric))


def _even_grid(model: Model, metric: Floats, unknowns: float) -> Splines:
    """Of equal cells, which the matrix-free solver needs, with no more than so many unknowns."""
    space, sides = model.space, model.dataset.domain.sides * np.linalg.norm(metric, axis=0)
    assert isinstance(space, Splines)
    size = even_size(sides, unknowns / 3, space.degree - space.continuity, space.continuity + 1)
    cells = np.maximum(np.floor(sides / size * 0.957), 1).astype(int)  # one of its steps less
    return Splines(tuple(cells.tolist()), space.degree, space.continuity)
