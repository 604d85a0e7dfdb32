"""`select`: a model with nothing left open."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from math import log, log10

from fem_fit.backends import Solved, Solver
from fem_fit.backends.kernels.backend import with_order
from fem_fit.errors import InputError
from fem_fit.inference.selection import flows, pilots
from fem_fit.inference.selection.laws import select_law
from fem_fit.inference.selection.search import Search, Selection
from fem_fit.inference.selection.smoothing import Criterion, for_kernels, within_bounds
from fem_fit.inference.selection.starts import orders
from fem_fit.model import Model
from fem_fit.priors import DivCurl
from fem_fit.spaces import Meshless
from fem_fit.system.capacity import unknowns_of

DECADES = 8  # of rho, either side of 1


def select(model: Model, solver: Solver) -> Selection:
    """Collective."""
    if model.energy.is_law:
        return select_law(model, solver.petsc_options)
    if isinstance(model.energy, DivCurl) and model.energy.ratio:
        return _for_ratio(model, model.energy, solver)
    found = _on_kernels(model) if isinstance(model.space, Meshless) else _on_elements(model, solver)
    if "smoothing" in model.prior.open:
        return found
    chosen = found.model.with_prior(smoothing=model.prior.smoothing)
    return replace(found, model=chosen, criterion=None)


def _on_elements(model: Model, solver: Solver) -> Selection:
    orders(model)  # which refuses an order that the space or the data cannot carry
    if unknowns_of(model) and not model.prior.open:
        return Selection(model)
    if pilot := pilots.excerpt(model) or flows.components(model, solver):
        return pilot.choose(solver)
    with closing(Search(model, solver)) as search, ExitStack() as stack:
        pilot = pilots.tile(search)
        found = pilot.choose(solver) if pilot else search.run()
        held_back = (
            model.is_bounded and "smoothing" in model.prior.open and not model.dataset.timeline
        )
        if held_back and found.problem and found.problem.data.count:
            stack.enter_context(found.problem)
            prior = within_bounds(found.model, found.problem, solver)
            found = replace(found, model=replace(found.model, prior=prior))
            stack.pop_all()
    return found


def _on_kernels(model: Model) -> Selection:
    """By REML unless GCV is asked for, as the samples are small."""
    model = with_order(model)
    if not model.prior.open:
        return Selection(model, limited=False)
    criterion: Criterion = "gcv" if model.prior.smoothing == "gcv" else "reml"
    chosen = replace(model, prior=for_kernels(model, criterion))
    return Selection(chosen, criterion if model.equations(exact=False) else None, limited=False)


def _for_ratio(model: Model, energy: DivCurl, solver: Solver) -> Selection:
    """Dodu and Rabut's choice of rho, which matches a known ratio of divergence to curl.

    The mesh and the rest of the energy are chosen at rho = 1, and the smoothing at each rho.
    """
    from scipy.optimize import brentq  # slow to load, and seldom needed

    def attempt(trial: Model) -> tuple[Selection, Solved]:
        found = select(trial, solver)
        with solver.open(found.model, found.problem) as backend:
            return replace(found, problem=None), backend.solve()

    first = attempt(model.with_prior(energy=replace(energy, rho=1.0, ratio=None)))[0].model
    model, wanted = replace(model, space=first.space), float(energy.ratio or 0)
    at: Callable[[float], tuple[Selection, Solved]] = cache(
        lambda exponent: attempt(model.with_prior(energy=first.energy.changed(rho=10**exponent)))
    )

    def excess(exponent: float) -> float:
        """It falls as rho rises."""
        divergence, curl = at(exponent)[1].energies or (0, 0)
        return (log(max(divergence, 1e-300)) - log(max(curl, 1e-300))) / 2 - log(wanted)

    (step, other), near = (1.0, "DivergenceFree") if excess(0.0) > 0 else (-1.0, "CurlFree"), 0.0
    while excess(near + step) * step > 0:
        near += step
        if abs(near) == DECADES:
            raise InputError(
                f"No rho from 1e-{DECADES} to 1e{DECADES} gives a ratio of {wanted:g}. "
                f"Use {other}() instead."
            )
    return at(brentq(excess, near, near + step, xtol=log10(1.001)))[0]
