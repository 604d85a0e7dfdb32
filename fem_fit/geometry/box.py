"""Rectangles and cuboids."""

from math import factorial

import numpy as np
import shapely
from numpy.typing import ArrayLike

from fem_fit.errors import InputError
from fem_fit.geometry import mesher
from fem_fit.geometry.domain import Domain, MeshingContext
from fem_fit.geometry.frame import volume_factor
from fem_fit.geometry.outline import Outline
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints, Mask, as_floats, grid_nodes
from fem_fit.support.parallel import on_root

CELL_VOLUMES = {2: 0.433, 3: 0.2}  # of the simplices that Gmsh makes for a size of 1


class Box(Domain):
    """The rectangle or cuboid between the corners `lower` and `upper`.

    Parameters
    ----------
    lower, upper
        The least and the greatest coordinate along each axis.

    Raises
    ------
    InputError
        If `upper` is not above `lower` along every axis.

    Examples
    --------
    >>> ff.Box([0, 0, -200], [5000, 3000, 0]).dim
    3
    """

    is_boxlike = True

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower, self.upper = as_floats(lower, "lower"), as_floats(upper, "upper")
        if self.lower.shape != self.upper.shape or self.lower.ndim != 1 or len(self.lower) < 2:
            raise InputError(
                f"A box needs two corners of 2 or more coordinates each, not shapes "
                f"{self.lower.shape} and {self.upper.shape}. Write Box((x0, y0), (x1, y1))."
            )
        if not np.all(np.isfinite(self.sides) & (self.sides > 0)):
            raise InputError(
                f"{self} is empty. Give the lower corner first, and make each of its "
                "coordinates finite and smaller than the upper corner's."
            )
        self.polygon = shapely.box(*self.lower[:2], *self.upper[:2])

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @classmethod
    def around(cls, lower: Floats, upper: Floats, count: int, by_axis: bool = False) -> "Box":
        """The default domain for `count` points that span `lower` to `upper`.

        The energy's natural boundary conditions bend the field over a few point spacings, so
        sparse data get a wider margin: from 5% to 20% a side. With `by_axis`, it is at most half
        of the data's own side, as the axes of a slender survey may not even share a unit.
        """
        sides = upper - lower
        if not sides.any():
            raise InputError(
                "All the data are at one position, which gives the field no extent. "
                "Add points elsewhere, or check the coordinate columns."
            )
        typical = np.exp(np.log(np.maximum(sides, 0.01 * sides.max())).mean())
        fraction = np.clip(6 * count ** (-1 / len(sides)), 0.05, 0.2)
        margin = np.maximum(0.05 * sides, fraction * typical) + 1e-6 * sides
        if by_axis:
            margin = np.where(sides > 1e-9 * sides.max(), np.minimum(margin, sides / 2), margin)
        return cls(lower - margin, upper + margin)

    @property
    def measure(self) -> float:
        return float(self.sides.prod())

    def contains(self, points: Floats) -> Mask:
        return self.in_bounds(points)

    def meets(self, axes: list[Floats]) -> Mask:
        return np.ones([len(axis) - 1 for axis in axes], bool)

    def cell_count(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> float:
        if self.breaks:
            return self._outline().cell_count(context, size, frame)
        steps = self._steps(size, frame)
        if _keeps_right_angles(frame):
            return factorial(self.dim) * float(steps.prod(dtype=float))
        inside = self.measure * volume_factor(frame) / (CELL_VOLUMES[self.dim] * size**self.dim)
        return inside + factorial(self.dim) * float(steps.sum())  # a thin shape is all edge

    def triangulate(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> Triangulation:
        if self.breaks:
            return self._outline().triangulate(context, size, frame)
        if frame is None or _keeps_right_angles(frame):
            return self.divided(self._steps(size, frame))
        # Scaled and rounded, Gmsh's input is the same for any origin and units.
        scale = np.abs(frame * self.sides).max()
        edges, size = (frame * self.sides / scale).T.round(12), round(size / scale, 9)

        def make() -> Triangulation:
            points, cells = mesher.mesh_parallelotope(edges, size)
            shares = (points @ np.linalg.inv(edges)).round(9)  # which puts the faces on 0 and 1
            return Triangulation((1 - shares) * self.lower + shares * self.upper, cells).separated()

        return on_root(context.comm, make)

    @property
    def vertices(self) -> Floats:
        return grid_nodes(list(np.column_stack([self.lower, self.upper])))

    def divided(self, steps: Ints) -> Triangulation:
        """Equal boxes, each cut into simplices."""
        axes = [
            np.linspace(a, b, n + 1) for a, b, n in zip(self.lower, self.upper, steps, strict=True)
        ]
        return Triangulation.of_grid(axes)

    def _outline(self) -> Outline:
        """The same rectangle, for Gmsh to mesh along its faults and creases."""
        result = Outline(self.polygon)
        result.breaks = self.breaks
        return result

    def _steps(self, size: float, frame: Floats | None) -> Ints:
        sides = self.sides if frame is None else self.sides * np.linalg.norm(frame, axis=0)
        return np.maximum(np.ceil(sides / size - 1e-6), 1).astype(int)


def _keeps_right_angles(frame: Floats | None) -> bool:
    """To within 12 degrees, so that a grid's cells are still well shaped in the frame."""
    if frame is None:
        return True
    axes = frame / np.linalg.norm(frame, axis=0)
    return bool(np.abs(np.triu(axes.T @ axes, 1)).max() < 0.21)
