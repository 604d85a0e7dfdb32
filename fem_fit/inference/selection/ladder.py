"""The sizes that the search climbs through, and when it may stop."""

from dataclasses import dataclass
from math import log

from fem_fit.backends.problem import Problem
from fem_fit.inference.selection.curve import open_curve
from fem_fit.inference.selection.model import Choice
from fem_fit.observations import Dataset
from fem_fit.spaces import Space

AMPLE = 0.12  # degrees of freedom per usable unknown, below which a finer mesh adds nothing
SATURATED = 0.5  # from which the mesh holds the fit back
FULL = 0.75  # and from which it is far too coarse
NEGLIGIBLE = 1e-10  # a misfit this small beside the data's own squares is not worth refining for


@dataclass(frozen=True)
class Ladder:
    """Sizes of the linear system, set by the cost of factorising it."""

    first: int
    growth: int
    cheap: int  # up to here, the next mesh is nearly always tried
    searched: int  # up to here, energies are compared; beyond, only the smoothing is chosen
    last: int


LADDERS = {2: Ladder(600, 4, 3000, 12_000, 130_000), 3: Ladder(500, 3, 1000, 3000, 25_000)}
# Several potentials need as many times the unknowns, and in 3D their matrices are nearly dense.
POTENTIAL_LADDERS = {
    2: Ladder(1200, 4, 3000, 12_000, 130_000),
    3: Ladder(1000, 2, 1500, 2500, 11_000),
}


def ladder_for(dataset: Dataset) -> Ladder:
    several = dataset.layout.has_several_potentials
    return (POTENTIAL_LADDERS if several else LADDERS)[dataset.domain.dim]


@dataclass(frozen=True)
class Selection:
    """A problem, and the settings to solve it with."""

    problem: Problem
    space: Space
    choice: Choice
    limited: bool | None = None  # by the mesh; None if only the final solve can tell
    searched: bool = True  # whether any setting came from the data

    @property
    def usage(self) -> float:
        return usage(self.problem, self.choice)


def usage(problem: Problem, choice: Choice) -> float:
    """The degrees of freedom for each unknown that the noisy data reach."""
    return (choice.edf or 0.0) / max(problem.capacity, 1.0)


def is_limited(problem: Problem, edf: float, misfit: float) -> bool:
    """Whether the fit uses most of the unknowns where the data are, and they could use more."""
    many = problem.dataset.used * problem.layout.block > 1.5 * problem.capacity
    unexplained = misfit > NEGLIGIBLE * problem.data.squares
    return (
        (many or edf > SATURATED * problem.size)
        and unexplained
        and edf > SATURATED * problem.capacity
    )


def agree(coarse: Problem, fine: Selection) -> bool:
    """Whether the coarser mesh already gave the finer one's fit, within its uncertainty.

    The objective falls by the squared distance between the two fits. In units of the noise's
    variance, the uncertainty's square is the degrees of freedom.
    """
    choice, problem = fine.choice, fine.problem

    def objective(_: None) -> float:
        with open_curve(coarse, choice.energy, coarse.size > 30_000 and coarse.is_filled) as curve:
            return curve.trial(choice.smoothing).objective

    if not choice.objective > 0:
        return True
    count = problem.data.count + problem.exact_count
    gain = count * log(max(coarse.each(objective, [None])[0] / choice.objective, 1.0))
    # A membrane's peaks at the data sharpen without end: sparse data must gain more to go on.
    tolerance = 0.25 if problem.size < 16 * count else 1.0
    return gain < 2 + tolerance * ((choice.edf or 0.0) + problem.exact_count)
