"""Where the cells of a grid lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.spaces import grid_kernels
from fem_fit.support.arrays import Floats, Ints, as_floats

type Knots = tuple[tuple[float, ...], ...]


@dataclass(frozen=True, eq=False)
class Grid:
    """Cells between `edges` along the coordinates `frame @ x`.

    All sums use `offsets`, the same edges measured from the point `origin`, so that a domain far
    from zero loses no digits.
    """

    edges: list[Floats]
    offsets: list[Floats]
    origin: Floats
    frame: Floats
    is_uniform: bool = False  # equal cells along the plane's own axes

    @classmethod
    def of_cells(cls, domain: Domain, cells: Sequence[int], frame: Floats | None = None) -> Self:
        """Equal cells that just cover the domain's bounding box."""
        ends = zip(*domain.span(frame), cells, strict=True)
        edges = [np.linspace(low, high, n + 1) for low, high, n in ends]
        if frame is not None:
            return cls.of_edges(domain, edges, frame)
        offsets = [np.linspace(0, side, n + 1) for side, n in zip(domain.sides, cells, strict=True)]
        return cls(edges, offsets, domain.lower, np.eye(domain.dim), True)

    @classmethod
    def of_knots(cls, domain: Domain, knots: Knots, frame: Floats | None = None) -> Self:
        """Extended to cover the domain's bounding box; without a frame, ending on it."""
        rows = np.eye(domain.dim) if frame is None else np.abs(frame)
        reach = np.maximum(np.abs(domain.lower), np.abs(domain.upper))
        slacks = rows @ (1e-10 * domain.sides + 8 * np.spacing(reach))
        spans, edges = domain.span(frame), []
        for axis, (given, low, high, slack) in enumerate(zip(knots, *spans, slacks, strict=True)):
            if given[0] >= high - slack or given[-1] <= low + slack:
                raise InputError(
                    f"The knots of axis {axis} run from {given[0]:g} to {given[-1]:g}, but the "
                    f"domain from {low:g} to {high:g}. Give them in the fit's own coordinates"
                    f"{'' if frame is None else ', times the frame'}."
                )
            line = _reaching(np.array(given), high, slack, cut=frame is None)
            edges.append(-_reaching(-line[::-1], -low, slack, cut=frame is None)[::-1])
        return cls.of_edges(domain, edges, frame)

    @classmethod
    def of_edges(cls, domain: Domain, edges: list[Floats], frame: Floats | None) -> Self:
        """With exactly these edges."""
        frame = np.eye(domain.dim) if frame is None else frame
        offsets = [line - start for line, start in zip(edges, frame @ domain.lower, strict=True)]
        return cls(edges, offsets, domain.lower, frame)

    @cached_property
    def cells(self) -> Ints:
        return np.array([len(line) - 1 for line in self.edges])

    @cached_property
    def is_framed(self) -> bool:
        return not np.array_equal(self.frame, np.eye(len(self.frame)))

    @cached_property
    def inverse(self) -> Floats:
        """Its columns are the steps in the plane for a unit along each of the grid's axes."""
        return np.linalg.inv(self.frame)

    @property
    def cell_size(self) -> float:
        """The longest side of a cell with the median width along each axis."""
        widths = np.array([np.median(np.diff(line)) for line in self.offsets])
        return float((widths * np.linalg.norm(self.inverse, axis=0)).max())

    def chain(self, derivative: int) -> Floats:
        """Partial derivatives along the grid, times this, are those along the plane's axes."""
        result: np.ndarray = np.ones((1, 1))
        for _ in range(derivative):
            result = np.kron(result, self.frame)
        return result

    def points(self, indices: np.ndarray) -> Floats:
        """The places (..., dim) that are so many cells along each axis, fractions included."""
        along = [
            np.interp(indices[..., axis], np.arange(len(line)), line)
            for axis, line in enumerate(self.offsets)
        ]
        return self.origin + np.stack(along, axis=-1) @ self.inverse.T

    def numbers(self, points: Floats, strides: Ints) -> Ints:
        """Of the cell that holds each finite point, or is nearest to it."""
        return grid_kernels.cell_numbers(*self._along(points), self._table, self.cells, strides)

    def within(self, points: Floats, cells: Ints, corners: Ints) -> Floats:
        """Positions from 0 to 1 in each point's cell, whose indices are a row of `corners`."""
        return grid_kernels.within_cells(*self._along(points), self._table, cells, corners)

    def _along(self, points: Floats) -> tuple[Floats, Floats]:
        """Coordinates along the grid, and those of the origin."""
        if self.is_framed:
            return (points - self.origin) @ self.frame.T, np.zeros(len(self.origin))
        return np.ascontiguousarray(points), self.origin

    @cached_property
    def _table(self) -> Floats:
        return stacked(self.offsets)


def as_knots(knots: Sequence[ArrayLike]) -> Knots:
    """A user's edges of the cells, once they are known to increase."""
    lines = [as_floats(line, "knots") for line in knots] if np.iterable(knots) else []
    if len(lines) < 2 or any(line.ndim != 1 or len(line) < 2 for line in lines):
        raise InputError(
            "knots must hold two or more edges of cells for each axis, such as "
            "[[0, 1, 3], [0, 5, 10]]."
        )
    for axis, line in enumerate(lines):
        if not np.isfinite(line).all() or np.diff(line).min() <= 1e-12 * np.abs(line).max():
            raise InputError(
                f"The knots of axis {axis} must be finite and increase by more than rounding. "
                "Sort them, and remove repeats."
            )
    return tuple(tuple(line.tolist()) for line in lines)


def stacked(arrays: Sequence[Floats]) -> Floats:
    """An array for each axis as one, for compiled loops. The shorter ones are padded."""
    result = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]))
    for padded, array in zip(result, arrays, strict=True):
        padded[: len(array)] = array
    return result


def _reaching(edges: Floats, end: float, slack: float, cut: bool) -> Floats:
    """With cells that double in width until they reach `end`; if `cut`, they stop there."""
    while edges[-1] < end - slack:
        edges = np.r_[edges, edges[-1] + 2 * (edges[-1] - edges[-2])]
    if not cut:
        return edges
    inside = int(np.searchsorted(edges, end - slack))
    # What is left of the last cell joins its neighbour, if it would be a sliver.
    if inside > 1 and end - edges[inside - 1] < np.diff(edges[inside - 2 : inside + 1]).min() / 2:
        inside -= 1
    return np.r_[edges[:inside], end]
