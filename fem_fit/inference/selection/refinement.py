"""The sizes that the search climbs through, and when it may stop."""

from dataclasses import dataclass
from math import log

from fem_fit.backends import Solved
from fem_fit.backends.assembled import suits_multigrid
from fem_fit.backends.problem import Problem
from fem_fit.backends.trials import trials_of
from fem_fit.inference.selection.hyperparameters import Choice
from fem_fit.model import Model
from fem_fit.spaces import Space

AMPLE = 0.12  # degrees of freedom per usable unknown, below which a finer mesh adds nothing
SATURATED = 0.5  # from which the mesh holds the fit back
FULL = 0.75  # and from which it is far too coarse
NEGLIGIBLE = 1e-10  # a misfit this small beside the data's own squares is not worth refining for


@dataclass(frozen=True)
class Sizes:
    """Sizes of the linear system, set by the cost of factorising it."""

    first: int
    growth: int
    cheap: int  # up to here, the next mesh is nearly always tried
    searched: int  # up to here, energies are compared; beyond, only the smoothing is chosen
    last: int


SIZES = {2: Sizes(600, 4, 3000, 12_000, 130_000), 3: Sizes(500, 3, 1000, 3000, 25_000)}
# Several potentials need as many times the unknowns, and in 3D their matrices are nearly dense.
POTENTIAL_SIZES = {
    2: Sizes(1200, 4, 3000, 12_000, 130_000),
    3: Sizes(1000, 2, 1500, 2500, 11_000),
}


def sizes_for(model: Model) -> Sizes:
    several = model.layout.has_several_potentials
    return (POTENTIAL_SIZES if several else SIZES)[model.dataset.domain.dim]


@dataclass(frozen=True)
class Outcome:
    """What a search settled. Its caller takes over the problem, if there is one."""

    problem: Problem | None
    space: Space
    choice: Choice
    limited: bool | None = None
    searched: bool = True  # whether any setting came from the data


@dataclass(frozen=True)
class Level:
    """A problem, and the settings to solve it with."""

    problem: Problem
    space: Space
    choice: Choice
    limited: bool | None = None  # by the mesh; None if only the final solve can tell

    @property
    def usage(self) -> float:
        return usage(self.problem, self.choice)


def usage(problem: Problem, choice: Choice) -> float:
    """The degrees of freedom for each unknown that the noisy data reach."""
    return (choice.edf or 0.0) / max(problem.capacity, 1.0)


def is_limited(model: Model, solved: Solved) -> bool:
    """Whether the fit uses most of the unknowns where the data are, and they could use more."""
    if solved.capacity is None:
        return False
    (reached, size), unexplained = solved.capacity, solved.misfit > NEGLIGIBLE * solved.squares
    many = model.dataset.used * model.layout.block > 1.5 * reached
    return (
        (many or solved.trace > SATURATED * size)
        and unexplained
        and solved.trace > SATURATED * reached
    )


def agree(coarse: Problem, fine: Level) -> bool:
    """Whether the coarser mesh already gave the finer one's fit, within its uncertainty.

    The objective falls by the squared distance between the two fits. In units of the noise's
    variance, the uncertainty's square is the degrees of freedom.
    """
    choice, problem = fine.choice, fine.problem

    quick = coarse.size > 30_000 and coarse.is_filled and suits_multigrid(coarse)

    def objective(_: None) -> float:
        with trials_of(coarse, choice.energy, quick) as trials:
            return trials.trial(choice.smoothing).objective

    if not choice.objective > 0:
        return True
    count = problem.data.count + problem.exact_count
    gain = count * log(max(coarse.each(objective, [None])[0] / choice.objective, 1.0))
    # A membrane's peaks at the data sharpen without end: sparse data must gain more to go on.
    tolerance = 0.25 if problem.size < 16 * count else 1.0
    return gain < 2 + tolerance * ((choice.edf or 0.0) + problem.exact_count)
