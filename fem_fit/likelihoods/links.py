"""From the units of the data to the scale on which the field is fitted, and back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from fem_fit.support.arrays import Floats
from fem_fit.support.records import Saved

type Function = Callable[[Floats], Floats]

# Each link, its inverse, and the slope of that.
_FUNCTIONS: dict[str, tuple[Function, Function, Function]] = {
    "identity": (np.asarray, np.asarray, np.ones_like),
    "log": (np.log, np.exp, np.exp),
    "sqrt": (np.sqrt, lambda x: np.maximum(x, 0) ** 2, lambda x: 2 * np.maximum(x, 0)),
    "logit": (special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x)),
}


@dataclass(frozen=True)
class Link(Saved):
    """The field is the function `name` of the data plus `shift`. Only the identity is false."""

    kind, saved_keys = "link", ("name", "shift")
    name: str = "identity"
    shift: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in _FUNCTIONS or not 0 <= self.shift < np.inf:
            raise ValueError(f"there is no {self}")

    def __bool__(self) -> bool:
        return self.name != "identity"

    def __call__(self, data: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return _FUNCTIONS[self.name][0](data + self.shift)

    def inverse(self, field: Floats) -> Floats:
        with np.errstate(over="ignore"):
            data = _FUNCTIONS[self.name][1](field)
        return np.maximum(data - self.shift, 0) if self.shift else data

    def slope(self, field: Floats) -> Floats:
        """Of the inverse."""
        return _FUNCTIONS[self.name][2](field) * (self.inverse(field) > 0 if self.shift else 1)

    def spread(self, field: Floats, std: Floats) -> Floats:
        """Half the width, in the data's units, of the interval of one `std` about the field."""
        return (self.inverse(field + std) - self.inverse(field - std)) / 2 if self else std

    def limits(self, bounds: Floats) -> Floats:
        """Bounds on the data as bounds on the field. Those that the link keeps anyway are open."""
        if not self:
            return bounds
        top = 1 if self.name == "logit" else np.inf
        kept = np.array([bounds[0] <= 0, bounds[1] >= top])
        return np.where(kept, [-np.inf, np.inf], self(np.clip(bounds, 0, top)))
