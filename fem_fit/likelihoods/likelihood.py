"""What iteratively reweighted least squares asks of a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from fem_fit.arrays import Floats, Mask
from fem_fit.parallel import Comm


@dataclass(frozen=True)
class Fitted:
    """This rank's rows of one observation, after a weighted least-squares fit."""

    comm: Comm
    data: Floats  # (point, component, derivative)
    weights: Floats  # 1 / sigma^2, as the user gave them
    factors: Floats  # (point,): what multiplied those weights in this fit
    residuals: Floats
    loo_variances: Floats  # of predicting each datum from the others, over that of its noise


@dataclass(frozen=True)
class Working:
    """The least-squares problem that stands for a likelihood near the present fit."""

    response: Floats  # takes the place of the data
    factors: Floats  # multiply the weight of each point
    outliers: Mask | None = None  # points to leave out in judging the noise and the settings

    @property
    def trust(self) -> Floats:
        """The factors for the noise and the standard deviation. A factor below 1 would shrink
        the residual of a good point too, and so understate the noise.
        """
        return self.factors if self.outliers is None else (~self.outliers).astype(float)


class Likelihood(ABC):
    """`stages` holds the most iterations of each stage, which starts where the last one ended."""

    stages: ClassVar[tuple[int, ...]]

    @abstractmethod
    def working(self, fitted: Fitted, stage: int) -> Working:
        """The next least-squares problem. Collective."""


class Gaussian(Likelihood):
    """Least squares, which needs no iteration."""

    stages = ()

    def working(self, fitted: Fitted, stage: int) -> Working:
        return Working(fitted.data, fitted.factors)
