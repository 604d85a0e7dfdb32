"""Comparing the orders of an energy, from one mesh to the next."""

from dataclasses import replace

from fem_fit.backends.problem import Problem
from fem_fit.inference.selection.hyperparameters import (
    Choice,
    Method,
    choose_energy,
    choose_smoothing,
)
from fem_fit.inference.selection.refinement import FULL, SATURATED, Level, Sizes, usage
from fem_fit.model import Model
from fem_fit.priors import Energy
from fem_fit.spaces import Space

type Candidate = tuple[Energy, Choice | None]

HOPELESS = 15  # a lead in score that a finer mesh does not overturn, if this one is fine enough


class Candidates:
    """`variants` is the energy at each order that the space and the data allow."""

    def __init__(self, model: Model, sizes: Sizes) -> None:
        self.variants, self._open, self._sizes = (
            _supported(model),
            model.energy.open,
            sizes,
        )
        self.found: dict[int, Choice] = {}  # by order
        self._scores: dict[int, float] = {}  # of the last contest

    def close_contest(self) -> None:
        """From now on, the energy of the coarser mesh stays."""
        self._open = []

    def best(self, problem: Problem, coarser: Level | None, method: Method) -> Choice | None:
        """The best energy on `problem`, unless the one from the `coarser` mesh is to stay."""
        if not (candidates := self._entrants(problem, coarser)):
            return None
        choices = problem.each(
            lambda candidate: choose_energy(problem, *candidate, method), candidates
        )
        self.found |= {choice.energy.derivatives: choice for choice in choices}
        self._scores = {choice.energy.derivatives: choice.score for choice in choices}
        best = choices[0]
        for choice in choices:
            if choice.score < best.score - 0.1:  # a near tie goes to the earlier order
                best = choice
        return best

    def challenged(self, problem: Problem, choice: Choice) -> Choice:
        """A lower order, if it predicts clearly better.

        The likelihood takes a steep trend as evidence of a high order, though a membrane may
        carry it with less variance.
        """
        lower = self.found.get(choice.energy.derivatives - 1)
        if lower is None or choice.criterion != "gcv" or usage(problem, choice) > SATURATED:
            return choice
        candidate = smooth(problem, lower.energy, lower.smoothing, "auto")
        margin = 0.02 * (choice.edf or 0) * problem.layout.columns
        return candidate if candidate.risk < choice.risk - margin else choice

    def _entrants(self, problem: Problem, coarser: Level | None) -> list[Candidate]:
        """The energies to compare, each with where its search starts."""
        if not self._open:
            return []
        if coarser is None or not self.found:
            return [(variant, None) for variant in self.variants]
        order, scores = coarser.choice.energy.derivatives, self._scores
        if problem.size <= self._sizes.searched:
            saturated, reach = coarser.usage > SATURATED, min(scores.values()) + HOPELESS
            if saturated and problem.size <= self._sizes.cheap and not problem.is_dense:
                return [(variant, None) for variant in self.variants]
            close = [
                m
                for m in self.found
                if m == order or scores.get(m, reach) < reach or (saturated and m > order)
            ]
            return [(v, self.found[v.derivatives]) for v in self.variants if v.derivatives in close]
        # Detail that a mesh cannot hold makes the field look rougher than it is, so after a
        # saturated mesh the next order gets another chance, unless it was far behind.
        if (
            problem.size > self._sizes.last / 2
            or coarser.usage <= FULL
            or not {order, order + 1} <= set(scores)
        ):
            return []
        if scores[order + 1] - scores[order] >= (coarser.choice.edf or 0) / 2:
            return []
        return [(self.found[m].energy, self.found[m]) for m in (order, order + 1)]


def smooth(
    problem: Problem,
    energy: Energy,
    start: float | None,
    method: Method | float,
    quick: bool = False,
) -> Choice:
    """`choose_smoothing`, on one rank for all if each has the whole problem."""

    def choose(_: None) -> Choice:
        # A user's functions in the energy cannot be sent to another rank.
        return replace(choose_smoothing(problem, energy, start, method, quick), energy=Energy())

    return replace(problem.each(choose, [None])[0], energy=energy)


def _supported(model: Model) -> list[Energy]:
    """The variants of `energy` whose polynomials the data determine."""
    assert isinstance(model.space, Space)
    energy, variants = model.energy, model.energy.variants(model.space)
    if energy.order != "auto":
        model.require_polynomials(variants[0].free_degree)
        return variants
    model.require_polynomials(1)
    return [
        v
        for v in variants
        if (v.derivatives > 1 or not model.holds_slopes)
        and (v.derivatives < 3 or model.fixes_polynomials(v.derivatives - 1))
    ]
