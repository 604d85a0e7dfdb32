"""The settings of a divergence-free flow in 3D, whose three potentials are too costly to search.

A fit by components, the pilot, chooses them. If the flow has more detail than the pilot's mesh can
hold, a tile of the data stands for them all.
"""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.backends import Solver
from fem_fit.backends.capacity import affordable, row_length, unknowns_of
from fem_fit.backends.matrix_free import BYTES, COARSE, MatrixFree, least_smoothing
from fem_fit.backends.solver import WITH_POTENTIALS
from fem_fit.inference.selection import pilots
from fem_fit.inference.selection.hyperparameters import stretch_of
from fem_fit.inference.selection.meshing import SIZES, Mesher, even_size, sizes_for
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.survey import Survey
from fem_fit.model import Model
from fem_fit.observations import Feature
from fem_fit.parallel import total
from fem_fit.spaces import Splines

BUDGET = 400_000  # unknowns, by default, for a flow that the matrix-free solver can take
SATURATED = 0.5  # of the unknowns that the data reach: with more freedom, a mesh hides detail
FEWEST = 500  # vectors in a tile


@dataclass(frozen=True)
class _Pilot:
    tile: Model  # the flow, with those of its data that were fitted
    found: Selection  # for the components
    metric: Floats  # in which its cells were square
    is_saturated: bool

    @classmethod
    def of(cls, tile: Model, cheap: int) -> "_Pilot":
        """On a mesh as fine as a potential with `cheap` unknowns."""
        model = pilots.components(replace(tile, budget=replace(tile.budget, unknowns=cheap)))
        assert model
        with closing(Search(model, Solver.named())) as search:
            found = search.run(ceiling=cheap / 3)
        assert found.problem
        with found.problem as problem:
            is_saturated = found.edf > SATURATED * problem.capacity
        return cls(tile, replace(found, problem=None), search.mesh_metric, is_saturated)

    def wanted(self, model: Model) -> float:
        """The unknowns that the data of `model` ask for."""
        edf = self.found.edf / self.found.model.layout.block
        # A third of the potential is gauge, and the components have more freedom than the flow.
        return 3 * (800 + 1.5 * edf * model.dataset.used / self.tile.dataset.used)

    def density(self) -> float:
        """The weight of the tile's data in a unit of volume. Collective."""
        dataset = self.tile.dataset
        weight = sum(block.weights[:, 0, 0].sum() for block in dataset.points)
        sides = np.maximum(dataset.span[1] - dataset.span[0], dataset.domain.sides / 2)
        return float(total(dataset.comm, weight) / sides.prod())


def choose_for_flow(model: Model, solver: Solver) -> Selection:
    """Collective."""
    most, is_open = _most(model, solver), not unknowns_of(model)
    cheap = min(most, SIZES[3, True].last)  # as many unknowns as a search can take
    pilot = _Pilot.of(model, cheap)
    while is_open and most > cheap and pilot.is_saturated and pilot.tile.dataset.used >= 8 * FEWEST:
        pilot = _Pilot.of(pilots.fullest_tile(pilot.tile), cheap)

    wanted = pilot.wanted(model)
    found = _for_potential(pilot, cheap, solver)
    chosen = replace(model, prior=found.model.prior)
    whole = _meshed(chosen, pilot.metric, min(wanted, most), cheap)
    if solver.backend(whole) is MatrixFree:
        least = least_smoothing(whole, pilot.density())
        if "smoothing" in model.prior.open:
            whole = whole.with_prior(smoothing=max(whole.prior.weight, least))
        elif whole.prior.weight < least / 2 and solver.name == "auto":
            most = min(most, int(WITH_POTENTIALS / row_length(model)))  # which are factorised
            whole = _meshed(chosen, pilot.metric, min(wanted, most), cheap)
    if found.problem and (pilot.tile is not model or wanted > cheap):
        found.problem.close()
        found = replace(found, problem=None)

    limited = None  # only the solve can tell
    if is_open and wanted > 2 * most:
        limited = True
    elif is_open and wanted <= most and not pilot.is_saturated:
        limited = False
    # The amplitude of the components' prior says nothing of the potential's.
    return replace(found, model=whole, limited=limited, amplitude=0.0)


def _for_potential(pilot: _Pilot, cheap: int, solver: Solver) -> Selection:
    """The pilot's choice, carried over to the flow in its tile."""
    tile, chosen, smoothing = pilot.tile, pilot.found.model.prior, pilot.tile.prior.smoothing
    prior, budget = pilots.for_potential(tile.prior, chosen), replace(tile.budget, unknowns=cheap)
    size = min(pilot.wanted(tile), cheap)
    part = _meshed(replace(tile, prior=prior, budget=budget), pilot.metric, size, cheap)
    # A stretch changes the sizes of the components, and a higher order the unit of the smoothing.
    stretched = not np.allclose(stretch_of(part.energy, 3), np.eye(3))
    if not (isinstance(smoothing, str) and (stretched or part.energy.order != chosen.energy.order)):
        return replace(pilot.found, model=part)
    criterion = "reml" if smoothing == "auto" and not tile.dataset.folds else smoothing
    with closing(Search(part.with_prior(smoothing=criterion), solver)) as search:
        return search.run()


def _most(model: Model, solver: Solver) -> int:
    """The unknowns that its budget and the memory allow."""
    plain = model.features - {Feature.OPEN_RESOLUTION} <= MatrixFree.supports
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
