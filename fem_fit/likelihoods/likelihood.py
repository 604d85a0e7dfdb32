"""What iteratively reweighted least squares asks of a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from fem_fit.likelihoods.links import Link
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import Comm

SETTLED = 0.02  # the change of any point's factor at which a stage ends
SAME_TRUST = 0.002  # the mean change of the factors that is not worth choosing the settings again


@dataclass(frozen=True)
class Working:
    """The least-squares problem that stands for a likelihood near the present fit."""

    response: Floats  # takes the place of the data
    factors: Floats  # multiply the weight of each point
    outliers: Mask | None = None  # points to leave out in judging the noise and the settings
    field: Floats | None = None  # at each point, about which the likelihood was expanded

    @property
    def trust(self) -> Floats:
        """The factors for the noise and the standard deviation. A factor below 1 would shrink
        the residual of a good point too, and so understate the noise.
        """
        return self.factors if self.outliers is None else (~self.outliers).astype(float)


@dataclass(frozen=True)
class Fitted:
    """This rank's rows of one observation, after a weighted least-squares fit."""

    comm: Comm
    data: Floats  # (point, component, derivative), less the dataset's offset
    weights: Floats  # 1 / sigma^2, as the user gave them
    sizes: Floats | None  # the exposures or trials of counts
    last: Working  # the problem that this fit solved
    residuals: Floats
    loo_variances: Floats  # of predicting each datum from the others, over that of its noise


class Likelihood(ABC):
    """`stages` holds the most iterations of each stage, which starts where the last one ended."""

    stages: ClassVar[tuple[int, ...]]
    judges_points: ClassVar[bool] = True  # whether it needs `loo_variances`; else they are 0
    link: ClassVar[Link] = Link()

    @property
    def level(self) -> Floats | None:
        """The constant to take out of the field, unless that is the median of the data."""
        return None

    @property
    def dispersions(self) -> tuple[float, float]:
        """The least and the most that the variance of the noise can be, in units of sigma^2."""
        return 0.0, np.inf

    def for_data(self, comm: Comm, data: Floats, sizes: Floats) -> Self:
        """With what it must know of all the counts together. Collective."""
        return self

    def start(self, data: Floats, sizes: Floats | None) -> Working:
        """The first least-squares problem."""
        return Working(data, np.broadcast_to(1.0, len(data)))

    @abstractmethod
    def working(self, fitted: Fitted, stage: int) -> Working:
        """The next least-squares problem. Collective."""

    def moves(self, earlier: Working, later: Working) -> tuple[Floats, Floats]:
        """How far each point has moved. A stage ends when all of the first are below 1, and the
        settings stay when the mean of the second is.
        """
        factors, trust = np.abs([later.factors - earlier.factors, later.trust - earlier.trust])
        return factors / SETTLED, trust / SAME_TRUST


class Gaussian(Likelihood):
    """Least squares, which needs no iteration."""

    stages = ()

    def working(self, fitted: Fitted, stage: int) -> Working:
        return fitted.last
