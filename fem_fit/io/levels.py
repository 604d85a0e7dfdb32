"""The levels of contours."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_fit.errors import InputError
from fem_fit.support.arrays import Floats

MOST_LEVELS = 1000


@dataclass(frozen=True)
class Levels:
    """Those `listed`, or else steps from `first` to `last`. Whatever is None follows the field."""

    listed: tuple[float, ...] = ()
    first: float | None = None
    last: float | None = None
    step: float | None = None

    @classmethod
    def of(cls, given: Any) -> Self:
        """From numbers or a slice; or from text, as "1,2,5", "0..100@10", "..@10" or "auto"."""
        wanted = slice(None) if given is None or str(given) == "auto" else given
        if isinstance(wanted, str):
            wanted = as_range(wanted) or wanted.split(",")
        try:
            if isinstance(wanted, slice):
                parts = wanted.start, wanted.stop, wanted.step
                result = cls((), *(None if part is None else float(part) for part in parts))
            else:
                result = cls(tuple(np.unique(np.array(wanted, float)).tolist()) or (np.nan,))
            numbers = [*result.listed, result.first or 0, result.last or 0, result.step or 0]
            if np.isfinite(numbers).all() and (result.step is None or result.step > 0):
                return result
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"The levels {given} are not understood. List them, as in 10,20,50, or give a range "
            "and a positive step, as in 0..100@10 or ..@10 (in Python, a list or a slice)."
        )

    @property
    def is_open(self) -> bool:
        return not (self.listed or self.step)

    def suited(self, low: float, high: float, count: int = 12) -> Self:
        """With a round step, if it has none, that gives at most about `count` levels."""
        if not self.is_open:
            return self
        span = np.subtract(*self._clipped(low, high)[::-1])
        if not span > 1e-9 * max(abs(low), abs(high)):  # a constant field has only rounding
            return replace(self, listed=(np.inf,))
        steps = 10.0 ** np.floor(np.log10(span / count)) * np.array([1, 2, 5, 10])
        return replace(self, step=float(steps[np.argmax(steps * 1.2 >= span / count)]))

    def within(self, low: float, high: float) -> Floats:
        """Those that a field from `low` to `high` crosses. A step must have been set."""
        levels = np.array(self.listed)
        if self.step and low < high:
            origin = self.first or 0
            first, last = (np.array(self._clipped(low, high)) - origin) / self.step
            if last - first > MOST_LEVELS:
                raise InputError(
                    f"The field runs from {low:.4g} to {high:.4g}, so a step of {self.step:g} "
                    f"gives over {MOST_LEVELS:,} contours. Take a longer one."
                )
            exact = origin + self.step * np.arange(np.ceil(first), np.floor(last + 1e-9) + 1)
            levels = np.round(exact, 10 - int(np.log10(self.step))) + 0.0  # 0.3, and no -0
        return levels[(levels > low) & (levels < high)]

    def _clipped(self, low: float, high: float) -> tuple[float, float]:
        return (
            low if self.first is None else max(low, self.first),
            high if self.last is None else min(high, self.last),
        )


def as_range(text: str) -> slice | None:
    """FIRST..LAST@STEP, any of whose three parts may be left out."""
    found = re.fullmatch(r"(.*?)\.\.(.*?)(?:@(.+))?", text)
    return slice(*(part.strip() or None for part in found.groups(""))) if found else None
