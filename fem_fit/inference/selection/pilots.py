"""Smaller models that choose the settings of a costly one. All is collective."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from fem_fit.backends import Solver
from fem_fit.geometry import Box
from fem_fit.inference.selection.holdout import Gaps
from fem_fit.inference.selection.hyperparameters import metric_of
from fem_fit.inference.selection.meshing import USAGE, Mesher
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.selection.smoothing import Criterion, line_search
from fem_fit.model import Feature, Model
from fem_fit.model.combining import ASSEMBLED
from fem_fit.support.arrays import Floats, Ints
from fem_fit.system.capacity import unknowns_of

TILES = {2: 4, 3: 2}  # along each axis
ALIKE = 2  # times the mean of the detail that a coarse fit leaves, in its roughest tile
WORK = 2e8  # frames times the cube of their modes, which takes about 0.2 s for each trial
FEWEST, MOST, LEAST_DATA = 12, 120, 1000
RUNS = 3  # of frames in a row: from the start, the middle and the end, as seasons differ


@dataclass(frozen=True)
class Pilot:
    """`carry` takes what was chosen for `model`, and the search for it, back to the whole."""

    model: Model
    carry: Callable[[Selection, Search], Selection]
    ceiling: float = np.inf  # on the unknowns of its meshes
    solver: Solver | None = None  # if that of the whole does not suit it

    def choose(self, solver: Solver) -> Selection:
        with closing(Search(self.model, self.solver or solver, self.ceiling)) as search:
            found = search.run()
        if found.problem:
            found.problem.close()
        return self.carry(replace(found, problem=None), search)


def excerpt(model: Model) -> Pilot | None:
    """Some frames of a long series, so that the search takes no longer for a longer one."""
    dataset = model.dataset
    if not (timeline := dataset.timeline):
        return None
    count, modes = len(timeline.frames), min(dataset.sites * model.layout.block, 300)
    wanted = max(np.clip(WORK / modes**3, FEWEST, MOST), LEAST_DATA * count / dataset.used)
    if count < 1.5 * wanted:
        return None
    runs = int(np.clip(wanted // FEWEST, 1, RUNS))
    starts = (np.arange(runs) + 0.5) * count / runs - wanted / runs / 2
    kept = (starts.astype(int)[:, None] + np.arange(int(wanted / runs))).ravel()
    blocks = [b[np.isin(timeline.nearest(np.asarray(b.times)), kept)] for b in dataset.points]
    used = dataset.comm.allreduce(sum(map(len, blocks)))
    shorter = dataset.with_points(
        blocks, used=used, timeline=replace(timeline, frames=timeline.frames[kept])
    )
    return Pilot(
        replace(model, dataset=shorter),
        lambda found, _: replace(found, model=replace(found.model, dataset=dataset)),
    )


def tile(whole: Search) -> Pilot | None:
    """A part of data that fill their box densely, with far more detail than the first mesh holds.
    It chooses the energy, and says how fine the mesh must be.
    """
    model, problem = whole.model, whole.problem
    others = ASSEMBLED | Feature.EXACT | Feature.GRADIENTS | Feature.POTENTIALS | Feature.OUTLINE
    plain = Feature.OPEN_RESOLUTION in model.features and not model.features & (
        others | Feature.FRAME
    )
    dense = problem.is_filled and model.dataset.used > 100 * problem.size
    if (
        not (dense and plain and whole.open)
        or unknowns_of(model)
        or whole.evident
        or whole.first.noise
    ):
        return None
    metric = metric_of(whole.first.prior.energy, model.dataset.domain.dim)
    if not whole.needs(whole.first, metric).is_saturated or Gaps.of(
        model.dataset, whole.survey, metric
    ):
        return None
    points, products = whole.survey.residual_products(model, whole.first.field, metric)
    part = roughest_tile(model, points, products)
    within = np.all((part.dataset.span[0] <= points) & (points <= part.dataset.span[1]), axis=1)
    # A tile that is much like the rest can choose their smoothing too.
    alike = products[within].mean() < ALIKE * products.mean()
    criterion: Criterion = "reml" if model.prior.smoothing == "reml" else "gcv"

    def carry(found: Selection, search: Search) -> Selection:
        edf = found.edf * model.dataset.used / part.dataset.used
        wanted = edf / (2 * USAGE) * problem.size / problem.capacity
        if wanted < whole.sizes.replicated:
            return whole.run()
        whole.build(Mesher(model, whole.survey.points, int(wanted)).first(search.metric))
        prior = found.model.prior
        if "smoothing" in model.prior.open and not alike:
            prior = line_search(whole.problem, prior, criterion, 0.02 * edf * model.layout.columns)
        return replace(whole.result(prior, criterion), limited=None)

    return Pilot(part.with_prior(smoothing=criterion if alike else "reml"), carry)


def roughest_tile(model: Model, points: Floats, products: Floats) -> Model:
    """The part of the data that has the largest sum of the `products` at these `points`."""
    dataset, (lower, upper) = model.dataset, model.dataset.span
    counts = np.full(len(lower), TILES[len(lower)])
    sides = (upper - lower) / counts

    def tiles(points: Floats) -> Ints:
        return np.ravel_multi_index(tuple(((points - lower) / sides).astype(int).T), counts, "clip")

    best = int(np.argmax(np.bincount(tiles(points), products)))
    blocks = [block[tiles(block.points) == best] for block in dataset.points]
    corner = lower + sides * np.unravel_index(best, counts)
    used, span = dataset.comm.allreduce(sum(map(len, blocks))), (corner, corner + sides)
    domain = Box.around(*span, used, by_axis=True).on(dataset.chart)
    return replace(model, dataset=dataset.with_points(blocks, used=used, span=span, domain=domain))
