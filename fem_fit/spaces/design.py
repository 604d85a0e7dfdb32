"""Covariates as fixed effects: the columns X of the model A c + X beta."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Domain, Sphere
from fem_fit.geometry.coverage import Coverage
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.factors import as_levels, recoded

type Levels = tuple[str, ...] | None  # of a factor; None for a number

STEP = 1e-6  # of the domain's extent, for the differences that give a covariate's slopes


@dataclass(frozen=True, eq=False)
class Design:
    """A table of covariates has a column for each of `levels`, with a factor as its level's index.

    X has a column for each number, and one for each level in use but a factor's first. Each is
    less its centre, so the smooth field is the prediction at the data's average covariates.
    """

    levels: dict[str, Levels]
    domain: Domain
    sources: Mapping[str, Coverage]  # of those that are known everywhere
    seen: dict[str, Ints] = field(default_factory=dict)  # the levels that the data in use have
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

    @property
    def unsourced(self) -> list[str]:
        """The covariates that are known only at the data."""
        return [name for name in self.levels if name not in self.sources]

    def table(self, points: Floats, given: Mapping[str, Floats] | None = None) -> Floats:
        """At the user's points: the columns that are `given`, or else those of the sources, with
        NaN where they have no value.
        """
        columns = dict(given or {})
        for name in (name for name in self.levels if name not in columns):
            if not (source := self.sources.get(name)):
                raise InputError(
                    f"The covariate {name} is missing: it is known only at the data. Give it for "
                    f"these points, as in fit(points, covariates=table), or fit with a raster of "
                    f'it: covariates={{"{name}": "{name}.tif"}} (--covariate {name}={name}.tif).'
                )
            columns[name] = values = source(points)
            if levels := self.levels[name]:
                codes, own = (values, source.levels) if source.levels else as_levels(values)
                columns[name] = recoded(codes, own, levels)
        return np.column_stack([columns[name] for name in self.levels])

    def at(self, points: Floats) -> Floats:
        """X at points of the plane, from the sources."""
        return self.matrix(self.table(self.domain.chart.to_user(points)))

    def slopes(self, points: Floats) -> Floats:
        """Of X at points of the plane, along the user's axes: (point, axis, column). A factor is
        level within each of its classes.
        """
        chart, step, here = self.domain.chart, STEP * self.domain.extent, self.at(points)
        sides = np.array(
            [[self.at(points + s * h) for s in (1, -1)] for h in step * np.eye(self.domain.dim)]
        )
        # At the edge of a raster there is only one side.
        spans = step * np.maximum(np.isfinite(sides).sum(axis=1), 1)
        sides = np.where(np.isfinite(sides), sides, here)
        is_number = [label in self.levels for label in self.labels]
        slopes = (is_number * (sides[:, 0] - sides[:, 1]) / spans).swapaxes(0, 1)
        user = chart.to_user(points)
        if isinstance(chart, Sphere):  # whose plane keeps areas, by stretching the parallels
            return slopes * (np.cos(np.radians(user[:, 1:])) ** [-1, 1])[:, :, None]
        return slopes if (frames := chart.frames(user, 1)) is None else frames @ slopes


@dataclass(frozen=True, eq=False)
class Effects:
    """What the covariates add to each component of a field."""

    design: Design
    estimates: Floats  # (column of X, component)

    def __call__(self, table: Floats) -> Floats:
        return self.design.matrix(table) @ self.estimates
