"""Which way vectors point: against true north or a grid, and as angles.

A fit's vectors lie along the axes of its system. Data that came against other axes are turned on
the way in, and the results are turned back on the way out.
"""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from fem_fit.export.naming import NORTH, Names
from fem_fit.io.systems import parts, transformer
from fem_fit.support.arrays import Floats

type Named = list[tuple[str, Floats]]


def rotations(points: Floats, crs: str, along: str) -> Floats:
    """What takes components `along` the axes of another system, or `NORTH`, to those of `crs`."""
    result = _axes(points[:, :2], crs).mT
    if along == NORTH:
        return result
    return result @ _axes(np.transpose(transformer(crs, along).transform(*points.T[:2])), along)


def turned(rotation: Floats, vectors: Floats, are_errors: bool = False) -> Floats:
    """A third component stays. Standard errors are taken to be independent of each other."""
    if are_errors:
        return np.sqrt(turned(rotation**2, vectors**2))
    return np.hstack([np.einsum("nij,nj->ni", rotation, vectors[:, :2]), vectors[:, 2:]])


@dataclass(frozen=True)
class AsGiven:
    """The way out: from the fit's components at some points to those that the data had."""

    names: Names
    back: Floats | None

    @classmethod
    def at(cls, names: Names, crs: str | None, points: Floats) -> Self:
        return cls(names, rotations(points, crs, names.along).mT if crs and names.given else None)

    def vectors(self, values: Floats) -> Floats:
        return values if self.back is None else turned(self.back, values)

    def arrays(self, named: Named) -> Named:
        """With each pair such as `u_x_std` and `v_y_std` turned, and named as the data were."""
        if self.back is None:
            return named
        own, arrays, found = self.names.components[:2], dict(named), {}
        pattern = re.compile(rf"(d?){re.escape(own[0])}((?!_above_)_.*|)")
        for before, after in (m.groups() for label in arrays if (m := pattern.fullmatch(label))):
            labels = [f"{before}{name}{after}" for name in own]
            if labels[1] in arrays:
                pair = turned(self.back, np.transpose([arrays[n] for n in labels]), after == "_std")
                for label, name, array in zip(labels, self.names.given, pair.T, strict=True):
                    found[label] = f"{before}{name}{after}", array
        return [found.get(label, (label, array)) for label, array in named]

    def fitted(self, values: Floats) -> Named:
        """The components along the axes, if `arrays` puts others in their place."""
        return [*zip(self.names.components, values.T[: len(self.names.given)], strict=False)]


def bearings(vectors: Floats, convention: str) -> Floats:
    """Degrees clockwise from north, from 0 up to 360."""
    east, north = vectors.T * (-1 if convention == "from" else 1)
    return np.degrees(np.arctan2(east, north)) % 360 % 360  # the first rounds -1e-20 up to 360


def bearing_errors(vectors: Floats, errors: Floats) -> Floats:
    """In degrees, to first order. An angle that is not known at all has 360 / sqrt(12)."""
    across = np.linalg.norm(vectors[:, ::-1] * errors, axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.minimum(np.degrees(across / np.sum(vectors**2, axis=1)), 360 / np.sqrt(12))


def turn(first: Floats, second: Floats) -> Floats:
    """`first` minus `second`, the shorter way round."""
    return (first - second + 180) % 360 - 180


def _axes(points: Floats, crs: str) -> Floats:
    """The east and north parts of each axis. Where a map shears, of the nearest square ones."""
    from pyproj.crs import GeographicCRS

    flat = parts(crs)[0]
    flat = flat.source_crs if flat.is_bound and flat.source_crs else flat
    if not (flat.is_projected or (flat.is_geographic and flat.is_derived)):
        return np.broadcast_to(np.eye(2), (len(points), 2, 2))
    change = transformer(flat.to_wkt(), GeographicCRS(datum=flat.datum).to_wkt()).transform
    step = 1 / flat.axis_info[0].unit_conversion_factor  # a metre
    if flat.is_geographic:
        step, points = 1e-5, np.minimum(points, [np.inf, 89.999])
    with np.errstate(invalid="ignore"):  # for points that are off the map
        (lon, lat), *ends = (np.radians(change(*(points + s).T)) for s in (0, *step * np.eye(2)))
        # Each step's end as seen from above its start, which holds at a pole too.
        x, y = np.stack(ends, axis=1)
        a, b = np.cos(y) * np.sin(x - lon)
        c, d = np.sin(y - lat) + 2 * np.sin(lat) * np.cos(y) * np.sin((x - lon) / 2) ** 2
        sign = np.sign(a * d - b * c)  # some systems count southwards and westwards
        cos, sin = a + sign * d, c - sign * b
        axes = np.array([[cos, -sign * sin], [sin, sign * cos]]) / np.hypot(cos, sin)
    return axes.transpose(2, 0, 1)
