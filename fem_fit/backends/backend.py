"""What inference asks of a back end."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Protocol, Self

from fem_fit.arrays import Floats
from fem_fit.model import Model
from fem_fit.observations import Dataset, Feature, PointBlock
from fem_fit.solvers import Options
from fem_fit.spaces import Field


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
    iterations: int = 1  # of the solver's longest run
    capacity: tuple[float, int] | None = None  # the unknowns that the data reach, and all of them
    underdetermined: int = 0  # pieces of the domain with too few data
    held_out_misfit: float | None = None  # of predicting each fold from the others
    energies: tuple[float, float] | None = None  # of the divergence and the curl, for DivCurl
    multipliers: list[Floats | None] | None = None  # for each observation
    effect_root: Floats | None = None  # of the effects' covariance, over the noise's variance


class Covariance(Protocol):
    """Of a fitted field, in units of the noise's variance."""

    def of_field(
        self,
        points: Floats,
        anchors: Floats | None,
        frames: Floats | None,
        covariates: Floats | None = None,
        times: Floats | None = None,
    ) -> Floats:
        """The variance (points, components), NaN outside the domain. With a table of `covariates`,
        it is that of the field and their effects together. Collective.
        """
        ...


class Backend(ABC):
    """Solves a model that has nothing left open. Use it in a `with` block; all is collective."""

    title: ClassVar[str]  # in messages
    supports: ClassVar[frozenset[Feature]]

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options

    @classmethod
    def refusals(cls, model: Model) -> list[str]:
        """What it lacks for `model`, in the words of an error message."""
        return [each.value for each in Feature if each in model.features - cls.supports]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:  # noqa: B027
        """Free its PETSc objects."""

    @abstractmethod
    def solve(self) -> Solved: ...

    # A back end that supports `Feature.REWEIGHTING` has the next three as well.

    def reweigh(self, dataset: Dataset) -> None:
        """Take the same points with other data or weights."""
        raise NotImplementedError

    def predict(self) -> Field:
        """The field less the data's offset, quickly: without bounds, checks or statistics."""
        raise NotImplementedError

    def variances(self, blocks: list[PointBlock]) -> list[Floats]:
        """Of the field's prediction of each datum, in units of the noise's variance."""
        raise NotImplementedError
