"""What the rest of the package asks of a quantity that is known everywhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from fem_fit.errors import InputError
from fem_fit.support import records
from fem_fit.support.arrays import Floats, Mask, as_floats
from fem_fit.support.factors import as_levels, recoded
from fem_fit.support.records import Saved, Tree


class Coverage(Saved, ABC):
    """A number or a category at each point of the user's coordinates. Nothing here communicates.

    Every rank holds all of it.
    """

    def __init__(self, name: str, levels: Sequence[str] | None) -> None:
        self.name, self.levels = name, None if levels is None else tuple(map(str, levels))

    @abstractmethod
    def __call__(self, points: Floats) -> Floats:
        """The number, or the index into `levels`, at points (n, dim). NaN where it is unknown."""

    def reaches(self, points: Floats) -> Mask:
        """Which points are within its extent, whether or not it has a value there."""
        return np.ones(len(points), bool)

    @property
    def spacing(self) -> Floats | None:
        """The size of its finest detail along the user's first two axes, if it has one."""
        return None

    @property
    def is_unsaved(self) -> bool:
        """Whether it was a Python function, of a fit that has since been saved and loaded."""
        return False

    @property
    def format_version(self) -> int:
        return 2


class Computed(Coverage):
    """A user's function of points."""

    kind = "function"
    saved_keys = ("name", "levels")

    def __init__(
        self, name: str, levels: Sequence[str] | None, function: Callable[[Floats], Any]
    ) -> None:
        super().__init__(name, levels)
        self.function = function

    def __call__(self, points: Floats) -> Floats:
        if self.is_unsaved:
            raise InputError(
                f"{self.name} came from a Python function, which was not saved with this fit. "
                f"Pass its values at the points, as covariates={{{self.name!r}: ...}}."
            )
        found = self.evaluated(points)
        if self.levels is None:
            numbers = as_floats(found, self.name)
            return np.where(np.isfinite(numbers), numbers, np.nan)
        codes, levels = as_levels(found)
        if unseen := [level for level in levels if level not in self.levels]:
            raise InputError(
                f"The function for {self.name} gave {unseen[0]!r}, which it did not on a fine grid "
                "over the domain. Give so small a class as a polygon layer or a raster."
            )
        return recoded(codes, levels, self.levels)

    def evaluated(self, points: Floats) -> np.ndarray:
        """Whatever the function gives, one entry a point."""
        found = np.asanyarray(self.function(points.copy())) if len(points) else np.empty(0)
        if found.shape not in ((len(points),), (len(points), 1)):
            raise InputError(
                f"The function for {self.name} must give one value for each of the (N, d) points, "
                f"but gave shape {found.shape} for {points.shape}."
            )
        return found.ravel()

    @property
    def is_unsaved(self) -> bool:
        return self.function is records.unsaved_function

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        return cls(tree["name"], tree["levels"], records.unsaved_function)


def check_codes(values: Floats, levels: Sequence[str] | None) -> None:
    """Of a saved fit, before they are used as indices."""
    if levels is not None and not np.isin(values[~np.isnan(values)], range(len(levels))).all():
        raise ValueError("a class is not among its levels")
