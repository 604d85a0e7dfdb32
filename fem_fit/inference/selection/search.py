"""The search on finite elements: optimise the prior, refine the mesh where it asks, and repeat."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.backends import Solver
from fem_fit.backends.capacity import unknowns_of
from fem_fit.backends.problem import Problem
from fem_fit.errors import SolverError
from fem_fit.inference.selection import starts
from fem_fit.inference.selection.calibration import amplitude
from fem_fit.inference.selection.criteria import Criterion
from fem_fit.inference.selection.families import Families
from fem_fit.inference.selection.holdout import Gaps, HoldOut
from fem_fit.inference.selection.hyperparameters import metric_of, survey_stretch
from fem_fit.inference.selection.meshing import (
    TOO_WIDE,
    USAGE,
    Mesher,
    Needs,
    for_stations,
    sizes_for,
)
from fem_fit.inference.selection.optimiser import Optimiser, Optimum
from fem_fit.inference.selection.pilots import roughest_tile
from fem_fit.inference.selection.polish import LARGE_SAMPLE, polished
from fem_fit.inference.selection.varying import stiffened
from fem_fit.inference.survey import Survey
from fem_fit.model import Model
from fem_fit.observations import Feature
from fem_fit.priors import Prior
from fem_fit.spaces import Space

NEGLIGIBLE = 1e-10  # a misfit this small beside the data's own squares is not worth refining for
WORTHWHILE = 1.6  # a large mesh must have this many times the last one's unknowns to pay
ALIKE = 2  # times the mean of the detail that a coarse fit leaves, in its roughest tile
MOST_MESHES = 12  # enough to zoom in on a site a millionth of the domain's area

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """A settled model, and what the search learnt on the way."""

    model: Model
    criterion: Criterion | None = None  # that chose the smoothing
    searched: bool = False  # whether any setting came from the data
    problem: Problem | None = None  # its matrices, if the search made them; close them
    limited: bool | None = None  # by the mesh; None if only the final solve can tell
    tempered: bool = False  # whether the errors were found not to be independent
    edf: float = 0.0  # as the search last saw it
    amplitude: float = 0.0  # the least that the prior's covariance needs, to cover held-out gaps


class Search:
    """Holds the matrices of one mesh at a time; close it. Every method is collective."""

    def __init__(self, model: Model, solver: Solver) -> None:
        self.model, self._solver, self._problems = model, solver, list[Problem]()
        self._survey, self._sizes = Survey.of(model), sizes_for(model)
        self._mesher, self._has_gaps = Mesher(model, self._survey.points), False
        self._amplitude = 0.0
        spread = self._survey.covariance()
        self._stretch = np.eye(len(spread)) if model.layout.curved else survey_stretch(spread)
        self._energies, self._open = starts.first_energies(model, self._stretch)
        metric, judged = self._metric(Prior(self._energies[0])), model.prior.smoothing == "auto"
        given = not isinstance(model.prior.smoothing, str)
        self.mesh_metric = metric  # in which the present mesh has square cells
        self._errors = self._survey.known_errors(metric) if judged or given else 0.0

    @property
    def problem(self) -> Problem:
        return self._problems[0]

    def close(self) -> None:
        while self._problems:
            self._problems.pop().close()

    def run(self, ceiling: float = np.inf) -> Selection:
        """On meshes with no more unknowns than the `ceiling`. The caller takes over the problem of
        the result.
        """
        model, space, given = self.model, self.model.space, unknowns_of(self.model)
        assert isinstance(space, Space)
        # On a large mesh that is given, coarser ones do most of the work.
        costly = given > (2 * self._sizes.cheap if self._open else 2 * self._sizes.last)
        self._has_climbed = climbs = not given or (costly and not self._mesher.is_fixed)
        self._build(self._mesher.first(self.mesh_metric) if climbs else space)
        if prior := starts.polynomial(self.problem):
            return self._result(prior, None)
        if not (model.dataset.used or self.problem.data.count or self._open or self._energies[1:]):
            # Exact totals and equations give the same field at any smoothing.
            return self._result(self._optimiser.start(self._energies[0]), None)
        found = [self._optimum([self._optimiser.start(energy)], 0.0) for energy in self._energies]
        best = min(found, key=lambda optimum: optimum.score)
        if not given and self._suits_tile(best) and (tiled := self._by_tile(best)):
            return tiled
        if not given and (least := for_stations(model)) > 1.5 * self.problem.size:
            self._mesher = Mesher(model, self._survey.points, least)
            best = self._on(self._mesher.first(self.mesh_metric), best)
        if climbs:
            best = self._climbed(best, given / 2 or ceiling)
        if climbs and given and given <= self._sizes.shaped:
            best = self._on(space, best)
        best = self._settled(best)
        if given and given <= 2 * self._sizes.last and self.problem.model.space is not space:
            best = self._on(space, best)
        even = not (best.noise or self._has_gaps or model.likelihood.link or model.dataset.timeline)
        prior, criterion = polished(self.problem, best.prior, best.edf, even)
        if not isinstance(smoothing := model.prior.smoothing, str):
            # The rest is chosen as if the smoothing were open too, so that passing back the
            # reported smoothing alone gives the same field. Much less may need a finer mesh.
            chosen, prior, criterion = prior, replace(prior, smoothing=smoothing), None
            if smoothing < chosen.weight / 2 and not given:
                self._climbed(self._optimiser.run([prior], reach=0), np.inf, fixed=True)
        return self._result(prior, criterion, best)

    def settings(self) -> Selection:
        """Run the search and free all its matrices, where it only stands in for a costlier one."""
        with closing(self):
            found = self.run()
        if found.problem:
            found.problem.close()
        return replace(found, problem=None)

    def _result(
        self, prior: Prior, criterion: Criterion | None, best: Optimum | None = None
    ) -> Selection:
        model, given = self.model, unknowns_of(self.model)
        if "smoothing" not in model.prior.open:
            prior, criterion = replace(prior, smoothing=model.prior.smoothing), None
        space = model.space if given else self.problem.model.space
        problem = self._problems.pop() if self.problem.model.space is space else None
        limited = None if given else self._mesher.is_limited
        learnt = (bool(best.noise), best.edf, self._amplitude) if best else ()
        return Selection(
            replace(model, prior=prior, space=space), criterion, True, problem, limited, *learnt
        )

    def _build(self, space: Space) -> None:
        self.close()
        model = replace(self.model, space=space)
        self._problems.append(self._solver.problem(model, self._sizes.replicated))
        size, given = self.problem.size, self.model.space is space
        shaped = size <= self._sizes.shaped or (given and not self._has_climbed)
        coarse = self.mesh_metric if not given and 2 * size <= self._sizes.shaped else None
        self._optimiser = Optimiser(
            self.problem, self._open if shaped else (), self._stretch, coarse
        )

    def _metric(self, prior: Prior) -> Floats:
        domain = self.model.dataset.domain  # no frame can stretch the cells of a curved one
        return np.eye(domain.dim) if domain.is_curved else metric_of(prior.energy, domain.dim)

    def _climbed(self, best: Optimum, ceiling: float, fixed: bool = False) -> Optimum:
        """On ever finer meshes below the `ceiling`, perhaps with the prior `fixed`."""
        follows, gained = True, True
        for _ in range(MOST_MESHES):
            metric = self._metric(best.prior) if follows else self.mesh_metric
            exhausted = best.trial.misfit <= NEGLIGIBLE * self.problem.data.squares
            if not self.model.dataset.used or (exhausted and not self.problem.exact_count):
                break
            # After a mesh that gained no likelihood, only detail in the residuals asks for more.
            if not ((needs := self._needs(best, metric)).unresolved.any() or gained):
                break
            coarser, space = (
                self.problem.model.space,
                self._mesher.finer(self.problem, needs, metric),
            )
            reshaped = np.linalg.cond(metric @ np.linalg.inv(self.mesh_metric)) > TOO_WIDE
            if not space or (size := unknowns_of(replace(self.model, space=space))) > ceiling:
                break
            if self._sizes.shaped < size < WORTHWHILE * self.problem.size:
                break
            if size > (self._sizes.replicated if needs.suffices else self._sizes.shaped):
                best = self._settled(best)
            assert isinstance(coarser, Space)
            earlier, self.mesh_metric = self.mesh_metric, metric
            self._build(space)
            if reshaped and self._fits_worse(best):
                # The field has more detail along its grain than the prior expects.
                self.mesh_metric, follows = earlier, False
                self._build(coarser)
                best = self._optimiser.run([best.prior], best.noise, reach=0)
                continue
            score = best.score
            best = self._optimiser.run([best.prior], reach=0) if fixed else self._refitted(best)
            gained = fixed or best.score < score - starts.AKAIKE
        return best if fixed or self._has_gaps else self._optimiser.finished(best)

    def _fits_worse(self, coarser: Optimum) -> bool:
        """Whether this mesh, under the same prior, adds a tenth to the fit's squared error."""
        loss = self._optimiser.objective(coarser.prior) - coarser.trial.objective
        return loss > 0.1 * coarser.edf * self.model.layout.columns * coarser.variance

    def _suits_tile(self, best: Optimum) -> bool:
        """Whether the data fill their box densely, with far more detail than this mesh holds."""
        model, problem = self.model, self.problem
        dense = problem.is_filled and model.dataset.used > 100 * problem.size
        plain = model.features <= {Feature.OPEN_RESOLUTION, Feature.LOWER_TERMS, Feature.DIRECTIONS}
        if not (dense and plain and self._open) or best.noise:
            return False
        metric = self._metric(best.prior)
        gaps = Gaps.of(model.dataset, self._survey, metric)
        return self._needs(best, metric).is_saturated and not gaps

    def _by_tile(self, best: Optimum) -> Selection | None:
        """A part of the data chooses the energy, and says how fine the mesh must be."""
        model, metric = self.model, self._metric(best.prior)
        points, products = self._survey.residual_products(model, best.field, metric)
        tile, asked = roughest_tile(model, points, products), model.prior.smoothing
        # A tile that is much like the rest can choose their smoothing too.
        within = np.all((tile.dataset.span[0] <= points) & (points <= tile.dataset.span[1]), axis=1)
        alike = products[within].mean() < ALIKE * products.mean()
        by_gcv = alike and asked in ("auto", "gcv")
        search = Search(tile.with_prior(smoothing="gcv" if by_gcv else "reml"), self._solver)
        found = search.settings()
        edf = found.edf * model.dataset.used / tile.dataset.used
        wanted = edf / (2 * USAGE) * self.problem.size / self.problem.capacity
        if wanted < self._sizes.replicated:
            return None
        self._build(Mesher(model, self._survey.points, int(wanted)).first(search.mesh_metric))
        prior, criterion = found.model.prior, found.criterion
        if asked == "reml" and not alike:
            prior = self._optimiser.run([prior]).prior
        if "smoothing" in model.prior.open and not alike:
            prior, criterion = polished(self.problem, prior, edf, even=True)
        return replace(self._result(prior, criterion), limited=None)

    def _on(self, space: Space, coarser: Optimum) -> Optimum:
        self._build(space)
        return self._refitted(coarser)

    def _refitted(self, coarser: Optimum) -> Optimum:
        """A coarse mesh takes finer detail for noise, so its optimum is not the only start."""
        energy, priors = coarser.prior.energy, [coarser.prior]
        if self._optimiser.open:
            first = next(each for each in self._energies if each.order == energy.order)
            kept = {
                name: getattr(energy, name)
                for name in ("anisotropy", "rho", "duration", "static")
                if name in self._open
            }
            priors.append(self._optimiser.start(replace(first, **kept)))
        return self._optimum(priors, coarser.noise)

    def _optimum(self, priors: list[Prior], noise: float) -> Optimum:
        """On the present mesh, with as much noise as the survey or the groups call for."""
        best, data = self._optimiser.run(priors, noise), self.problem.data
        noisier, least = self._noisier(best), self._errors * self.model.layout.columns
        while best.trial.misfit < least * (data.count - best.edf) and (
            found := next(noisier, None)
        ):
            best = found
        if self.model.dataset.folds and self.model.prior.smoothing not in ("gcv", "reml"):
            with closing(HoldOut(self.problem)) as held:
                best = held.best(best, [self._noisier])
        logger.info("%d unknowns: %.0f degrees of freedom", self.problem.size, best.edf)
        return best

    def _noisier(self, best: Optimum) -> Iterator[Optimum]:
        """Errors that are correlated disturb the broad field as larger independent ones would."""
        for _ in range(8):
            start = replace(best.prior, smoothing=4 * best.prior.weight)
            yield (best := self._optimiser.run([start], 4 * best.variance))

    def _needs(self, best: Optimum, metric: Floats) -> Needs:
        layout = self.model.layout
        points, products = self._survey.residual_products(self.model, best.field, metric)
        # The gauge of a vector potential takes one of its three functions.
        functions = layout.block - (layout.depth and layout.block > 2)
        leverages = best.leverages.reshape(-1, layout.block).sum(axis=1) / functions
        independent = not (best.noise or self.model.dataset.folds)
        return Needs.of(self.problem.basis, leverages, points, products * independent)

    def _settled(self, best: Optimum) -> Optimum:
        """The family of prior that best predicts held-out data. That settles the energy."""
        model, optimiser = self.model, self._optimiser
        if "weights" not in self._open:
            return best
        best, self._open = starts.with_fewest_orders(best, optimiser), ()
        if model.dataset.folds or model.prior.smoothing in ("gcv", "reml"):
            return best
        gaps = Gaps.of(model.dataset, self._survey, self._metric(best.prior))
        supports, varying = self._solver.backend(model).supports, None
        if Feature.STIFFNESS in supports and model.takes_stiffness and not best.noise:
            varying = stiffened(optimiser, best, self._needs(best, self.mesh_metric).leverages)
        if not (gaps or varying):
            return best
        with closing(HoldOut(self.problem, gaps)) as held:
            # The stiffness was estimated from the held-out data too, which flatters it.
            best = held.best(best, [lambda _: [varying] if varying else []], errors=3)
            if not gaps:
                return best
            self._has_gaps, families = True, Families(optimiser, gaps.spacing, gaps.depth)
            broad = model.takes_broad_field and Feature.BROAD in supports
            found = held.best(best, [families.two_scales] * broad)
            if found is best:
                # These two guard against overshoot and cost little, so they need no proof.
                best = held.best(best, [families.no_return, families.tension], errors=0)
                # Nor do these in a large sample, whose likelihood only the closest pairs rule.
                errors = float(self.problem.data.count < LARGE_SAMPLE)
                found = held.best(best, [families.smoother, families.thin_plate], errors)
            if not model.likelihood.link:  # the errors of small counts are far from normal
                with suppress(SolverError):  # a fit may be sound and yet too stiff for its inverse
                    self._amplitude = amplitude(self.problem, held, found)
            return found
