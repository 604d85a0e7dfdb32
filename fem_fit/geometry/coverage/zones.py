"""A layer of polygons, each with a number or a category."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from fem_fit.geometry.antimeridian import unwrapped
from fem_fit.geometry.coverage.base import Coverage, check_codes
from fem_fit.support import records
from fem_fit.support.arrays import Floats, Ints, chunks
from fem_fit.support.records import Tree, checked


class Zones(Coverage):
    """Valid `shapes` in the user's coordinates. Where they overlap the last counts, as it does
    on a map. With `middle`, they are in degrees, within half a turn of that longitude.
    """

    kind = "polygons"
    saved_keys = ("name", "levels", "values", "is_mask", "middle")

    def __init__(
        self,
        name: str,
        levels: Sequence[str] | None,
        shapes: np.ndarray,
        values: Floats,
        is_mask: bool,
        middle: float | None,
    ) -> None:
        super().__init__(name, levels)
        self.shapes, self.values, self.middle = shapes, values, middle
        self.is_mask = is_mask  # whether it is 0 between the shapes, and not unknown

    def __call__(self, points: Floats) -> Floats:
        flat, last = unwrapped(points[:, :2], self.middle), np.full(len(points), -1)
        shapely.prepare(self.shapes)
        for part in chunks(len(flat), 4):
            point, shape = self._tree.query(shapely.points(flat[part]))
            inside = shapely.intersects_xy(self.shapes[shape], flat[part][point])
            np.maximum.at(last[part], point[inside], shape[inside])
        return np.append(self.values, 0 if self.is_mask else np.nan)[last]

    in_steps = __call__

    def steps(self, straight: bool) -> tuple[Floats, Floats]:
        """Triangles that do not overlap, as `triangles_of` has them, and the known value on each.

        Long edges are cut, unless the user's lines stay `straight`.
        """
        shapes = self.shapes.copy()
        below, above = self._tree.query(shapes, "intersects")
        below, above = below[below < above], above[below < above]
        hidden = ~shapely.touches(shapes[below], shapes[above])
        for i in np.unique(below[hidden]):
            shapes[i] = shapes[i] - shapely.union_all(self.shapes[above[hidden & (below == i)]])
        if self.middle is not None and self._sides[0] > 360:  # a global layer overlaps itself
            turn = shapely.box(self.middle - 180, -90, self.middle + 180, 90)
            shapes = shapely.intersection(shapes, turn)
        if not straight:
            shapes = shapely.segmentize(shapes, self._sides.max() / 200)
        corners, owners = triangles_of(shapes)
        known = ~np.isnan(self.values[owners])
        return corners[known], self.values[owners][known]

    @property
    def spacing(self) -> Floats | None:
        """An edge is sharp at any scale. This draws it well on a page."""
        return np.full(2, self._sides.max() / 500)

    def to_tree(self) -> Tree:
        return super().to_tree() | {"shapes": records.store_shapes(self.shapes)}

    @classmethod
    def from_tree(cls, tree: Tree) -> Self:
        shapes, middle = records.restore_shapes(tree["shapes"]), tree["middle"]
        values = checked(tree["values"], np.float64, len(shapes))
        check_codes(values, tree["levels"])
        middle = None if middle is None else float(middle)
        return cls(tree["name"], tree["levels"], shapes, values, bool(tree["is_mask"]), middle)

    @property
    def _sides(self) -> Floats:
        return np.ptp(np.reshape(shapely.total_bounds(self.shapes), (2, 2)), axis=0)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)


def triangles_of(shapes: np.ndarray) -> tuple[Floats, Ints]:
    """As closed rings (n, 4, 2), which pass for quadrilaterals; and the shape that each is of."""
    parts, owners = shapely.get_parts(
        shapely.constrained_delaunay_triangles(shapes), return_index=True
    )
    return shapely.get_coordinates(parts).reshape(-1, 4, 2), owners
