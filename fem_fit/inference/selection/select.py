"""`select`: a model with nothing left open."""

from contextlib import ExitStack
from dataclasses import dataclass, replace

from fem_fit.backends import Solved, Solver
from fem_fit.backends.problem import Problem
from fem_fit.inference.selection.bounded import relaxed
from fem_fit.inference.selection.kernels import choose_for_kernels
from fem_fit.inference.selection.ratio import match_ratio
from fem_fit.inference.selection.resolution import search
from fem_fit.model import Model
from fem_fit.priors import DivCurl, Prior
from fem_fit.spaces import Meshless


@dataclass(frozen=True)
class Selection:
    """A settled model, and what the search learnt on the way."""

    model: Model
    criterion: str | None = None  # that chose the smoothing
    searched: bool = False  # whether any setting of the elements came from the data
    problem: Problem | None = None  # its matrices, if the search made them; close them
    trace: float | None = None  # of the hat matrix
    limited: bool | None = None  # by the mesh; None if only the final solve can tell


def select(model: Model, solver: Solver) -> Selection:
    """Collective."""
    if isinstance(model.energy, DivCurl) and model.energy.ratio:
        return _for_ratio(model, model.energy, solver)
    if isinstance(model.space, Meshless):
        return Selection(*choose_for_kernels(model), limited=False)
    level = search(model, solver)
    choice = level.choice
    settled = replace(model, prior=Prior(choice.energy, choice.smoothing), space=level.space)
    if level.problem and model.is_bounded and "smoothing" in model.prior.open:
        with ExitStack() as stack:
            stack.enter_context(level.problem)
            settled, choice = relaxed(settled, level.problem, solver), replace(choice, edf=None)
            stack.pop_all()
    return Selection(
        settled, choice.criterion, level.searched, level.problem, choice.edf, level.limited
    )


def _for_ratio(model: Model, energy: DivCurl, solver: Solver) -> Selection:
    """The mesh and the rest of the energy are chosen at rho = 1, and the smoothing at each rho."""

    def attempt(trial: Model) -> tuple[Selection, Solved]:
        found = select(trial, solver)
        with solver.open(found.model, found.problem) as backend:
            return replace(found, problem=None), backend.solve(found.trace)

    first = attempt(model.with_prior(energy=replace(energy, rho=1.0, ratio=None)))[0].model
    chosen, model = first.energy, replace(model, space=first.space)
    assert isinstance(chosen, DivCurl)
    return match_ratio(
        float(energy.ratio or 0),
        lambda rho: attempt(model.with_prior(energy=replace(chosen, rho=rho))),
    )
