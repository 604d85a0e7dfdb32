"""What inference asks of a back end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol, Self

from fem_fit.model import Model
from fem_fit.observations import Dataset, PointBlock
from fem_fit.solvers import Options
from fem_fit.spaces import Field
from fem_fit.support.arrays import Floats
from fem_fit.system.problem import Problem


class Method(Enum):
    """How a fit was solved, and so how its draws and its error map can be."""

    FACTORISED = auto()
    MULTIGRID = auto()
    MATRIX_FREE = auto()

    @classmethod
    def named(cls, solver: str) -> "Method":
        """For a saved fit, which has only the name of its solver."""
        known = {"mg": cls.MULTIGRID, "matrix-free": cls.MATRIX_FREE}
        return next((known[word] for word in solver.split() if word in known), cls.FACTORISED)


@dataclass(frozen=True)
class Solved:
    """The minimiser of a model, and the sums from which `Posterior` derives its statistics.

    Counts and traces are those of one column of the right-hand side; sums are over all columns.
    """

    field: Field
    smoothing: float  # as solved with, after any change against rounding
    misfit: float  # the weighted sum of squared residuals
    energy: float
    squares: float  # the misfit of the constant that was taken out of the field
    trace: float  # of the noisy data's hat matrix
    noisy: int  # equations, each copy of a row counted once
    exact: int
    free: int  # fields that cost no energy
    solver: str
    method: Method = Method.FACTORISED
    iterations: int = 1  # of the solver's longest run
    has_settled: bool = True  # whether the iterations of a law that is not linear converged
    capacity: tuple[float, int] | None = None  # the unknowns that the data reach, and all of them
    underdetermined: int = 0  # pieces of the domain with too few data
    energies: tuple[float, float] | None = None  # of the divergence and the curl, for DivCurl
    multipliers: list[Floats | None] | None = None  # for each observation
    effect_root: Floats | None = None  # of the effects' covariance, over the noise's variance


class Covariance(Protocol):
    """Of a fitted field, in units of the noise's variance."""

    def of_query(self, query: PointBlock, anchors: Floats | None) -> Floats:
        """The variance (points, components) of the field and any effects together, NaN outside
        the domain. Collective.
        """
        ...


class Backend(ABC):
    """Solves a model that has nothing left open. Use it in a `with` block; all is collective."""

    problem: Problem  # its matrices, in those that take groups

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:  # noqa: B027
        """Free its PETSc objects."""

    @abstractmethod
    def solve(self) -> Solved: ...

    # A back end that takes counts and robust fits has the next three as well.

    def reweigh(self, dataset: Dataset) -> None:
        """Take the same rows with other data or weights."""
        raise NotImplementedError

    def predict(self) -> Field:
        """The field less the data's offset, quickly: without bounds, checks or statistics."""
        raise NotImplementedError

    def mean(self) -> Field:
        """The field as `solve` gives it, without statistics if that is quicker."""
        return self.solve().field

    def variances(self, blocks: list[PointBlock]) -> list[Floats]:
        """Of the field's prediction of each datum, in units of the noise's variance."""
        raise NotImplementedError
