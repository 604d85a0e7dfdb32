"""An energy and its weight, read as a Gaussian prior on the field."""

from dataclasses import dataclass
from typing import Literal

from fem_fit.priors.energy import Energy

type Smoothing = float | Literal["auto", "gcv", "reml"]


@dataclass(frozen=True)
class Prior:
    """The precision is `smoothing` times the weighted sum of `energy.terms`, over the variance of
    the noise. A `smoothing` that is a word names the criterion that is to choose it.
    """

    energy: Energy
    smoothing: Smoothing = "auto"

    @property
    def open(self) -> list[str]:
        """The hyperparameters that are left for the data to choose."""
        return self.energy.open + ["smoothing"] * isinstance(self.smoothing, str)

    @property
    def weight(self) -> float:
        """The smoothing, once it is chosen."""
        assert not isinstance(self.smoothing, str)
        return float(self.smoothing)
