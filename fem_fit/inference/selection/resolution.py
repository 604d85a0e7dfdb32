"""Refine the mesh until the data ask for no more."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Literal

from fem_fit.backends.capacity import check_fits
from fem_fit.backends.problem import Problem
from fem_fit.errors import InputError
from fem_fit.inference.selection import stand_ins
from fem_fit.inference.selection.curve import open_curve
from fem_fit.inference.selection.ladder import (
    AMPLE,
    FULL,
    LADDERS,
    NEGLIGIBLE,
    SATURATED,
    Selection,
    agree,
    ladder_for,
)
from fem_fit.inference.selection.model import Choice, Method, choose_polynomial
from fem_fit.inference.selection.rivals import Rivals, smooth
from fem_fit.observations import Dataset
from fem_fit.priors import Energy
from fem_fit.spaces import Space, Splines
from fem_fit.spaces.elements import Elements

type Smoothing = float | Literal["auto", "gcv", "reml"]

logger = logging.getLogger(__name__)


@contextmanager
def select(
    dataset: Dataset, energy: Energy, space: Space, smoothing: Smoothing
) -> Iterator[Selection]:
    """Settle all that is open. The problem is freed on leaving the block. Collective."""
    with ExitStack() as stack:
        search = _Search(dataset, energy, space, stack)
        method: Method = "cv" if dataset.folds else "auto"
        if isinstance(smoothing, str):
            yield search.run(method if smoothing == "auto" else smoothing)
        elif search.fixed_size is not None and not energy.open:
            problem = search.build(space, whole=False)
            yield Selection(problem, space, Choice(energy, smoothing), searched=False)
        else:
            # The rest is chosen as if the smoothing were open too, so that passing back the
            # reported smoothing alone gives the same field.
            yield search.substitute(search.run(method), smoothing)


class _Search:
    def __init__(self, dataset: Dataset, energy: Energy, space: Space, stack: ExitStack) -> None:
        self.dataset, self.energy, self.space, self._stack = dataset, energy, space, stack
        if dataset.domain.dim not in LADDERS:
            raise InputError(
                f"Finite elements fit in 2D and 3D, but the points have {dataset.domain.dim} "
                "columns. Check that each row is a point, or use space=Meshless()."
            )
        self.ladder, self.fixed_size = ladder_for(dataset), space.unknowns(dataset)
        self._enough = SATURATED  # the usage below which a large mesh is fine enough
        check_fits(dataset, space)
        self.rivals = Rivals(dataset, energy, space, self.ladder)

    def build(self, space: Space, whole: bool = True, only: Energy | None = None) -> Problem:
        """Prepared for every variant of the energy, or for `only` this one."""
        basis = space.build(self.dataset)
        size, exact = basis.size * self.dataset.layout.block, self.dataset.equations(exact=True)
        if exact > size:
            raise InputError(
                f"The {exact} exact data outnumber the {size} unknowns of {space}. "
                "Use more cells, or fit them as noisy data, without exact."
            )
        problem = Problem(self.dataset, basis, whole and size <= self.ladder.searched)
        self._stack.enter_context(problem)
        for variant in [only] if only else self.rivals.variants:
            problem.prepare(variant)
        return problem

    def run(self, method: Method) -> Selection:
        dataset, ladder, fixed = self.dataset, self.ladder, self.fixed_size is not None
        if (
            not dataset.equations(exact=False)
            and (fixed or not dataset.used)
            and not self.energy.open
        ):
            return self._unsearched(
                self.space if fixed else self._sized(self._size_without_points())
            )
        if fixed and self._size(self.space) > 2 * ladder.last > self._size(
            self._sized(ladder.first)
        ):
            choice = self._chosen(dataset, self.energy, self.space.opened(), method)[0]
            problem = self.build(self.space, only=choice.energy)
            return Selection(problem, self.space, replace(choice, edf=None))
        if stand_ins.suits_components(dataset, self.energy, self.space):
            return self._by_components(method)
        size = max(ladder.first, 4 * dataset.equations(exact=True))
        if dataset.has_equation or dataset.tallies:  # they have detail that no misfit shows
            size = max(size, ladder.searched // (3 if dataset.used else 1))
        size = min(size, ladder.last)
        if not fixed:
            return self._climb(self._visit(self._sized(size), None, method), method)
        coarse = None
        while self.energy.open and size <= ladder.searched < self._size(self.space):
            if self._size(self._sized(size)) > self._size(self.space) / 2:
                break  # a user's mesh cannot be coarsened
            finer = self._visit(self._sized(size), coarse, method)
            if coarse:
                coarse.problem.close()
            coarse, size = finer, size * ladder.growth
        return self._visit(self.space, coarse, method)

    def substitute(self, found: Selection, smoothing: float) -> Selection:
        """Impose a smoothing; much less than the data chose may need a finer mesh."""
        chosen = found.choice
        if self.fixed_size is not None or smoothing > chosen.smoothing / 2 or chosen.edf is None:
            return replace(found, choice=Choice(chosen.energy, smoothing))
        self.rivals.variants = [chosen.energy]
        choice = smooth(found.problem, chosen.energy, None, smoothing)
        level = self._climb(replace(found, choice=choice), smoothing)
        return replace(level, choice=replace(level.choice, smoothing=smoothing))

    def _size_without_points(self) -> int:
        """Meshes are refined at each small region; a grid has to be fine everywhere."""
        regions = sum(map(len, self.dataset.tallies)) * (not isinstance(self.space, Elements))
        return min(max(self.ladder.searched, 30 * regions), self.ladder.last)

    def _unsearched(self, space: Space) -> Selection:
        """With no noisy data, the smoothing changes nothing."""
        problem = self.build(space, whole=False)
        with open_curve(problem, self.energy) as curve:
            return Selection(problem, space, Choice(self.energy, curve.smoothing(0)), False)

    def _chosen(
        self,
        dataset: Dataset,
        energy: Energy,
        space: Space,
        method: Method,
        enough: float = SATURATED,
    ) -> tuple[Choice, Selection, Rivals]:
        """The outcome of a search of its own, whose matrices are freed."""
        with ExitStack() as stack:
            search = _Search(dataset, energy, space, stack)
            search._enough = enough
            found = search.run(method)
        return found.choice, found, search.rivals

    def _climb(self, level: Selection, method: Method | float) -> Selection:
        ladder, coarser = self.ladder, None
        while True:
            problem, choice = level.problem, level.choice
            if choice.edf is None or not self.dataset.used:  # a polynomial, or totals alone
                return replace(level, limited=False)
            exhausted = (
                not problem.exact_count and choice.misfit <= NEGLIGIBLE * problem.data.squares
            )
            lone = problem.data.count < 1.15 * problem.capacity  # a cell for nearly every point
            large = problem.size > ladder.cheap or (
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
            if coarser is None and method in ("auto", "gcv") and stand_ins.suits_patch(level):
                coarser, level = level, self._by_patch(level, method)
                continue
            growth = ladder.growth if problem.size <= ladder.cheap or level.usage > FULL else 2
            finer = self._sized(min(growth * problem.size, ladder.last))
            if problem.size > 0.8 * ladder.last or self._size(finer) > 2 * ladder.last:
                return level
            coarser, level = level, self._visit(finer, level, method)

    def _visit(self, space: Space, coarser: Selection | None, method: Method | float) -> Selection:
        problem = self.build(space)
        if isinstance(method, str) and (plain := choose_polynomial(problem, self.rivals.variants)):
            return Selection(problem, space, plain, False)
        start, energy = None, self.rivals.variants[0]
        coarser = coarser if coarser and coarser.choice.edf is not None else None
        if coarser and (problem.size > self.ladder.cheap or coarser.usage < SATURATED):
            start, energy = coarser.choice.smoothing, coarser.choice.energy
        if isinstance(method, str) and (best := self.rivals.best(problem, coarser, method)):
            start, energy = best.smoothing, best.energy
        choice = smooth(
            problem,
            energy,
            start,
            method,
            self._is_quick(problem, coarser.choice.edf if coarser else None),
        )
        # Once a mesh was fine enough, the answer to the challenge stands.
        settled = (
            coarser
            and coarser.usage < SATURATED / 2
            and coarser.choice.energy.order == energy.order
        )
        if method == "auto" and problem.size <= self.ladder.searched and not settled:
            choice = self.rivals.challenged(problem, choice)
        return self._noted(Selection(problem, space, choice))

    def _by_patch(self, level: Selection, method: Method) -> Selection:
        """Dense data with much detail choose their energy on a part of themselves."""
        patch = stand_ins.roughest_patch(level)
        logger.info("choosing the model on a patch of %d points", patch.used)
        choice, _, rivals = self._chosen(patch, self.energy, self.space, method, FULL)
        edf = (choice.edf or 0) * self.dataset.used / patch.used
        wanted = edf / (1.1 * SATURATED) * level.problem.size / level.problem.capacity
        space = self._sized(
            int(min(max(wanted, self.ladder.growth * level.problem.size), self.ladder.last))
        )
        affordable = self.ladder.searched if self.dataset.domain.dim == 2 else self.ladder.cheap
        if choice.edf is None or self._size(space) <= affordable:
            return self._visit(space, level, method)
        self.rivals.variants, self.rivals.found = [choice.energy], rivals.found
        self.rivals.close_contest()
        self._enough = max(self._enough, 1.25 * SATURATED)  # the patch has shown what the data hold
        problem = self.build(space)
        choice = smooth(
            problem, choice.energy, choice.smoothing, method, self._is_quick(problem, edf)
        )
        return self._noted(Selection(problem, space, choice))

    def _by_components(self, method: Method) -> Selection:
        """Potentials in 3D are too costly to search with, so the components stand in for them."""
        assert isinstance(self.space, Splines)
        stand_in = stand_ins.components(self.dataset, self.energy, self.space)
        choice, level, _ = self._chosen(*stand_in, method, FULL)
        order, length = choice.energy.derivatives, choice.energy.length
        energy = replace(
            self.energy,
            order=max(order, 2) if self.energy.order == "auto" else order,
            length=length,
        )
        wanted = int(3 * (800 + 1.5 * (choice.edf or 0) / level.problem.layout.block))
        size = min(wanted, self.ladder.last)
        space = self._sized(size) if self.fixed_size is None else self.space
        problem = self.build(space, whole=False, only=energy)
        # Each component has two thirds of the variance that it would have unconstrained.
        smoothing = choice.smoothing * 2 / 3
        if choice.edf is not None and (
            energy.order != order or problem.size <= 2 * self.ladder.searched
        ):
            return self._noted(
                Selection(problem, space, smooth(problem, energy, smoothing, method), False)
            )
        limited = None if wanted > size or self.fixed_size else False
        return Selection(problem, space, Choice(energy, smoothing, choice.criterion), limited)

    def _is_quick(self, problem: Problem, edf: float | None) -> bool:
        """Whether multigrid and random probes can judge the smoothing."""
        large = problem.size > self.ladder.searched and (edf or 0) > 3000
        return large and problem.is_filled and problem.suits_multigrid and not problem.exact_count

    def _noted(self, level: Selection) -> Selection:
        choice = level.choice
        logger.info(
            "%d unknowns: order %d, smoothing %.3g, %.0f degrees of freedom",
            *(level.problem.size, choice.energy.derivatives, choice.smoothing, choice.edf or 0),
        )
        return level

    def _sized(self, size: int) -> Space:
        return self.space.sized(self.dataset, size // self.dataset.layout.block)

    def _size(self, space: Space) -> int:
        return (space.unknowns(self.dataset) or 0) * self.dataset.layout.block
