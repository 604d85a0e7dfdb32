"""A raster, kept in its own coordinates so that no resampling blurs it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from fem_fit.geometry.antimeridian import unwrapped
from fem_fit.geometry.coverage.base import Coverage, check_codes
from fem_fit.support.arrays import Floats, Mask, chunks
from fem_fit.support.records import Tree, checked


@dataclass(frozen=True)
class Placing:
    """The way between the user's coordinates and a grid's axes. A third axis stays as it is."""

    systems: tuple[str, str] | None = None  # the user's and the grid's, if they differ
    frame: Floats | None = None  # the axes of a rotated grid are those of `frame @ x`
    middle: float | None = None  # longitudes are brought to within half a turn of this

    def to_grid(self, points: Floats) -> Floats:
        result = np.array(points, float)
        if self.systems:
            result[:, :2] = _converted(result, *self.systems)
        result = unwrapped(result, self.middle)
        if self.frame is not None:
            result[:, :2] = result[:, :2] @ self.frame.T
        return result

    def to_user(self, points: Floats) -> Floats:
        """Of points in 2D. The longitudes may be any number of turns from the user's."""
        points = points if self.frame is None else points @ np.linalg.inv(self.frame).T
        return _converted(points, *self.systems[::-1]) if self.systems else points


class Gridded(Coverage):
    """`values[i, j]` or `[i, j, k]` is at the centres `axes`, which ascend and have two or more.

    Numbers are interpolated linearly between the known centres, and categories are the nearest's.
    """

    kind = "raster"
    saved_keys = ("name", "levels", "axes", "values")

    def __init__(
        self,
        name: str,
        levels: Sequence[str] | None,
        axes: list[Floats],
        values: np.ndarray,
        placing: Placing,
    ) -> None:
        super().__init__(name, levels)
        self.axes, self.values, self.placing = axes, values, placing

    def __call__(self, points: Floats) -> Floats:
        return self.in_steps(points) if self.levels is not None else self._interpolated(points)

    def in_steps(self, points: Floats) -> Floats:
        """The value of the pixel that holds each point."""
        own = self._own(points)
        at = (np.searchsorted(e[1:-1], x, "right") for e, x in zip(self.edges, own.T, strict=True))
        return np.where(self._holds(own), self.values[tuple(at)], np.nan).astype(float)

    def reaches(self, points: Floats) -> Mask:
        """Which points are within a pixel of the grid, whether or not it has data there."""
        return self._holds(self._own(points), 1)

    def steps(self, straight: bool) -> tuple[Floats, Floats]:
        """Quadrilaterals (n, 4, 2) in the user's coordinates, and the known value on each.

        Equal pixels in a line are joined; only a few, unless the user's lines stay `straight`.
        """
        (x, y), values = self.edges, self.values
        if (middle := self.placing.middle) is not None:  # a global grid overlaps itself
            x = np.clip(x, middle - 180, middle + 180)
        starts = np.ones(values.shape, bool)
        starts[:, 1:] = (values[:, 1:] != values[:, :-1]) & ~np.isnan(values[:, :-1])
        starts[:, 1:] |= np.isnan(values[:, :-1]) & ~np.isnan(values[:, 1:])
        if self.placing.systems or not straight:
            starts[:, :: len(y) // 128 + 1] = True
        i, j = np.nonzero(starts)
        ends = np.append(j[1:], 0)
        ends[ends == 0] = len(y) - 1
        known = ~np.isnan(values[i, j])
        i, j, ends = i[known], j[known], ends[known]
        corners = np.stack([x[[i, i + 1, i + 1, i]], y[[j, j, ends, ends]]]).T
        corners = self.placing.to_user(corners.reshape(-1, 2)).reshape(-1, 4, 2)
        return corners, values[i, j].astype(float)

    @cached_property
    def edges(self) -> list[Floats]:
        """Of the pixels, along each axis."""
        return [
            np.r_[1.5 * a[0] - a[1] / 2, (a[1:] + a[:-1]) / 2, 1.5 * a[-1] - a[-2] / 2]
            for a in self.axes
        ]

    @property
    def spacing(self) -> Floats | None:
        """As it is at the middle of the grid."""
        middle = np.array([np.median(axis) for axis in self.axes[:2]])
        sides = np.diag([np.median(np.diff(axis)) for axis in self.axes[:2]])
        corners = self.placing.to_user(np.vstack([middle, middle + sides]))
        found = np.linalg.norm(corners[1:] - corners[0], axis=0)
        return found if np.isfinite(found).all() else None

    def to_tree(self) -> Tree:
        return super().to_tree() | vars(self.placing)

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        axes = [checked(axis, np.float64, None) for axis in tree["axes"]]
        if len(axes) not in (2, 3) or not all(len(a) > 1 and np.all(np.diff(a) > 0) for a in axes):
            raise ValueError("a raster's axes do not ascend")
        values = checked(tree["values"], np.float64, *map(len, axes))
        check_codes(values, tree["levels"])
        systems, frame, middle = tree["systems"], tree["frame"], tree["middle"]
        placing = Placing(
            systems and (systems[0], systems[1]),
            None if frame is None else checked(frame, np.float64, 2, 2),
            None if middle is None else float(middle),
        )
        try:
            placing.to_user(np.zeros((1, 2)))
        except RuntimeError as error:  # which PROJ's errors are
            raise ValueError("a raster's coordinate system is unknown") from error
        return cls(tree["name"], tree["levels"], axes, values, placing)

    def _own(self, points: Floats) -> Floats:
        return self.placing.to_grid(points[:, : len(self.axes)])

    def _holds(self, own: Floats, pixels: float = 1e-6) -> Mask:
        inside = np.ones(len(own), bool)
        for e, x in zip(self.edges, own.T, strict=True):
            inside &= (x >= e[0] - pixels * (e[1] - e[0])) & (x <= e[-1] + pixels * (e[-1] - e[-2]))
        return inside

    def _interpolated(self, points: Floats) -> Floats:
        """Pixels with no data have no say, so a station on the shore still gets a value."""
        result = np.full(len(points), np.nan)
        for part in chunks(len(points), 4):
            own = self._own(points[part])
            inside = self._holds(own)
            places = [
                np.interp(x, a, np.arange(len(a)))
                for a, x in zip(self.axes, own[inside].T, strict=True)
            ]
            lows = np.minimum(np.array(places, int).T, np.array(self.values.shape) - 2)
            shares, (sums, weights) = np.transpose(places) - lows, np.zeros((2, len(lows)))
            for corner in product((0, 1), repeat=len(self.axes)):
                found = self.values[tuple((lows + corner).T)]
                weight = np.where(corner, shares, 1 - shares).prod(axis=1) * ~np.isnan(found)
                sums, weights = sums + weight * np.nan_to_num(found), weights + weight
            result[part][inside] = sums / np.where(weights > 1e-6, weights, np.nan)
        return result


def _converted(points: Floats, source: str, target: str) -> Floats:
    found = np.column_stack(_transformer(source, target).transform(points[:, 0], points[:, 1]))
    return np.where(np.isfinite(found), found, np.nan)


@cache
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)
