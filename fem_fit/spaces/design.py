"""Covariates as fixed effects: the columns X of the model A c + X beta."""

from dataclasses import dataclass

import numpy as np

from fem_fit.arrays import Floats, Ints

type Levels = tuple[str, ...] | None  # of a factor; None for a number


@dataclass(frozen=True, eq=False)
class Design:
    """A table of covariates has a column for each of `levels`, with a factor as its level's index.

    X has a column for each number, and one for each level in use but a factor's first. Each is
    less its centre, so the smooth field is the prediction at the data's average covariates.
    """

    levels: dict[str, Levels]
    seen: dict[str, Ints]  # the levels that the data in use have
    centres: Floats | float = 0.0

    @property
    def labels(self) -> list[str]:
        """Of the columns of X."""
        return [
            label
            for name, levels in self.levels.items()
            for label in (
                [f"{name}[{levels[code]}]" for code in self.seen[name][1:]] if levels else [name]
            )
        ]

    def matrix(self, table: Floats) -> Floats:
        """X, with NaN for a level that the data do not have."""
        columns = [
            np.where(
                np.isin(x, self.seen[name])[:, None], x[:, None] == self.seen[name][1:], np.nan
            )
            if levels
            else x[:, None]
            for (name, levels), x in zip(self.levels.items(), table.T, strict=True)
        ]
        return np.hstack(columns) - self.centres


@dataclass(frozen=True, eq=False)
class Effects:
    """What the covariates add to each component of a field."""

    design: Design
    estimates: Floats  # (column of X, component)

    def __call__(self, table: Floats) -> Floats:
        return self.design.matrix(table) @ self.estimates
