"""The search on finite elements, in the steps that the manual's page on the mathematics lists."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_fit.backends import Solver
from fem_fit.backends.solver import marginal_of
from fem_fit.errors import SolverError
from fem_fit.inference.selection import noises, starts
from fem_fit.inference.selection.families import Families
from fem_fit.inference.selection.holdout import Gaps, HoldOut
from fem_fit.inference.selection.hyperparameters import SETTINGS, Scales, metric_of
from fem_fit.inference.selection.meshing import TOO_WIDE, Mesher, Needs, sizes_for
from fem_fit.inference.selection.optimiser import Optimiser, Optimum
from fem_fit.inference.selection.smoothing import Criterion, line_search
from fem_fit.inference.selection.varying import stiffened
from fem_fit.inference.survey import Survey
from fem_fit.model import Feature, Model, refusal
from fem_fit.priors import Prior, Smoothness
from fem_fit.spaces import Meshless, Space
from fem_fit.support.arrays import Floats
from fem_fit.system.capacity import unknowns_of
from fem_fit.system.problem import Problem

NEGLIGIBLE = 1e-10  # a misfit this small beside the data's own squares is not worth refining for
WORTHWHILE = 1.6  # a large mesh must have this many times the last one's unknowns to pay
MOST_MESHES = 12  # enough to zoom in on a site a millionth of the domain's area
MOST_BALANCES = 6  # of the sources' noises, on each mesh
LARGE_SAMPLE = 500  # REML oversmooths large samples of smooth fields, and GCV is erratic on small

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
    scales: tuple[float, ...] = ()  # of each block of points, as `PointBlock` has it
    coefficients: dict[str, list[float]] | None = None  # of an equation, with their errors


class Search:
    """Holds the matrices of one mesh at a time; close it. Every method is collective."""

    def __init__(self, model: Model, solver: Solver, ceiling: float = np.inf) -> None:
        """Its meshes have no more unknowns than the `ceiling`."""
        self.model, self.survey, self.sizes = model, Survey.of(model), sizes_for(model)
        self._solver, self._problems, self._given = solver, list[Problem](), unknowns_of(model)
        self._scales = Scales.of(model, self.survey)
        self._energies, self.open = starts.first_energies(model, self._scales)
        self._mesher = Mesher(model, self.survey.points)
        self._ceiling, self._gaps, self._amplitude = self._given / 2 or ceiling, False, 0.0
        self._apart = any(block.scale != 1 for block in model.dataset.points)
        self.metric = self._metric(Prior(self._energies[0]))  # in which the cells are square
        # On a large mesh that is given, coarser ones do most of the work.
        cheap = self._given <= 2 * (self.sizes.cheap if self.open else self.sizes.last)
        self._stays = bool(self._given and (cheap or self._mesher.is_fixed))
        self.build(model.space if self._stays else self._mesher.first(self.metric))

    def close(self) -> None:
        while self._problems:
            self._problems.pop().close()

    def run(self) -> Selection:
        """The caller takes over the problem of the result."""
        if self.evident:
            return self.result(self.evident, None)
        best = self._settled(self.first if self._stays else self._refined(self.first))
        prior, criterion = self._smoothed(best)
        if not (self._given or "smoothing" in self.model.prior.open):
            self._refine_for(prior)
        found = self.result(prior, criterion)
        return replace(found, tempered=bool(best.noise), edf=best.edf, amplitude=self._amplitude)

    def result(self, prior: Prior, criterion: Criterion | None) -> Selection:
        """With the present mesh, unless one was given."""
        scales = tuple(block.scale for block in self.model.dataset.points)
        found = Selection(replace(self.model, prior=prior), criterion, True, scales=scales)
        if not self._given:
            model = replace(found.model, space=self.problem.model.space)
            found = replace(found, model=model, limited=self._mesher.is_limited)
        if self.problem.model.space is found.model.space:
            found = replace(found, problem=self._problems.pop())
        return found

    def build(self, space: Space | Meshless) -> None:
        """Move on to another mesh."""
        self.close()
        self.problem = self._solver.problem(replace(self.model, space=space), self.sizes.replicated)
        self._problems.append(self.problem)
        shaped = self._stays or self.problem.size <= self.sizes.shaped
        follows = space is not self.model.space and 2 * self.problem.size <= self.sizes.shaped
        coarse = self.metric if follows else None
        self._optimiser = Optimiser(self.problem, self.open if shaped else (), self._scales, coarse)

    # Step 1: the most likely prior on a mesh.

    @cached_property
    def evident(self) -> Prior | None:
        """The prior, if the data leave nothing to choose."""
        fixed = not (self.model.dataset.used or self.problem.data.count or self.open)
        found = starts.polynomial(self.problem, self._scales)
        # Exact totals and equations give the same field at any smoothing.
        return found or (self._optimiser.start(self._energies[0]) if fixed else None)

    @cached_property
    def first(self) -> Optimum:
        found = [self._optimum([self._optimiser.start(energy)], 0.0) for energy in self._energies]
        return min(found, key=lambda optimum: optimum.score)

    def _optimum(self, priors: list[Prior], noise: float) -> Optimum:
        """With as much noise as the survey or the groups call for."""
        best, data = self._balanced(self._optimiser.run(priors, noise)), self.problem.data
        noisier = self._noisier(best)
        while best.trial.misfit < self._errors * (data.count - best.edf) and (
            found := next(noisier, None)
        ):
            best = found
        if self.model.dataset.folds and self._judges:
            with closing(HoldOut.of_groups(self.problem)) as held:
                best = held.best(best, [self._noisier], errors=0)
        logger.info("%d unknowns: %.0f degrees of freedom", self.problem.size, best.edf)
        return best

    def _balanced(self, best: Optimum) -> Optimum:
        """With a noise for each source, once they have been seen to differ."""
        is_open = "smoothing" in self.model.prior.open  # one that is given is for equal weights
        self._apart = self._apart or (is_open and noises.differ(self.model, best.field))
        for _ in range(MOST_BALANCES * self._apart):
            with closing(marginal_of(self.problem, rescale=True)) as marginal:
                marginal.solve(best.prior)
                factors, first = noises.balance(marginal, best.variance)
            if np.all(factors == 1):
                break
            self.model = replace(self.model, dataset=self.model.dataset.scaled(factors.tolist()))
            self.problem.reweigh(self.model.dataset)
            best = self._optimiser.run([replace(best.prior, smoothing=best.prior.weight / first)])
        return best

    def _noisier(self, best: Optimum) -> Iterator[Optimum]:
        """Errors that are correlated disturb the broad field as larger independent ones would."""
        for _ in range(8):
            start = replace(best.prior, smoothing=4 * best.prior.weight)
            yield (best := self._optimiser.run([start], 4 * best.variance))

    @cached_property
    def _errors(self) -> float:
        """The least misfit for each degree of freedom that a sound fit can have."""
        metric = self._metric(Prior(self._energies[0]))
        return self._judges and self.survey.known_errors(metric) * self.model.layout.columns

    @property
    def _judges(self) -> bool:
        """Whether more than the one criterion that the user named may choose."""
        return self.model.prior.smoothing not in ("gcv", "reml")

    # Step 2: finer meshes.

    def _refined(self, best: Optimum) -> Optimum:
        follows, gained = True, True
        for _ in range(MOST_MESHES):
            earlier, coarser = self.metric, self.problem.model.space
            needs = self.needs(best, metric := self._metric(best.prior) if follows else earlier)
            # After a mesh that gained no likelihood, only detail in the residuals asks for more.
            space = self._finer(best, needs, metric)
            if not (space and (gained or needs.unresolved.any())):
                break
            limit = self.sizes.replicated if needs.suffices else self.sizes.shaped
            best, self.metric = self._before(space, best, limit), metric
            self.build(space)
            # Cells that follow a false anisotropy hide what would correct it.
            reshaped = np.linalg.cond(metric @ np.linalg.inv(earlier)) > TOO_WIDE
            if reshaped and self._fits_worse(best):
                self.metric, follows = earlier, False
                self.build(coarser)
                best = self._optimiser.run([best.prior], best.noise, reach=0)
            else:
                score, best = best.score, self._refitted(best)
                gained = best.score < score - starts.AKAIKE
        best = self._optimiser.finished(best)
        if not 0 < self._given <= 2 * self.sizes.last:
            return best
        best = self._before(self.model.space, best, self.sizes.shaped)
        self.build(self.model.space)
        return self._refitted(best)

    def _before(self, space: Space | Meshless, best: Optimum, limit: int) -> Optimum:
        """The energy is settled before a mesh on which that would cost too much."""
        return self._settled(best) if self._size(space) > limit else best

    def _fits_worse(self, coarser: Optimum) -> bool:
        loss = self._optimiser.objective(coarser.prior) - coarser.trial.objective
        return loss > 0.1 * coarser.edf * self.model.layout.columns * coarser.variance

    def _refine_for(self, chosen: Prior) -> None:
        """All is chosen as if the smoothing were open too, so that passing back the reported one
        gives the same field. But one that is given and much less may need a finer mesh.
        """
        prior = replace(chosen, smoothing=self.model.prior.smoothing)
        for _ in range(MOST_MESHES * (prior.weight < chosen.weight / 2)):
            best = self._optimiser.run([prior], reach=0)
            if not (space := self._finer(best, self.needs(best, self.metric), self.metric)):
                break
            self.build(space)

    def _finer(self, best: Optimum, needs: Needs, metric: Floats) -> Space | None:
        problem = self.problem
        exhausted = (
            best.trial.misfit <= NEGLIGIBLE * problem.data.squares and not problem.exact_count
        )
        if exhausted or not self.model.dataset.used:
            return None
        size = self._size(space) if (space := self._mesher.finer(problem, needs, metric)) else 0
        slight = self.sizes.shaped < size < WORTHWHILE * problem.size
        return None if slight or size > self._ceiling else space

    def _refitted(self, coarser: Optimum) -> Optimum:
        """A coarse mesh takes finer detail for noise, so its optimum is not the only start."""
        energy, priors = coarser.prior.energy, [coarser.prior]
        if self._optimiser.open:
            first = next(each for each in self._energies if each.order == energy.order)
            kept = {name: getattr(energy, name) for name in self.open if SETTINGS[name].is_kept}
            priors.append(self._optimiser.start(first.changed(**kept)))
        return self._optimum(priors, coarser.noise)

    def needs(self, best: Optimum, metric: Floats) -> Needs:
        layout = self.model.layout
        points, products = self.survey.residual_products(self.model, best.field, metric)
        # The gauge of a vector potential takes one of its three functions.
        functions = layout.block - (layout.depth and layout.block > 2)
        leverages = best.leverages.reshape(-1, layout.block).sum(axis=1) / functions
        independent = not (best.noise or self.model.dataset.folds)
        return Needs.of(self.problem.basis, leverages, points, products * independent)

    def _metric(self, prior: Prior) -> Floats:
        domain = self.model.dataset.domain  # no frame can stretch the cells of a curved one
        return np.eye(domain.dim) if domain.is_curved else metric_of(prior.energy, domain.dim)

    def _size(self, space: Space | Meshless) -> int:
        return unknowns_of(replace(self.model, space=space))

    # Step 3: the priors that the likelihood does not propose.

    def _settled(self, best: Optimum) -> Optimum:
        """The family of prior that best predicts held-out data. That settles the energy."""
        model, is_free, self.open = self.model, "weights" in self.open, ()
        best = starts.with_fewest_orders(best, self._optimiser) if is_free else best
        if not (is_free and self._judges) or model.dataset.folds:
            return best
        gaps = Gaps.of(model.dataset, self.survey, self._metric(best.prior))
        varying = []
        if model.takes_stiffness and not best.noise and self._takes(Feature.STIFFNESS):
            varying = stiffened(self._optimiser, best, self.needs(best, self.metric).leverages)
        if not (gaps or varying):
            return best
        held = HoldOut.of_gaps(self.problem, gaps) if gaps else HoldOut.of_points(self.problem)
        with closing(held):
            # The stiffness was estimated from the held-out data too, which flatters it.
            best = held.best(best, [lambda _: varying], errors=3)
            return self._across(gaps, held, best) if gaps else best

    def _across(self, gaps: Gaps, held: HoldOut, best: Optimum) -> Optimum:
        """A broad field fills the gaps if it can; and otherwise a prior that overshoots less."""
        self._gaps, families = True, Families(self._optimiser, gaps.spacing, gaps.depth)
        broad = isinstance(best.prior.energy, Smoothness) and self._takes(Feature.BROAD)
        if (found := held.best(best, [families.two_scales] * broad)) is best:
            # Many data overrule the likelihood by any gain: it misjudges lines of them.
            errors = float(self.problem.data.count < LARGE_SAMPLE)
            calmer = [families.tension, families.smoother, families.thin_plate]
            found = held.best(best, calmer, errors)
        if not self.model.likelihood.link:  # the errors of small counts are far from normal
            with suppress(SolverError):  # a fit may be sound and yet too stiff for its inverse
                self._amplitude = held.amplitude(found)
        return found

    def _takes(self, feature: Feature) -> bool:
        return not refusal(self._solver.features(self.model) | feature)

    # Step 4: the smoothing, where another criterion than the likelihood is to choose it.

    def _smoothed(self, best: Optimum) -> tuple[Prior, Criterion | None]:
        """Unasked, GCV needs an even survey: one with no gaps, and with independent errors of a
        size that is unknown.
        """
        model, problem, count = self.model, self.problem, self.problem.data.count
        uneven = best.noise or self._gaps or model.likelihood.link or model.dataset.timeline
        if not count:
            return best.prior, None
        if model.prior.smoothing == "gcv":
            return line_search(problem, best.prior, "gcv"), "gcv"
        if self._judges and model.dataset.folds:
            return line_search(problem, best.prior, "cv"), "cv"
        if self._judges and not uneven and count >= max(LARGE_SAMPLE, 2 * best.edf):
            # GCV is often flat towards too little smoothing. So it must gain 2% of the fit's
            # squared error, which on its scale is the edf.
            gain = 0.02 * best.edf * model.layout.columns
            return line_search(problem, best.prior, "gcv", gain), "gcv"
        return best.prior, "reml"
