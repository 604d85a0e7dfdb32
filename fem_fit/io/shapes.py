"""The plain arrays that files and pictures are made from."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Self

import numpy as np

from fem_fit.io.levels import Levels
from fem_fit.io.units import bare, unit_of
from fem_fit.support.arrays import Floats, Ints, grid_nodes
from fem_fit.times import as_times

LONGITUDES, LATITUDES = ("lon", "long", "longitude", "lond", "lng"), ("lat", "latitude", "latd")
RELATIVE = "in the data's units "  # starts a comment that stands in for units, as in "... per m"
DOWNWARD = re.compile(r"depth|dpth|pres|prs|plev|below")
_UPWARD = re.compile(r"z$|alt$|altitude|height|elev")
# The corners of a quadrilateral, then of a hexahedron's top, in VTK's order.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


@dataclass(frozen=True)
class Variables:
    """Named arrays with one number a node, and the part that some of them play."""

    arrays: dict[str, Floats]
    components: tuple[str, ...]  # the fitted field
    vector: str | None = None  # its name, if the components make a vector in space
    errors: tuple[str, ...] = ()  # their standard deviations
    # CF's units, long name and so on, where they are known. The coordinates have theirs here too.
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    is_density: bool = False
    bearing: str | None = None  # the angle of the vector, if that is all that was measured
    arrows: tuple[str, ...] = ()  # the vector along the axes of space, if not the components
    time: str = ""  # in words, if they are of one moment of a series
    chances: tuple[str, ...] = ()  # of exceeding a level
    draws: tuple[str, ...] = ()
    remoteness: str | None = None  # for a picture: above 1 where the data are far

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        return replace(self, arrays={name: change(array) for name, array in self.arrays.items()})

    def blanked(self, where: np.ndarray) -> Self:
        return self.mapped(lambda array: np.where(where, np.nan, array)) if where.any() else self

    def label(self, name: str) -> str:
        """With its units, if they are known and not in the name."""
        units = self.attributes.get(name, {}).get("units", "1")
        if units == "1" or unit_of(name):
            return name
        # A name that is made from a column's, such as `depth (m)_std`, has them in its middle.
        return re.sub(rf" ?[(\[]{re.escape(units)}[)\]]", "", name) + f" ({units})"

    def with_vector(self) -> dict[str, Floats]:
        """The arrays, and the vector with the three components that ParaView's glyphs need."""
        if self.vector is None:
            return self.arrays
        vector = np.column_stack([self.arrays[name] for name in self.arrows or self.components])
        return {self.vector: in_3d(vector)} | self.arrays


@dataclass(frozen=True)
class Raster:
    """Variables at the nodes of a grid, last axis fastest."""

    axes: list[Floats]
    coordinates: tuple[str, ...]
    variables: Variables
    shores: Sequence[Floats] = ()  # the edge of the domain, as lines
    crs: str | None = None
    is_geographic: bool = False  # by the crs
    faults: Sequence[Floats] = ()  # as lines, too
    creases: Sequence[Floats] = ()
    start: int = 0  # on its way to a file, it may hold only a band of the last axis, from here
    levels: Levels = field(default_factory=Levels)  # of the contours in a picture

    def __getitem__(self, name: str) -> Floats:
        """One variable, indexed [x, y] or [x, y, z]."""
        return self.variables.arrays[name].reshape(*map(len, self.axes[:-1]), -1)

    def label(self, name: str) -> str:
        """Of a variable or a coordinate."""
        if self.in_degrees and name in self.coordinates[:2]:
            return f"{name} (°{'EN'[self.coordinates.index(name)]})"
        return self.variables.label(name)

    def is_vertical(self, axis: int) -> bool:
        """The third axis is, and a section's second one says so by its name."""
        name = bare(self.coordinates[axis])
        return axis == 2 or bool(DOWNWARD.search(name) or _UPWARD.match(name))

    def runs_down(self, axis: int) -> bool:
        """Whether its numbers grow downwards. Depths that are negative are really heights."""
        name = self.coordinates[axis]
        if positive := self.variables.attributes.get(name, {}).get("positive"):
            return bool(positive == "down" and self.axes[axis].mean() > 0)
        return bool(DOWNWARD.search(name.lower()) and self.axes[axis].mean() > 0)

    @property
    def in_degrees(self) -> bool:
        """Whether the first two axes are longitude and latitude, or are so named and could be."""
        x, y = (name.lower() for name in self.coordinates[:2])
        named = x in LONGITUDES and y in LATITUDES and bool(np.abs(self.axes[1]).max() <= 90)
        return self.is_geographic if self.crs else named


@dataclass(frozen=True)
class Patch:
    """Variables at the points of a mesh of linear cells, whose corners are in VTK's order."""

    points: Floats
    cells: Ints
    variables: Variables
    crs: str | None = None

    @classmethod
    def joined(cls, patches: list[Self]) -> Self:
        starts = np.cumsum([0, *(len(patch.points) for patch in patches)])
        first = patches[0].variables
        arrays = {n: np.concatenate([p.variables.arrays[n] for p in patches]) for n in first.arrays}
        cells = np.concatenate([p.cells + start for p, start in zip(patches, starts, strict=False)])
        points = np.concatenate([p.points for p in patches])
        return cls(points, cells, replace(first, arrays=arrays), patches[0].crs)

    @property
    def notes(self) -> dict[str, str]:
        """What a file holds as text."""
        return {k: text for k, text in (("CRS", self.crs), ("time", self.variables.time)) if text}

    def where_defined(self) -> Self:
        """Without the cells that have a corner outside the domain."""
        defined = np.isfinite(self.variables.arrays[self.variables.components[0]])
        cells = self.cells[defined[self.cells].all(axis=1)]
        used = np.zeros(len(self.points), bool)
        used[cells] = True
        variables = self.variables.mapped(lambda array: array[used])
        return type(self)(self.points[used], (np.cumsum(used) - 1)[cells], variables, self.crs)


@dataclass(frozen=True)
class Frames[T]:
    """The maps of a series, each made when it is asked for. Without `times`, there is one map."""

    items: Iterator[T]
    times: np.ndarray | None = None  # numbers or dates
    name: str = "time"
    units: str = ""  # of numbers, if they are known

    @property
    def numbers(self) -> Floats:
        """For ParaView, which has no dates."""
        return np.zeros(1) if self.times is None else as_times(self.times, plain=True).values

    def opened(self) -> tuple[T, Iterator[T]]:
        """The first map, and all of them."""
        first = next(self.items)
        return first, chain([first], self.items)


@dataclass(frozen=True)
class Markers:
    """Data points to draw, thinned if there are very many."""

    points: Floats
    values: Floats | None  # (points, components), if the field itself was measured
    residuals: Floats  # (points, numbers of a datum)
    suspects: Floats  # all the points that a robust fit flags
    histogram: tuple[Floats, Floats]  # of all residuals: the counts, and the edges of their bins


@dataclass(frozen=True)
class HeldOut:
    """Data beside what the other data predict for them."""

    measured: Floats
    predicted: Floats
    scores: Floats  # the differences, in their standard deviations


@dataclass(frozen=True)
class ScoreCurve:
    """A criterion against the smoothing."""

    label: str
    smoothings: Floats
    scores: Floats
    chosen: float


def grid_cells(axes: list[Floats]) -> tuple[Floats, Ints]:
    """The nodes of a grid, and its quadrilaterals or hexahedra.

    Returns
    -------
    tuple of ndarray
        The positions of the nodes, and for each cell the numbers of its corners.
    """
    dim, shape = len(axes), [len(axis) for axis in axes]
    numbers = np.arange(np.prod(shape)).reshape(shape)
    strides = np.array(numbers.strides) // numbers.itemsize
    first = numbers[(slice(-1),) * dim].reshape(-1, 1)
    return grid_nodes(axes), first + _CORNERS[: 2**dim, :dim] @ strides


def in_3d(vectors: Floats) -> Floats:
    """Rows of 2 or 3 numbers as rows of 3."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
