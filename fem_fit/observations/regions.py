"""Regions as users give them, and as they can be integrated over."""

import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import shapely

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Chart, Domain, Meshed
from fem_fit.support.arrays import Floats, Ints, Mask

NAMED = 8  # regions or rows in one message


def listed(noun: str, labels: np.ndarray) -> str:
    """The first few, for a sentence: `rows 1, 2 and 3 more`."""
    more = f" and {len(labels) - NAMED} more" if len(labels) > NAMED else ""
    return f"{noun}{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:NAMED]))}{more}"


@dataclass(frozen=True)
class Regions:
    """`shapes` holds polygons, or the tags of a mesh's cells. `labels` name them in messages."""

    shapes: np.ndarray
    labels: np.ndarray

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, which: Ints | Mask) -> Self:
        return type(self)(self.shapes[which], self.labels[which])

    @property
    def are_tags(self) -> bool:
        return bool(len(self)) and isinstance(self.shapes[0], str | int | np.integer)

    @classmethod
    def of(cls, regions: Any, *beside: Any) -> Self:
        """The labels are the index of a pandas object among the arguments, or else positions."""
        source = getattr(regions, "geometry", regions)
        items = [source] if np.isscalar(source) or not hasattr(source, "__iter__") else list(source)
        shapes = np.empty(len(items), object)
        shapes[:] = [
            shapely.box(*item.lower, *item.upper)
            if isinstance(item, Box) and item.dim == 2
            else item
            for item in items
        ]
        indexes = [
            x.index for x in (*beside, regions) if hasattr(x, "iloc") and len(x) == len(items)
        ]
        labels = np.array(indexes[0].tolist() if indexes else range(len(items)), object).astype(str)
        result = cls(shapes, labels if labels.ndim == 1 else np.array([*map(" ".join, labels)]))
        if all(isinstance(item, str | int | np.integer) for item in items) and items:
            return replace(result, labels=np.array(items, str))
        usable = shapely.is_valid_input(shapes)
        usable[usable] = np.isin(
            shapely.get_dimensions(shapes[usable]), (-1, 2)
        ) | shapely.is_empty(shapes[usable])
        if not usable.all():
            raise InputError(
                f"regions must be polygons, or all be tags of a mesh's cells, unlike "
                f"{result.named(~usable)}: {shapes[~usable][0]!r:.60}. Leave those out."
            )
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise InputError("The regions have coordinates that are not finite. Remove them.")
        return result

    def digest(self) -> int:
        """A number that differs if the shapes do."""
        words = (
            map(str.encode, map(str, self.shapes)) if self.are_tags else shapely.to_wkb(self.shapes)
        )
        return zlib.crc32(b"|".join(words))

    def named(self, which: Ints | Mask) -> str:
        """Some of them, for a sentence."""
        return listed("region", self.labels[which])

    def in_plane(self, chart: Chart) -> Self:
        """As valid polygons on the map, empty where there is no shape."""
        return self if self.are_tags else replace(self, shapes=chart.shapes(self.shapes)).repaired()

    def repaired(self) -> Self:
        return replace(self, shapes=_areas(self.shapes))

    def within(self, domain: Domain) -> Self:
        """Polygons of the plane cut to `domain`. Tags become polygons in 2D, and numbers in 3D."""
        if domain.tdim < domain.dim:
            raise InputError("A surface in space has no regions. Give Values at their centres.")
        if self.are_tags:
            if not isinstance(domain, Meshed):
                raise InputError("Tags name cells of a mesh. Give a tagged mesh as the domain.")
            tags = np.array([domain.tag(name, domain.dim) for name in self.shapes])
            if domain.dim == 3:
                return replace(self, shapes=tags)
            return replace(self, shapes=np.array([domain.area_of(tag) for tag in tags], object))
        if domain.dim != 2:
            raise InputError("Polygons are plane. In 3D, give the tags of a mesh's cells.")
        shapes, area = self.shapes.copy(), domain.polygon
        shapely.prepare(area)
        cut = ~shapely.covers(area, shapes)
        shapes[cut] = _areas(shapely.intersection(shapes[cut], area))
        return replace(self, shapes=shapes)

    def sizes_and_points(self, domain: Domain) -> tuple[Floats, Floats]:
        """After `within`: the measure of each, and a point inside; its centroid if that is."""
        if self.shapes.dtype != object:
            assert isinstance(domain, Meshed)
            mesh, members = domain.mesh, domain.members(self.shapes).T
            volumes = np.where(members, np.abs(mesh.signed_volumes), 0.0)
            return volumes.sum(axis=1), volumes @ mesh.centroids / volumes.sum(axis=1)[:, None]
        sizes, points = shapely.area(self.shapes), np.full((len(self), 2), np.nan)
        shapes = self.shapes[sizes > 0]
        centres = shapely.centroid(shapes)
        centres = np.where(
            shapely.covers(shapes, centres), centres, shapely.point_on_surface(shapes)
        )
        points[sizes > 0] = shapely.get_coordinates(centres)
        return sizes, points


def _areas(shapes: np.ndarray) -> np.ndarray:
    """Valid polygons or multipolygons, without the lines and points that came with them."""
    shapes = shapely.force_2d(np.where(shapely.is_missing(shapes), shapely.Polygon(), shapes))
    bad = ~shapely.is_valid(shapes)
    shapes[bad] = shapely.make_valid(shapes[bad], method="structure", keep_collapsed=False)
    for i in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), (3, 6))):
        parts = shapely.get_parts(shapely.get_parts(shapes[i]))
        parts = parts[shapely.get_dimensions(parts) == 2]
        shapes[i] = shapely.union_all(parts) if len(parts) else shapely.Polygon()
    return shapes
