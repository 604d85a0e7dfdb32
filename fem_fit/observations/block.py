"""What the rest of the package asks of the rows of one observation."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from fem_fit.geometry import Domain
from fem_fit.observations.regions import listed
from fem_fit.spaces import Field, Layout
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import Comm


class Block(ABC):
    """Rows of one observation, in the plane of the fit. A method with a `comm` is collective."""

    rows: Ints  # their positions in the user's arrays
    derivative: int  # of the field that they measure; -1 is its potential
    listed: Floats | None  # how often each noisy row is among the data, if any has copies

    @property
    @abstractmethod
    def stays_apart(self) -> bool:
        """Whether its rows border the system as constraints, and are not summed into it."""

    @property
    def polygons(self) -> np.ndarray:
        """Regions that a mesh should resolve."""
        return np.empty(0, object)

    @abstractmethod
    def within(self, domain: Domain) -> Self:
        """The part that is in `domain`."""

    @abstractmethod
    def centred(self, offset: Floats, layout: Layout) -> Self:
        """Ready to solve with, for the field less the constant `offset`."""

    @abstractmethod
    def reweighted(self, factors: Floats) -> Self:
        """With the weight of each row multiplied by its factor."""

    @abstractmethod
    def numbers(self, exact: bool, comm: Comm) -> int:
        """How many exact or noisy numbers were measured."""

    @abstractmethod
    def strength(self, extent: float, comm: Comm) -> float:
        """The total weight of the noisy rows, as if they were values of the field."""

    @abstractmethod
    def residuals(self, field: Field) -> Floats:
        """The data less what `field` predicts. Collective."""

    def named(self, rows: Ints) -> str:
        """Some of the user's rows, for a sentence."""
        return listed("row", rows)
