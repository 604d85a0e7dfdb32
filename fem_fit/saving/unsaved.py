"""What stands, in a loaded fit, for the user's Python functions."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from fem_fit.errors import InputError
from fem_fit.inference.estimate import Estimate
from fem_fit.priors import Energy
from fem_fit.priors.combination import Sum

FUNCTION = {"function": True}  # in the file


def lost_function(*_: object) -> NoReturn:
    raise InputError("A Python function of this fit was not saved with it. Pass it again.")


@dataclass(frozen=True, repr=False)
class LostEquation(Energy):
    """A `PDE` that had a function in it."""

    name: str = "PDE"

    def __repr__(self) -> str:
        return self.name

    @property
    def has_equation(self) -> bool:
        return True

    def variants(self, space: object) -> NoReturn:
        raise InputError(
            f"{self} held Python functions, which were not saved with its fit. Make the PDE "
            "again, and pass that as the energy."
        )


def store_given(given: Any) -> Any:
    """Nothing, a constant, or a mark for a function."""
    if given is None or callable(given):
        return None if given is None else FUNCTION
    return np.asarray(given, float).tolist()


def restore_given(stored: Any) -> Any:
    return lost_function if stored == FUNCTION else stored


def require_functions(estimate: Estimate) -> None:
    """The uncertainty needs the whole problem, where the field needs only its coefficients."""
    dataset, energy = estimate.dataset, estimate.choice.energy
    parts = [part for _, part in energy.parts] if isinstance(energy, Sum) else [energy]
    lost = [repr(part) for part in parts if isinstance(part, LostEquation)]
    if any(given is lost_function for c in dataset.conditions for given in vars(c).values()):
        lost.append("the boundary conditions")
    if any(tally.weight is lost_function for tally in dataset.tallies):
        lost.append("the weight of the totals")
    if lost:
        raise InputError(
            f"This loaded fit has no standard deviation and no report: they need the Python "
            f"functions in {' and '.join(lost)}, which a file cannot hold. Fit again, and write "
            "them from that fit, as with write(path, std=True)."
        )
