"""`select`: a model with nothing left open."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from fem_fit.backends import Solved, Solver
from fem_fit.backends.capacity import unknowns_of
from fem_fit.errors import InputError
from fem_fit.inference.selection import pilots
from fem_fit.inference.selection.bounded import relaxed
from fem_fit.inference.selection.excerpt import excerpt
from fem_fit.inference.selection.hyperparameters import stretch_of
from fem_fit.inference.selection.kernels import choose_for_kernels
from fem_fit.inference.selection.meshing import Mesher, sizes_for
from fem_fit.inference.selection.ratio import match_ratio
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.selection.starts import orders
from fem_fit.inference.survey import Survey
from fem_fit.model import Model
from fem_fit.priors import DivCurl
from fem_fit.spaces import Meshless


def select(model: Model, solver: Solver) -> Selection:
    """Collective."""
    if isinstance(model.energy, DivCurl) and model.energy.ratio:
        return _for_ratio(model, model.energy, solver)
    if isinstance(model.space, Meshless):
        return Selection(*choose_for_kernels(model), limited=False)
    if (dim := model.dataset.domain.dim) > 3:
        raise InputError(
            f"Finite elements fit in 2D and 3D, but the points have {dim} columns. Check that each "
            "row is a point, or use space=Meshless()."
        )
    orders(model)  # which refuses an order that the space or the data cannot carry
    if unknowns_of(model) and not model.prior.open:
        return Selection(model)
    if model.dataset.timeline and (shorter := excerpt(model)) is not model:
        with closing(Search(shorter, solver)) as search:
            found = search.run()
        if found.problem:
            found.problem.close()
        return replace(found, model=replace(found.model, dataset=model.dataset), problem=None)
    if pilot := pilots.components(model):
        return _by_components(model, pilot, solver)
    with closing(Search(model, solver)) as search, ExitStack() as stack:
        found = search.run()
        if found.problem and model.is_bounded and "smoothing" in model.prior.open:
            stack.enter_context(found.problem)
            found = replace(found, model=relaxed(found.model, found.problem, solver))
            stack.pop_all()
    return found


def _for_ratio(model: Model, energy: DivCurl, solver: Solver) -> Selection:
    """The mesh and the rest of the energy are chosen at rho = 1, and the smoothing at each rho."""

    def attempt(trial: Model) -> tuple[Selection, Solved]:
        found = select(trial, solver)
        with solver.open(found.model, found.problem) as backend:
            return replace(found, problem=None), backend.solve()

    first = attempt(model.with_prior(energy=replace(energy, rho=1.0, ratio=None)))[0].model
    chosen, model = first.energy, replace(model, space=first.space)
    assert isinstance(chosen, DivCurl)
    return match_ratio(
        float(energy.ratio or 0),
        lambda rho: attempt(model.with_prior(energy=replace(chosen, rho=rho))),
    )


def _by_components(model: Model, pilot: Model, solver: Solver) -> Selection:
    with closing(Search(pilot, Solver.named())) as search:
        found = search.run(ceiling=sizes_for(model).last / 3)  # as fine as the potential can be
    if found.problem:
        found.problem.close()
    smoothing = model.prior.smoothing
    model = replace(model, prior=pilots.for_potential(model.prior, found.model.prior))
    # A third of the potential is gauge, and each component has more freedom than the flow needs.
    wanted, limited = 3 * (800 + 1.5 * found.edf / pilot.layout.block), None
    if not unknowns_of(model):
        mesher = Mesher(model, Survey.of(model).points, int(wanted))
        model = replace(model, space=mesher.first(search.mesh_metric))
        limited = None if wanted > sizes_for(model).last else False
    # A stretch changes the sizes of the components, and a higher order the unit of the smoothing.
    stretched = not np.allclose(stretch_of(model.energy, 3), np.eye(3))
    if isinstance(smoothing, str) and (stretched or model.energy.order != found.model.energy.order):
        criterion = "reml" if smoothing == "auto" and not model.dataset.folds else smoothing
        with closing(Search(model.with_prior(smoothing=criterion), solver)) as search:
            return replace(search.run(), limited=limited)
    return replace(found, model=model, problem=None, limited=limited)
