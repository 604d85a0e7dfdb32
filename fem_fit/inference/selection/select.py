"""`select`: a model with nothing left open."""

from contextlib import ExitStack, closing
from dataclasses import replace

from fem_fit.backends import Solved, Solver
from fem_fit.backends.capacity import unknowns_of
from fem_fit.errors import InputError
from fem_fit.inference.selection import pilots
from fem_fit.inference.selection.bounded import relaxed
from fem_fit.inference.selection.excerpt import excerpt
from fem_fit.inference.selection.flows import choose_for_flow
from fem_fit.inference.selection.kernels import choose_for_kernels
from fem_fit.inference.selection.ratio import match_ratio
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.selection.starts import orders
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
        found = Search(shorter, solver).settings()
        return replace(found, model=replace(found.model, dataset=model.dataset))
    if pilots.components(model):
        return choose_for_flow(model, solver)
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
