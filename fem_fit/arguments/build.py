"""From the arguments of `fit` to a `Model`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from fem_fit.arguments import checks, predictor
from fem_fit.arguments.ancillary import default_bounds, with_ancillary
from fem_fit.arguments.folds import with_folds
from fem_fit.arguments.lines import with_breaks
from fem_fit.arguments.sources import placed
from fem_fit.arguments.strays import core_of
from fem_fit.backends import Solver
from fem_fit.geometry import Domain
from fem_fit.likelihoods import Bisquare
from fem_fit.model import Budget, Feature, Model, features, refuse
from fem_fit.observations import Dataset, NoFlow, Observation, PointObservation
from fem_fit.spaces import Splines
from fem_fit.support.parallel import Comm, together
from fem_fit.system.capacity import node_memory


def build(
    observations: Sequence[Observation],
    solver: Solver,
    comm: Comm,
    given: dict[str, Any],
    like: Dataset | None = None,
) -> Model:
    """`given` has the other arguments, by their names. It takes the domain of any dataset that it
    is to be `like`. Collective.
    """
    space, lines, distributed = (
        given["space"],
        (given["faults"], given["creases"]),
        given["distributed"],
    )
    with together(comm):
        checks.check_observations(observations)
        checks.check_space(space)
        prior = checks.prior(given["energy"], given["smoothing"], observations)
        for each in observations[:1]:
            if isinstance(each, PointObservation):
                shaped = prior.energy.for_shape(each.field_shape, each.positions.shape[1])
                prior = replace(prior, energy=shaped)
        conditions = checks.conditions(given["boundary"])
        bounds = checks.limits(default_bounds(observations, given["bounds"]))
        sources = predictor.checked_sources(given["covariates"], observations)
        budget = checks.budget(given["max_unknowns"])

    coupled = bool(prior.energy.depth) or any(isinstance(c, NoFlow) for c in conditions)
    coupled |= prior.energy.is_law
    # A grid of equal cells that is given keeps the plain box about all the points.
    adapts = space is None or (isinstance(space, Splines) and (space.is_graded or not space.cells))
    adapts |= any(each is not None for each in lines)  # their mesh is passed back as well
    holders = comm if distributed else MPI.COMM_SELF
    domain: Domain | None
    if like:
        core, domain, chart = None, like.domain, like.chart
    else:
        core = core_of(observations, holders, drop=adapts) if given["domain"] is None else None
        domain, chart = placed(observations, given["domain"], given["crs"], coupled, comm, core)
        domain = domain and domain.rounded(prior.energy.is_law)

    # What the arguments alone rule out is refused before any file is read.
    link = predictor.link_of(observations, given["transform"], comm, holders)
    bounds = next((each.link for each in observations if each.link), link).limits(bounds)
    asked = features.found(
        {
            Feature.TRANSFORM: link,
            Feature.ROBUST: given["robust"],
            Feature.COVARIATES: sources,
            Feature.UNSOURCED: any(set(each.covariates) - set(sources) for each in observations),
            Feature.FAULTS: lines[0] is not None,
            Feature.CREASES: lines[1] is not None,
        }
    )
    asked |= features.of_data(observations, chart) | features.of_constraints(conditions, bounds)
    asked |= features.of_energy(prior.energy)
    with together(comm):
        refuse(asked | features.of_domain(domain) if domain else asked)
        observations = predictor.transformed(observations, link)

    def gather(each: Sequence[Observation]) -> Dataset:
        found = Dataset.of(each, domain, chart, comm, distributed, adapts, core)
        return replace(found, has_own_domain=like.has_own_domain) if like else found

    dataset, coverages = predictor.with_sources(observations, sources, gather)
    dataset = with_breaks(dataset, *lines, held=bool(conditions))
    dataset = with_folds(with_ancillary(dataset), given["groups"])
    likelihood = Bisquare() if given["robust"] else None
    model = Model.of(
        dataset, prior, space, likelihood, conditions, bounds, coverages, solver.factorises
    )
    return solver.accepted(replace(model, budget=Budget(budget, node_memory(comm))))
