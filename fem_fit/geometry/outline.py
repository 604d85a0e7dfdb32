"""Plane regions inside polygons."""

from copy import copy
from typing import Self

import numpy as np
import shapely

from fem_fit.errors import InputError
from fem_fit.geometry import mesher
from fem_fit.geometry.buffer import bridged, covering
from fem_fit.geometry.domain import Domain, MeshingContext
from fem_fit.geometry.frame import volume_factor
from fem_fit.geometry.simplify import repaired, simplified, without_needles
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import on_root

MAX_VERTICES = 2_000_000
# As shares of the extent: what is thinner than NEEDLE is left out of the mesh, whose edge is
# within the first of TOLERANCES that leaves no more than ENOUGH vertices.
NEEDLE, TOLERANCES, ENOUGH = 2e-5, (1e-3, 2e-3, 4e-3), 1500


class Outline(Domain):
    """A polygon or several, with holes. What is inside is judged by the user's own outline;
    only the mesh is simplified, and points just off it take the nearest cell.
    """

    def __init__(self, geometry: shapely.Geometry, repair: bool = True) -> None:
        if shapely.get_num_coordinates(geometry) > MAX_VERTICES:
            raise InputError(f"The outline has over {MAX_VERTICES:,} vertices. Simplify it first.")
        if not np.isfinite(shapely.get_coordinates(geometry)).all():
            raise InputError("The outline has coordinates that are not finite. Remove them.")
        self.polygon = repaired(geometry) if repair else geometry
        if not self.polygon.area > 0:
            raise InputError("The outline encloses no area. Give polygons, or lines that close.")
        self.lower, self.upper = np.reshape(self.polygon.bounds, (2, 2))
        shapely.prepare(self.polygon)
        self.drawn = self.polygon
        self.support, self.is_covered = self.polygon, False  # what is meshed, and whether all of it

    def for_totals(self, regions: np.ndarray) -> Self:
        """With a mesh that leaves none of it out, and that joins the parts of each region."""
        result = copy(self)
        result.support, result.is_covered = bridged(self.polygon, regions), True
        shapely.prepare(result.support)
        return result

    def __repr__(self) -> str:
        parts = shapely.get_parts(self.polygon)
        holes = shapely.get_num_interior_rings(parts).sum()
        return f"<Outline: {len(parts)} pieces, {holes} holes, area {self.measure:.6g}>"

    @property
    def measure(self) -> float:
        return float(self.polygon.area)

    @property
    def vertices(self) -> Floats:
        return shapely.get_coordinates(self.polygon)

    def contains(self, points: Floats) -> Mask:
        near = np.flatnonzero(self.in_bounds(points))
        inside = np.zeros(len(points), bool)
        inside[near] = shapely.intersects_xy(self.polygon, points[near])
        # Rounding puts half of the points that are meant to be on an edge just outside it.
        near = near[~inside[near]]
        for nudge in self.slack * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]):
            inside[near] |= shapely.intersects_xy(self.polygon, points[near] + nudge)
        if len(near := near[~inside[near]]) < 10_000:  # sharp corners
            inside[near] = shapely.dwithin(self.polygon, shapely.points(points[near]), self.slack)
        return inside

    def meets(self, axes: list[Floats]) -> Mask:
        (x0, y0), (x1, y1) = (
            np.meshgrid(*(a[s] for a in axes), indexing="ij") for s in np.s_[:-1, 1:]
        )
        inset = 10 * self.slack  # a cell that only touches the outline is not kept
        return shapely.intersects(
            self.support, shapely.box(x0 + inset, y0 + inset, x1 - inset, y1 - inset)
        )

    def shores(self) -> list[Floats]:
        return [
            shapely.get_coordinates(r) for r in shapely.get_rings(shapely.get_parts(self.polygon))
        ]

    def cell_count(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> float:
        crowding = context.grading.in_frame(frame).crowding
        return self.measure * volume_factor(frame) * crowding / (0.433 * size**2)

    def triangulate(
        self, context: MeshingContext, size: float, frame: Floats | None = None
    ) -> Triangulation:
        grading, (lower, upper) = context.grading.in_frame(frame), self.span(frame)
        extent, turn = float((upper - lower).max()), np.eye(2) if frame is None else frame.T

        def unit(points: Floats) -> Floats:
            return (points @ turn - lower) / extent

        def make() -> Triangulation:
            # In the unit square and rounded, Gmsh's input is the same for any origin and units.
            if self.breaks:
                polygons, lines = self.breaks.polygons(lambda points: unit(points).round(12))
            else:
                polygons, lines = (
                    self.rings(shapely.transform(self.support, unit), size / extent),
                    [],
                )
            sizes, step = (
                (size / extent * grading.factors).round(6),
                round(grading.step / extent, 10),
            )
            points, cells = mesher.mesh_polygons(polygons, lines, sizes, step)
            mesh = Triangulation((lower + extent * points) @ np.linalg.inv(turn), cells)
            return self.breaks.cut(mesh) if self.breaks else mesh.separated()

        return on_root(context.comm, make)

    def rings(self, unit: shapely.Geometry, size: float) -> list[list[Floats]]:
        """Of the polygons to mesh, given its `support` and the cells' `size` in the unit square."""
        return (_around if self.is_covered else _along)(unit, size)


def _along(area: shapely.Geometry, size: float) -> list[list[Floats]]:
    """The rings of polygons that are close to `area`, and fit to mesh."""
    clean = without_needles(area, NEEDLE)
    if clean.is_empty:
        raise InputError("The outline is too thin to mesh. Check its coordinates and units.")
    for tolerance in TOLERANCES:
        polygons = simplified(clean, min(tolerance, size / 4))
        if sum(len(ring) for rings in polygons for ring in rings) <= ENOUGH:
            break
    return [[ring.round(10) for ring in rings] for rings in polygons]


def _around(area: shapely.Geometry, size: float) -> list[list[Floats]]:
    """The same for polygons that hold all of `area`: itself, if it is plain enough."""
    plain = shapely.simplify(area, 1e-13)
    if (
        shapely.get_num_coordinates(plain) <= ENOUGH / 3
        and shapely.minimum_clearance(plain) > 10 * NEEDLE
        and shapely.is_simple(plain.boundary)
    ):
        return [[ring.round(14) for ring in rings] for rings in simplified(plain, 0.0)]
    margin = min(TOLERANCES[0], size / 4)
    clean = without_needles(covering(area, margin), margin / 50)
    return [[ring.round(10) for ring in rings] for rings in simplified(clean, margin / 2)]
