"""Refine the mesh until the data ask for no more."""

import logging
from contextlib import ExitStack
from dataclasses import replace

from fem_fit.backends import Solver
from fem_fit.backends.assembled import suits_multigrid
from fem_fit.backends.problem import Problem
from fem_fit.backends.trials import trials_of
from fem_fit.errors import InputError
from fem_fit.inference.selection import pilots
from fem_fit.inference.selection.candidates import Candidates, smooth
from fem_fit.inference.selection.hyperparameters import Choice, Method, choose_polynomial
from fem_fit.inference.selection.refinement import (
    AMPLE,
    FULL,
    NEGLIGIBLE,
    SATURATED,
    SIZES,
    Level,
    Outcome,
    agree,
    sizes_for,
)
from fem_fit.model import Model
from fem_fit.priors import Energy
from fem_fit.spaces import Space
from fem_fit.spaces.elements import Elements

logger = logging.getLogger(__name__)


def search(model: Model, solver: Solver) -> Outcome:
    """Settle all that is open in a model on finite elements. Collective."""
    with ExitStack() as stack:
        search, smoothing = _Search(model, solver, stack), model.prior.smoothing
        method: Method = "cv" if model.dataset.folds else "auto"
        method = smoothing if smoothing in ("gcv", "reml") else method
        if search.fixed_size is not None and not model.prior.open:
            return Outcome(
                None, search.space, Choice(model.energy, model.prior.weight), None, False
            )
        if search.is_too_fine():
            choice = search.chosen(replace(model, space=search.space.opened()), method)[0]
            choice = (
                replace(choice, edf=None)
                if isinstance(smoothing, str)
                else Choice(choice.energy, smoothing)
            )
            return Outcome(None, search.space, choice)
        # With the smoothing given, the rest is chosen as if it were open too, so that passing
        # back the reported smoothing alone gives the same field.
        level = search.run(method)
        if not isinstance(smoothing, str):
            level = search.substitute(level, smoothing)
        search.problems.remove(level.problem)
        return Outcome(level.problem, level.space, level.choice, level.limited)


class _Search:
    def __init__(self, model: Model, solver: Solver, stack: ExitStack) -> None:
        assert isinstance(model.space, Space)
        self.model, self.dataset, self.energy, self.space = (
            model,
            model.dataset,
            model.energy,
            model.space,
        )
        if (dim := model.dataset.domain.dim) not in SIZES:
            raise InputError(
                f"Finite elements fit in 2D and 3D, but the points have {dim} "
                "columns. Check that each row is a point, or use space=Meshless()."
            )
        self.sizes, self.fixed_size = sizes_for(model), self.space.unknowns(model.dataset)
        self._enough = SATURATED  # the usage below which a large mesh is fine enough
        self.candidates, self._solver = Candidates(model, self.sizes), solver
        self.problems: list[Problem] = []
        stack.callback(self.close)

    def close(self) -> None:
        for problem in self.problems:
            problem.close()

    def build(self, space: Space, replicated: bool = True, only: Energy | None = None) -> Problem:
        """Prepared for every variant of the energy, or for `only` this one."""
        small = self.sizes.searched * replicated
        self.problems.append(
            problem := self._solver.problem(replace(self.model, space=space), small)
        )
        for variant in [only] if only else self.candidates.variants:
            problem.prepare(variant)
        return problem

    def is_too_fine(self) -> bool:
        """Whether the given mesh is far finer than any that the search would try."""
        sizes, open_ = self.sizes, self.model.equations(exact=False) or self.energy.open
        large = self._size(self.space) > 2 * sizes.last
        return bool(open_ and large and 2 * sizes.last > self._size(self._sized(sizes.first)))

    def run(self, method: Method) -> Level:
        dataset, sizes, fixed = self.dataset, self.sizes, self.fixed_size is not None
        if (
            not self.model.equations(exact=False)
            and (fixed or not dataset.used)
            and not self.energy.open
        ):
            return self._unsearched(
                self.space if fixed else self._sized(self._size_without_points())
            )
        if pilots.suits_components(self.model):
            return self._by_components(method)
        size = max(sizes.first, 4 * self.model.equations(exact=True))
        if self.energy.has_equation or dataset.regions:  # they have detail that no misfit shows
            size = max(size, sizes.searched // (3 if dataset.used else 1))
        size = min(size, sizes.last)
        if not fixed:
            return self._climb(self._visit(self._sized(size), None, method), method)
        coarse = None
        while self.energy.open and size <= sizes.searched < self._size(self.space):
            if self._size(self._sized(size)) > self._size(self.space) / 2:
                break  # a user's mesh cannot be coarsened
            finer = self._visit(self._sized(size), coarse, method)
            if coarse:
                coarse.problem.close()
            coarse, size = finer, size * sizes.growth
        return self._visit(self.space, coarse, method)

    def substitute(self, found: Level, smoothing: float) -> Level:
        """Impose a smoothing; much less than the data chose may need a finer mesh."""
        chosen = found.choice
        if self.fixed_size is not None or smoothing > chosen.smoothing / 2 or chosen.edf is None:
            return replace(found, choice=Choice(chosen.energy, smoothing))
        self.candidates.variants = [chosen.energy]
        choice = smooth(found.problem, chosen.energy, None, smoothing)
        level = self._climb(replace(found, choice=choice), smoothing)
        return replace(level, choice=replace(level.choice, smoothing=smoothing))

    def _size_without_points(self) -> int:
        """Meshes are refined at each small region; a grid has to be fine everywhere."""
        regions = sum(map(len, self.dataset.regions)) * (not isinstance(self.space, Elements))
        return min(max(self.sizes.searched, 30 * regions), self.sizes.last)

    def _unsearched(self, space: Space) -> Level:
        """With no noisy data, the smoothing changes nothing."""
        problem = self.build(space, replicated=False)
        with trials_of(problem, self.energy) as trials:
            return Level(problem, space, Choice(self.energy, trials.smoothing(0)), False)

    def chosen(
        self, model: Model, method: Method, enough: float = SATURATED
    ) -> tuple[Choice, Level, Candidates]:
        """The outcome of a search of its own, whose matrices are freed."""
        with ExitStack() as stack:
            search = _Search(model, self._solver, stack)
            search._enough = enough
            found = search.run(method)
        return found.choice, found, search.candidates

    def _climb(self, level: Level, method: Method | float) -> Level:
        sizes, coarser = self.sizes, None
        while True:
            problem, choice = level.problem, level.choice
            if choice.edf is None or not self.dataset.used:  # a polynomial, or totals alone
                return replace(level, limited=False)
            exhausted = (
                not problem.exact_count and choice.misfit <= NEGLIGIBLE * problem.data.squares
            )
            lone = problem.data.count < 1.15 * problem.capacity  # a cell for nearly every point
            large = problem.size > sizes.cheap or (
                self._enough > SATURATED
                and (bool(coarser) or problem.data.count > 10 * problem.size)
            )
            roomy = large and (level.usage < self._enough or lone)
            roomy |= coarser is not None and level.usage < AMPLE and choice.energy.derivatives > 1
            done = (roomy and not problem.exact_count) or (exhausted and coarser is not None)
            done = done or (coarser is not None and agree(coarser.problem, level))
            if coarser:
                coarser.problem.close()
            if done:
                return replace(level, limited=False)
            if coarser is None and method in ("auto", "gcv") and pilots.suits_patch(level):
                coarser, level = level, self._by_patch(level, method)
                continue
            growth = sizes.growth if problem.size <= sizes.cheap or level.usage > FULL else 2
            finer = self._sized(min(growth * problem.size, sizes.last))
            if problem.size > 0.8 * sizes.last or self._size(finer) > 2 * sizes.last:
                return level
            coarser, level = level, self._visit(finer, level, method)

    def _visit(self, space: Space, coarser: Level | None, method: Method | float) -> Level:
        problem = self.build(space)
        if isinstance(method, str) and (
            plain := choose_polynomial(problem, self.candidates.variants)
        ):
            return Level(problem, space, plain, False)
        start, energy = None, self.candidates.variants[0]
        coarser = coarser if coarser and coarser.choice.edf is not None else None
        if coarser and (problem.size > self.sizes.cheap or coarser.usage < SATURATED):
            start, energy = coarser.choice.smoothing, coarser.choice.energy
        if isinstance(method, str) and (best := self.candidates.best(problem, coarser, method)):
            start, energy = best.smoothing, best.energy
        choice = smooth(
            problem,
            energy,
            start,
            method,
            self._is_quick(problem, coarser.choice.edf if coarser else None),
        )
        # A lower order is not tried again if it lost on a mesh that was already fine enough.
        settled = (
            coarser
            and coarser.usage < SATURATED / 2
            and coarser.choice.energy.order == energy.order
        )
        if method == "auto" and problem.size <= self.sizes.searched and not settled:
            choice = self.candidates.challenged(problem, choice)
        return self._noted(Level(problem, space, choice))

    def _by_patch(self, level: Level, method: Method) -> Level:
        """Dense data with much detail choose their energy on a part of themselves."""
        patch = pilots.roughest_patch(level)
        logger.info("choosing the model on a patch of %d points", patch.used)
        choice, _, candidates = self.chosen(replace(self.model, dataset=patch), method, FULL)
        edf = (choice.edf or 0) * self.dataset.used / patch.used
        wanted = edf / (1.1 * SATURATED) * level.problem.size / level.problem.capacity
        space = self._sized(
            int(min(max(wanted, self.sizes.growth * level.problem.size), self.sizes.last))
        )
        affordable = self.sizes.searched if self.dataset.domain.dim == 2 else self.sizes.cheap
        if choice.edf is None or self._size(space) <= affordable:
            return self._visit(space, level, method)
        self.candidates.variants, self.candidates.found = [choice.energy], candidates.found
        self.candidates.close_contest()
        self._enough = max(self._enough, 1.25 * SATURATED)  # the patch has shown what the data hold
        problem = self.build(space)
        choice = smooth(
            problem, choice.energy, choice.smoothing, method, self._is_quick(problem, edf)
        )
        return self._noted(Level(problem, space, choice))

    def _by_components(self, method: Method) -> Level:
        """Potentials in 3D are too costly to search with, so a fit by components is the pilot."""
        choice, level, _ = self.chosen(pilots.components(self.model), method, FULL)
        order, length = choice.energy.derivatives, choice.energy.length
        energy = replace(
            self.energy,
            order=max(order, 2) if self.energy.order == "auto" else order,
            length=length,
        )
        wanted = int(3 * (800 + 1.5 * (choice.edf or 0) / level.problem.layout.block))
        size = min(wanted, self.sizes.last)
        space = self._sized(size) if self.fixed_size is None else self.space
        problem = self.build(space, replicated=False, only=energy)
        # Each component has two thirds of the variance that it would have unconstrained.
        smoothing = choice.smoothing * 2 / 3
        if choice.edf is not None and (
            energy.order != order or problem.size <= 2 * self.sizes.searched
        ):
            return self._noted(
                Level(problem, space, smooth(problem, energy, smoothing, method), False)
            )
        limited = None if wanted > size or self.fixed_size else False
        return Level(problem, space, Choice(energy, smoothing, choice.criterion), limited)

    def _is_quick(self, problem: Problem, edf: float | None) -> bool:
        """Whether multigrid and random probes can judge the smoothing."""
        large = problem.size > self.sizes.searched and (edf or 0) > 3000
        return large and problem.is_filled and suits_multigrid(problem) and not problem.exact_count

    def _noted(self, level: Level) -> Level:
        choice = level.choice
        logger.info(
            "%d unknowns: order %d, smoothing %.3g, %.0f degrees of freedom",
            *(level.problem.size, choice.energy.derivatives, choice.smoothing, choice.edf or 0),
        )
        return level

    def _sized(self, size: int) -> Space:
        return self.space.sized(self.dataset, size // self.model.layout.block)

    def _size(self, space: Space) -> int:
        return (space.unknowns(self.dataset) or 0) * self.model.layout.block
