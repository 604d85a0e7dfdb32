"""Refine the mesh until the data ask for no more."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import log
from typing import Literal

from fem_fit.energies import Energy
from fem_fit.errors import InputError
from fem_fit.observations import Dataset
from fem_fit.problem import Problem
from fem_fit.selection.curve import open_curve
from fem_fit.selection.model import (
    Choice,
    Method,
    choose_energy,
    choose_polynomial,
    choose_smoothing,
)
from fem_fit.spaces import Space
from fem_fit.spaces.elements import Elements

type Smoothing = float | Literal["auto", "gcv", "reml"]
type Rival = tuple[Energy, Choice | None]

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ladder:
    """Sizes of the linear system, set by the cost of factorising it."""

    first: int
    growth: int
    cheap: int  # up to here, the next mesh is always tried and the smoothing scanned afresh
    searched: int  # up to here, energies are compared; beyond, only the smoothing is chosen
    last: int


LADDERS = {2: Ladder(600, 4, 3000, 12_000, 130_000), 3: Ladder(500, 3, 1000, 3000, 25_000)}
# Several potentials need as many times the unknowns, and in 3D their matrices are nearly dense.
POTENTIAL_LADDERS = {
    2: Ladder(1200, 4, 3000, 12_000, 130_000),
    3: Ladder(1000, 2, 1500, 2500, 12_000),
}
MAX_UNKNOWNS = {2: 20_000_000, 3: 3_000_000}  # past these, 32-bit indices overflow
SATURATED = 0.5  # degrees of freedom per usable unknown, from which the mesh holds the fit back
FULL = 0.75  # and from which it is far too coarse
NEGLIGIBLE = 1e-10  # a misfit this small beside the data's own squares is not worth refining for


@dataclass(frozen=True)
class Selection:
    """A problem, and the settings to solve it with."""

    problem: Problem
    space: Space
    choice: Choice
    limited: bool | None = None  # by the mesh; None if only the final solve can tell
    searched: bool = True  # whether any setting came from the data


def is_limited(problem: Problem, edf: float, misfit: float) -> bool:
    """Whether the fit uses most of the unknowns where the data are, and they could use more."""
    crowded = (
        problem.dataset.used * problem.layout.block > 1.5 * problem.capacity
        or edf > SATURATED * problem.size
    )
    unexplained = misfit > NEGLIGIBLE * problem.data.squares
    return crowded and unexplained and edf > SATURATED * problem.capacity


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
        several = dataset.layout.depth and dataset.layout.block > 1
        self.ladder = (POTENTIAL_LADDERS if several else LADDERS)[dataset.domain.dim]
        self.fixed_size = space.unknowns(dataset)
        if self._size(space) > MAX_UNKNOWNS[dataset.domain.dim]:
            raise InputError(
                f"{space} has {self._size(space):,} unknowns, past the limit of "
                f"{MAX_UNKNOWNS[dataset.domain.dim]:,}. Use fewer cells."
            )
        self.variants = _supported(dataset, energy, space)
        self._found: dict[int, Choice] = {}  # by order

    def build(self, space: Space, whole: bool = True) -> Problem:
        basis = space.build(self.dataset)
        size, exact = basis.size * self.dataset.layout.block, self.dataset.equations(exact=True)
        if exact > size:
            raise InputError(
                f"The {exact} exact data outnumber the {size} unknowns of {space}. "
                "Use more cells, or fit them as noisy data, without exact."
            )
        problem = Problem(self.dataset, basis, whole and size <= self.ladder.searched)
        self._stack.enter_context(problem)
        for variant in self.variants:
            problem.prepare(variant)
        return problem

    def run(self, method: Method) -> Selection:
        dataset, ladder = self.dataset, self.ladder
        size = max(ladder.first, 4 * dataset.equations(exact=True))
        if dataset.has_equation or dataset.tallies:  # they have detail that no misfit shows
            size = max(size, ladder.searched // 3)
        size = min(size, ladder.last)
        if self.fixed_size is None and not dataset.used and not dataset.equations(exact=False):
            return self._unsearched(self._sized(self._size_without_points()))
        if self.fixed_size is None:
            return self._climb(self._visit(self._sized(size), None, method), method)
        coarse = None
        while self.energy.open and size <= self.ladder.searched < self._size(self.space):
            if self._size(self._sized(size)) > self._size(self.space) / 2:
                break  # a user's mesh cannot be coarsened
            finer = self._visit(self._sized(size), coarse, method)
            if coarse:
                coarse.problem.close()
            coarse, size = finer, size * self.ladder.growth
        return self._visit(self.space, coarse, method)

    def substitute(self, found: Selection, smoothing: float) -> Selection:
        """Impose a smoothing; much less than the data chose may need a finer mesh."""
        chosen = found.choice
        if self.fixed_size is not None or smoothing > chosen.smoothing / 2 or chosen.edf is None:
            return replace(found, choice=Choice(chosen.energy, smoothing))
        self.variants = [chosen.energy]
        choice = self._smooth(found.problem, chosen.energy, None, smoothing)
        level = self._climb(replace(found, choice=choice), smoothing)
        return replace(level, choice=replace(level.choice, smoothing=smoothing))

    def _size_without_points(self) -> int:
        """Meshes are refined at each small region; a grid has to be fine everywhere."""
        regions = sum(map(len, self.dataset.tallies)) * (not isinstance(self.space, Elements))
        return min(max(self.ladder.searched, 30 * regions), self.ladder.last)

    def _unsearched(self, space: Space) -> Selection:
        """With nothing noisy to judge by, and only the energy's settings to choose."""
        if self.energy.open:
            return replace(self._visit(space, None, "auto"), limited=False)
        problem = self.build(space, whole=False)
        with open_curve(problem, self.energy) as curve:
            return Selection(problem, space, Choice(self.energy, curve.smoothing(0)), False)

    def _climb(self, level: Selection, method: Method | float) -> Selection:
        ladder, coarser = self.ladder, None
        while True:
            problem, choice = level.problem, level.choice
            if choice.edf is None:  # a polynomial
                return replace(level, limited=False)
            usage = _usage(problem, choice)
            exhausted = (
                not problem.exact_count and choice.misfit <= NEGLIGIBLE * problem.data.squares
            )
            settled = coarser is not None and _agree(coarser.problem, level)
            if coarser:
                coarser.problem.close()
            lone = problem.data.count < 1.15 * problem.capacity  # a cell for nearly every point
            roomy = problem.size > ladder.cheap and (usage < SATURATED or lone)
            roomy &= not problem.exact_count
            if settled or roomy or (exhausted and coarser):
                return replace(level, limited=False)
            growth = ladder.growth if problem.size <= ladder.cheap or usage > FULL else 2
            finer = self._sized(min(growth * problem.size, ladder.last))
            if problem.size > 0.8 * ladder.last or self._size(finer) > 2 * ladder.last:
                return level
            coarser, level = level, self._visit(finer, level, method)

    def _visit(self, space: Space, coarser: Selection | None, method: Method | float) -> Selection:
        problem = self.build(space)
        if isinstance(method, str) and (plain := choose_polynomial(problem, self.variants)):
            return Selection(problem, space, plain, False)
        start, energy = None, self.variants[0]
        if coarser and coarser.choice.edf is not None and problem.size > self.ladder.cheap:
            start, energy = coarser.choice.smoothing, coarser.choice.energy
        if isinstance(method, str) and (
            rivals := self._rivals(problem, coarser if start else None)
        ):
            best = self._compare(problem, rivals, method)
            start, energy = best.smoothing, best.energy
        choice = self._smooth(problem, energy, start, method)
        if method == "auto" and problem.size <= self.ladder.searched:
            choice = self._challenged(problem, choice)
        energy = choice.energy
        logger.info(
            "%d unknowns: order %d, smoothing %.3g, %.0f degrees of freedom",
            *(problem.size, energy.derivatives, choice.smoothing, choice.edf),
        )
        return Selection(problem, space, choice)

    def _rivals(self, problem: Problem, coarser: Selection | None) -> list[Rival]:
        """The energies to compare on `problem`, each with where its search starts."""
        if not self.energy.open:
            return []
        if coarser is None:
            return [(variant, None) for variant in self.variants]
        if problem.size <= self.ladder.searched:
            return [(variant, self._found[variant.derivatives]) for variant in self.variants]
        # Detail that a mesh cannot hold makes the field look rougher than it is, so after a
        # saturated mesh the next order gets another chance, unless it was far behind.
        order = coarser.choice.energy.derivatives
        affordable = problem.size <= self.ladder.last / 2
        if (
            affordable
            and order + 1 in self._found
            and _usage(coarser.problem, coarser.choice) > FULL
        ):
            pair = [self._found[order], self._found[order + 1]]
            if pair[1].score - pair[0].score < (coarser.choice.edf or 0) / 2:
                return [(found.energy, found) for found in pair]
        return []

    def _compare(self, problem: Problem, rivals: list[Rival], method: Method) -> Choice:
        choices = problem.each(lambda rival: choose_energy(problem, *rival, method), rivals)
        self._found = {choice.energy.derivatives: choice for choice in choices}
        best = choices[0]
        for choice in choices:
            if choice.score < best.score - 0.1:  # a near tie goes to the earlier order
                best = choice
        return best

    def _challenged(self, problem: Problem, choice: Choice) -> Choice:
        """A lower order, if it predicts clearly better.

        The likelihood takes a steep trend as evidence of a high order, though a membrane may
        carry it with less variance.
        """
        lower = self._found.get(choice.energy.derivatives - 1)
        if lower is None or choice.criterion != "gcv" or _usage(problem, choice) > SATURATED:
            return choice
        rival = self._smooth(problem, lower.energy, lower.smoothing, "auto")
        margin = 0.02 * (choice.edf or 0) * problem.layout.columns
        return rival if rival.risk < choice.risk - margin else choice

    def _smooth(
        self, problem: Problem, energy: Energy, start: float | None, method: Method | float
    ) -> Choice:
        def choose(_: None) -> Choice:
            # A user's functions in the energy cannot be sent to another rank.
            return replace(choose_smoothing(problem, energy, start, method), energy=Energy())

        return replace(problem.each(choose, [None])[0], energy=energy)

    def _sized(self, size: int) -> Space:
        return self.space.sized(self.dataset, size // self.dataset.layout.block)

    def _size(self, space: Space) -> int:
        return (space.unknowns(self.dataset) or 0) * self.dataset.layout.block


def _usage(problem: Problem, choice: Choice) -> float:
    """The degrees of freedom for each unknown that the noisy data reach."""
    return (choice.edf or 0.0) / max(problem.capacity, 1.0)


def _agree(coarse: Problem, fine: Selection) -> bool:
    """Whether the coarser mesh already gave the finer one's fit, within its uncertainty.

    The objective falls by the squared distance between the two fits. In units of the noise's
    variance, the uncertainty's square is the degrees of freedom.
    """
    choice, problem = fine.choice, fine.problem

    def objective(_: None) -> float:
        with open_curve(coarse, choice.energy) as curve:
            return curve.trial(choice.smoothing).objective

    if not choice.objective > 0:
        return True
    count = problem.data.count + problem.exact_count
    gain = count * log(max(coarse.each(objective, [None])[0] / choice.objective, 1.0))
    # A membrane's peaks at the data sharpen without end: sparse data must gain more to go on.
    tolerance = 0.25 if problem.size < 16 * count else 1.0
    return gain < 2 + tolerance * ((choice.edf or 0.0) + problem.exact_count)


def _supported(dataset: Dataset, energy: Energy, space: Space) -> list[Energy]:
    """The variants of `energy` whose polynomials the data determine."""
    variants = energy.variants(space)
    if energy.order != "auto":
        dataset.require_polynomials(variants[0].free_degree)
        return variants
    dataset.require_polynomials(1)
    slopes = any(getattr(c, "normal_derivative", None) is not None for c in dataset.conditions)
    return [
        v
        for v in variants
        if (v.derivatives > 1 or not slopes)
        and (v.derivatives < 3 or dataset.fixes_polynomials(v.derivatives - 1))
    ]
