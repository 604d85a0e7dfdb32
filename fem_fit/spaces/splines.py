"""The spaces on grids, as users name them."""

from bisect import bisect_left
from collections.abc import Sequence
from copy import copy
from math import prod
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Domain, MeshingContext
from fem_fit.geometry.frame import as_frame, frame_matrix
from fem_fit.spaces.basis import Basis, Space
from fem_fit.spaces.bspline import spline_count
from fem_fit.spaces.grid import GridBasis
from fem_fit.spaces.knots import Grid, as_knots
from fem_fit.spaces.trimmed import TrimmedGridBasis
from fem_fit.support.arrays import Floats, is_count

MAX_DEGREE = 5  # beyond it the B-splines in the corners are too small to determine


class Splines(Space):
    """Tensor-product B-splines on a grid; on an outline, on the cells that meet it.

    Parameters
    ----------
    cells
        The number of cells along each axis, or one number for all. Default: from the data.
    degree
        The polynomial degree along each axis, from 1 to 5.
    continuity
        How many derivatives are continuous between cells. Default: `degree - 1`, the most.
    knots
        Instead of `cells`: for each axis, the increasing edges of cells of any widths. Cells that
        double in width are added until they cover the domain, and the grid is cut to end on the
        domain's bounding box.
    frame
        A regular matrix. The grid lies along the coordinates `frame @ x`, in which the knots are
        then given. Such a grid is not cut: it overhangs the box, and the energy counts all of it.
        It takes no outline and no boundary conditions.

    Raises
    ------
    InputError
        If an argument is out of its range, or both `cells` and `knots` are given.

    Examples
    --------
    >>> data = ff.Values([[0, 0], [2, 0], [0, 1], [2, 1]], [1, 3, 2, 4])
    >>> fit = ff.fit(data, space=ff.Splines((8, 4)), energy=ff.Smoothness(2), smoothing=1)
    >>> fit.info["unknowns"]  # (8 + 3) * (4 + 3)
    77
    """

    kind = "splines"
    saved_keys: ClassVar[tuple[str, ...]] = ("cells", "degree", "continuity", "knots", "frame")

    def __init__(
        self,
        cells: int | Sequence[int] | None = None,
        degree: int = 3,
        continuity: int | None = None,
        *,
        knots: Sequence[ArrayLike] | None = None,
        frame: ArrayLike | None = None,
    ) -> None:
        if not is_count(degree) or degree > MAX_DEGREE:
            raise InputError(
                f"degree must be a whole number from 1 to {MAX_DEGREE}, not {degree!r}."
            )
        continuity = degree - 1 if continuity is None else continuity
        if not is_count(continuity, 0) or continuity >= degree:
            raise InputError(
                f"Splines of degree {degree} have a continuity from 0 to {degree - 1}, "
                f"not {continuity!r}. Lower it, or raise the degree."
            )
        self.degree, self.continuity = int(degree), int(continuity)
        self.cells: int | tuple[int, ...] | None = None
        if cells is not None:
            counts = list(np.atleast_1d(np.array(cells, object)))
            if not all(map(is_count, counts)):
                raise InputError(f"cells must be one or more whole numbers above 0, not {cells!r}.")
            self.cells = tuple(map(int, counts)) if np.ndim(cells) else int(counts[0])
        self.knots, self.frame = None if knots is None else as_knots(knots), as_frame(frame)
        if self.knots:
            between = tuple(len(line) - 1 for line in self.knots)
            if self.cells not in (None, between):
                raise InputError(f"The knots make {between} cells, not {cells}. Leave out cells.")
            self.cells = between

    def __repr__(self) -> str:
        lowered = f", continuity={self.continuity}" if self.continuity < self.degree - 1 else ""
        more = ", graded" * bool(self.knots) + ", turned" * bool(self.frame)
        return f"Splines(cells={self.cells}, degree={self.degree}{lowered}{more})"

    @property
    def is_graded(self) -> bool:
        return bool(self.knots)

    @property
    def format_version(self) -> int:
        return 2 if self.knots or self.frame else 1

    def max_order(self, depth: int) -> int:
        return self.continuity + 1 - depth

    def unknowns(self, context: MeshingContext) -> int | None:
        if self.cells is None:
            return None
        domain = context.domain
        shape = self._grid(domain).cells.tolist() if self.knots else self._shape(domain)
        return self._count(domain, shape)

    def neighbours(self, dim: int) -> float:
        return (self.degree + self.continuity + 2) ** dim

    def opened(self) -> Self:
        result = copy(self)
        result.cells = result.knots = None
        return result

    def sized(self, context: MeshingContext, unknowns: int) -> Self:
        domain = context.domain
        lower, upper = domain.span(self._frame(domain))
        sides = upper - lower

        def shape(longest: int) -> tuple[int, ...]:
            # The nudge keeps a shift of the data from tipping an exact half either way.
            return tuple(max(1, round(longest * s / sides.max() + 1e-6)) for s in sides)

        result = self.opened()
        longest = bisect_left(
            range(unknowns), unknowns, key=lambda n: self._count(domain, shape(n))
        )
        result.cells = shape(max(longest, 1))
        return result

    def build(self, context: MeshingContext) -> Basis:
        kind = GridBasis if isinstance(context.domain, Box) else TrimmedGridBasis
        grid = self._grid(context.domain)
        return kind(context.domain, grid, self.degree, self.continuity, context.comm)

    def _grid(self, domain: Domain) -> Grid:
        shape, frame = self._shape(domain), self._frame(domain)
        if self.knots:
            return Grid.of_knots(domain, self.knots, frame)
        return Grid.of_cells(domain, shape, frame)

    def _frame(self, domain: Domain) -> Floats | None:
        frame = frame_matrix(self.frame, domain.dim)
        if frame is not None and not isinstance(domain, Box):
            raise InputError(
                "Splines with a frame need a Box as the domain. Leave out the frame, or use "
                "Lagrange()."
            )
        return frame

    def _count(self, domain: Domain, shape: Sequence[int]) -> int:
        filled = min(1.0, 1.2 * domain.measure / domain.sides.prod())
        return int(filled * prod(spline_count(self.degree, self.continuity, n) for n in shape))

    def _shape(self, domain: Domain) -> tuple[int, ...]:
        assert self.cells is not None
        shape = (self.cells,) * domain.dim if isinstance(self.cells, int) else self.cells
        if self.knots and len(shape) != domain.dim:
            raise InputError(
                f"knots has edges for {len(shape)} axes. Give {domain.dim} for {domain.dim}D data."
            )
        if len(shape) != domain.dim:
            raise InputError(
                f"cells={self.cells} does not match {domain.dim}D data. "
                f"Give {domain.dim} numbers, or one for all axes."
            )
        return shape


class BognerFoxSchmit(Splines):
    """Cubics along each axis with a continuous gradient: `Splines(cells, 3, continuity=1)`.

    Parameters
    ----------
    cells
        The number of cells along each axis, or one number for all.

    Raises
    ------
    InputError
        If a number of cells is not a whole number from 1.

    Examples
    --------
    >>> space = ff.BognerFoxSchmit(8)
    >>> space.degree, space.continuity
    (3, 1)
    """

    kind, saved_keys = "bogner-fox-schmit", ("cells",)

    def __init__(self, cells: int | Sequence[int] | None = None) -> None:
        super().__init__(cells, degree=3, continuity=1)

    def __repr__(self) -> str:
        return f"BognerFoxSchmit(cells={self.cells})"
