"""The settings of a law, by the likelihood of the data under it. All is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf

import numpy as np
from scipy.optimize import minimize

from fem_fit.backends.laws.backend import LawProblem
from fem_fit.backends.laws.walls import Walls
from fem_fit.errors import InputError, SolverError
from fem_fit.geometry import Meshed
from fem_fit.inference.selection.coefficients import estimated
from fem_fit.inference.selection.search import Selection
from fem_fit.model import Model
from fem_fit.priors import Prior
from fem_fit.priors.laws import Law, Transport
from fem_fit.solvers import Options
from fem_fit.spaces import Lagrange
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import on_root
from fem_fit.system.capacity import unknowns_of

FUNCTIONS = {2: 3000, 3: 5000}  # of an automatic mesh's basis
LOOSE = 8.0  # in -2 log likelihood; a slack gains more from a true law once in 400 fits
# The logarithms of the length, in extents, and of the smoothing, in the data's whole weight,
# and of the decay and the slack: where a search starts, and its limits.
STARTS = {"length": -2.5, "decay": 1.25, "smoothing": -12.0, "slack": -1.0}
LIMITS = {
    "length": (-6.0, 1.5),
    "decay": (0.5, 2.5),
    "smoothing": (-45.0, 10.0),
    "slack": (-12.0, 6.0),
}


def select_law(model: Model, options: Options) -> Selection:
    law = model.energy
    assert isinstance(law, Law)
    meshed = model if unknowns_of(model) else replace(model, space=_mesh(model))
    problem, prior, coefficients = LawProblem(meshed, options), model.prior, None
    if not problem.count:
        if problem.solutions.walls.is_open.any() or set(law.open) & set(law.constants):
            raise InputError(
                f"With no data, {law.name} needs all its constants, and a condition on all of the "
                "edge. Give those, or add data."
            )
        prior = replace(prior, energy=(law := law.changed(slack=0)))
    if set(law.open) & set(law.constants):
        strict = partial(_most_likely, problem, replace(prior, energy=law.changed(slack=0)))
        law, coefficients = estimated(problem, law, lambda: strict()[0])
        prior = replace(prior, energy=law)
    chosen = problem.settle(law, lambda: _chosen(problem, prior))
    searched = bool(model.prior.open)
    criterion = "reml" if "smoothing" in prior.open else None
    found = Selection(replace(meshed, prior=chosen), criterion, searched, problem, False)  # type: ignore[arg-type]
    return replace(found, coefficients=coefficients)


def _chosen(problem: LawProblem, prior: Prior) -> Prior:
    """The law holds exactly, unless the data call for a slack."""
    loose, found = _most_likely(problem, prior)
    if "slack" not in prior.open:
        return found
    strict, exact = _most_likely(problem, replace(prior, energy=prior.energy.changed(slack=0)))
    return found if loose < strict - LOOSE else exact


def _most_likely(problem: LawProblem, prior: Prior) -> tuple[float, Prior]:
    """The simplex moves on a lattice, so that rounding does not change where it ends."""
    names = [name for name in STARTS if name in prior.open]
    units = {"length": problem.basis.domain.extent, "smoothing": problem.weight or 1.0}

    def at(logs: Floats) -> Prior:
        found = {n: float(units.get(n, 1) * np.exp(x)) for n, x in zip(names, logs, strict=True)}
        return Prior(
            smoothing=found.pop("smoothing", prior.smoothing), energy=prior.energy.changed(**found)
        )

    def score(logs: Floats) -> float:
        try:
            return problem.amplitudes(at(logs)).score(problem.count)
        except SolverError:
            return inf

    def search() -> tuple[float, Floats]:
        start = np.array([STARTS[name] for name in names])
        if not (names and problem.count):
            return score(start), start
        return _descended(score, start, [LIMITS[name] for name in names])

    best, logs = on_root(problem.basis.comm, search)
    return best, at(logs)


def _descended(
    score: Callable[[Floats], float], start: Floats, limits: list[tuple[float, float]]
) -> tuple[float, Floats]:
    steps = np.diag([(upper - lower) / 8 for lower, upper in limits])
    options = {"initial_simplex": np.vstack([start, start + steps]), "xatol": 0.25, "fatol": 0.2}
    found = minimize(score, start, method="Nelder-Mead", bounds=limits, options=options)
    return float(found.fun), found.x


def _mesh(model: Model) -> Lagrange:
    """About as many basis functions as are quick, with smaller cells along curved walls."""
    dataset, space, domain = model.dataset, model.space, model.dataset.domain
    assert isinstance(space, Lagrange)
    wanted = (model.budget.unknowns or 0) // model.layout.block or FUNCTIONS[domain.dim]
    wanted //= 2 if Transport is type(model.energy) else 1  # whose search solves a hundred times
    if isinstance(domain, Meshed):  # whose cells can be cut only into whole parts
        sized = [space.sized(dataset, wanted >> k) for k in range(4)]
        return next((s for s in sized if (s.unknowns(dataset) or 0) < 1.5 * wanted), sized[-1])
    space = space.sized(dataset, wanted)
    basis = space.build(dataset)
    assert isinstance(basis, SimplexBasis)
    walls = Walls(basis, model.conditions)
    corners = walls.facets.corners[walls.facets.curved & ~walls.is_open].reshape(-1, 1, domain.dim)
    touches = np.isin(
        basis.cell_corners() @ [1, 1j, 0][: domain.dim], corners @ [1, 1j, 0][: domain.dim]
    )
    return space.refined(basis, touches.any(axis=1))
