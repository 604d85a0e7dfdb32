"""How well a prior explains the data, on the scale of -2 log likelihood. Lower is better."""

from math import inf, isfinite, log
from typing import Literal, Protocol

from fem_fit.backends.trials import Trial, Trials

type Criterion = Literal["reml", "gcv", "cv"]

CV_SCALE = 200  # makes 1% in mean squared error count like one parameter in a likelihood


class Solvable(Protocol):
    """One energy and the data, on finite elements or on kernels."""

    count: int  # of the noisy equations
    contrasts: int
    columns: int

    def trial(self, smoothing: float) -> Trial: ...

    def trace(self, smoothing: float) -> float: ...

    def misfit(self, smoothing: float) -> float: ...


def score(trials: Solvable, criterion: Criterion, smoothing: float) -> float:
    """Infinite where the criterion cannot judge. Collective."""
    if criterion == "reml":
        trial = trials.trial(smoothing)
        value = trials.columns * (trials.contrasts * _log(trial.objective) + trial.log_determinant)
    elif criterion == "gcv":
        left = trials.count - trials.trace(smoothing)
        if not left > max(0.5, 1e-3 * trials.count):
            return inf
        value = trials.columns * trials.count * _log(trials.misfit(smoothing) / left**2)
    else:
        assert isinstance(trials, Trials)
        value = CV_SCALE * _log(trials.held_out_misfit(smoothing))
    return value if isfinite(value) else inf


def _log(value: float) -> float:
    return log(max(value, 1e-300))
