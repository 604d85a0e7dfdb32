"""The settings of a divergence-free flow in 3D, whose three potentials are too costly to search."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.backends import Solver
from fem_fit.backends.capacity import affordable, row_length, unknowns_of
from fem_fit.backends.matrix_free import MatrixFree
from fem_fit.backends.solver import WITH_POTENTIALS
from fem_fit.inference.selection import pilots
from fem_fit.inference.selection.hyperparameters import stretch_of
from fem_fit.inference.selection.meshing import SIZES, Mesher, even_size, sizes_for
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.survey import Survey
from fem_fit.model import Model
from fem_fit.observations import Feature
from fem_fit.spaces import Splines

SATURATED = 0.5  # degrees of freedom for each unknown, from which a mesh hides what the data hold
MATRIX_FREE_BYTES = 2000  # for each unknown, with room to spare
FEWEST = 500  # vectors in a tile


def choose_for_flow(model: Model, solver: Solver) -> Selection:
    """A fit by components chooses. If the flow has more detail than that fit's mesh can hold, a
    tile of the data stands for them all. Collective.
    """
    most, is_open = _most(model, solver), not unknowns_of(model)
    cheap = min(most, SIZES[3, True].last)
    tile = replace(model, budget=replace(model.budget, unknowns=cheap))
    while True:
        pilot = pilots.components(tile)
        assert pilot
        with closing(Search(pilot, Solver.named())) as search:
            found = search.run(ceiling=cheap / 3)  # as fine as the potential can be
        if found.problem:
            found.problem.close()
        saturated = found.edf > SATURATED * unknowns_of(found.model)
        if not (is_open and saturated and most > cheap and tile.dataset.used >= 8 * FEWEST):
            break
        points = Survey.of(tile).points
        tile = pilots.roughest_tile(tile, points, np.ones(len(points)))  # the fullest

    def wanted(data: Model) -> float:
        # A third of the potential is gauge, and the components have more freedom than the flow.
        edf = found.edf / pilot.layout.block * data.dataset.used / tile.dataset.used
        return 3 * (800 + 1.5 * edf)

    def meshed(data: Model) -> Model:
        if not is_open:
            return data
        if (size := min(wanted(data), data.budget.unknowns or most, most)) > cheap:
            return replace(data, space=_even_grid(data, search.mesh_metric, size))
        mesher = Mesher(data, Survey.of(data).points, int(size))
        return replace(data, space=mesher.first(search.mesh_metric))

    smoothing, result = model.prior.smoothing, replace(found, problem=None)
    part = meshed(replace(tile, prior=pilots.for_potential(model.prior, found.model.prior)))
    # A stretch changes the sizes of the components, and a higher order the unit of the smoothing.
    stretched = not np.allclose(stretch_of(part.energy, 3), np.eye(3))
    if isinstance(smoothing, str) and (stretched or part.energy.order != found.model.energy.order):
        criterion = "reml" if smoothing == "auto" and not model.dataset.folds else smoothing
        with closing(Search(part.with_prior(smoothing=criterion), solver)) as again:
            result = again.run()
        part = result.model
    whole = meshed(replace(model, prior=part.prior))
    if result.problem and (tile.dataset is not model.dataset or wanted(model) > cheap):
        result.problem.close()
        result = replace(result, problem=None)
    limited = False if is_open and not saturated and wanted(model) <= most else None
    return replace(
        result, model=whole, limited=True if is_open and wanted(model) > 2 * most else limited
    )


def _most(model: Model, solver: Solver) -> int:
    """The unknowns that its budget allows. By default a flow that is solved only once gets as many
    as will be factorised, since the matrix-free solver can take many hundreds of iterations.
    """
    plain = model.features - {Feature.OPEN_RESOLUTION} <= MatrixFree.supports
    if not (plain and solver.name == "auto"):
        return sizes_for(model).last
    factorised = int(WITH_POTENTIALS / row_length(model))
    if (given := model.budget.unknowns or factorised) <= factorised:
        return affordable(model, given)
    return int(min(given, model.budget.memory / MATRIX_FREE_BYTES))


def _even_grid(model: Model, metric: Floats, unknowns: float) -> Splines:
    """Of equal cells, which the matrix-free solver needs, with no more than so many unknowns."""
    space, sides = model.space, model.dataset.domain.sides * np.linalg.norm(metric, axis=0)
    assert isinstance(space, Splines)
    size = even_size(sides, unknowns / 3, space.degree - space.continuity, space.continuity + 1)
    cells = np.maximum(np.floor(sides / size * 0.957), 1).astype(int)  # one of its steps less
    return Splines(tuple(cells.tolist()), space.degree, space.continuity)
