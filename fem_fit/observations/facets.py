"""The facets on the boundary of a mesh, and which of them a condition applies to."""

from dataclasses import dataclass, replace
from typing import Self

import basix
import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Domain, Meshed, Triangulation
from fem_fit.geometry.breaks import Breaks
from fem_fit.observations.boundary import Where
from fem_fit.support.arrays import Floats, Ints, Mask

GENTLE = np.cos(np.radians(30))  # a smaller turn is taken for a curve, not a corner


@dataclass(frozen=True)
class BoundaryFacets:
    """Every rank holds them all."""

    corners: Floats  # (facet, corner, axis)
    normals: Floats  # outward
    curved: Mask  # whether the facet is a chord of a curve

    @classmethod
    def of(cls, mesh: Triangulation, breaks: Breaks | None = None) -> Self:
        facets, normals = mesh.outer_facets()
        if breaks:  # the sides of a fault are no part of the boundary
            outer = ~breaks.on_faults(mesh.points[facets])
            facets, normals = facets[outer], normals[outer]
        # Against the mean normal at each corner, a facet leans by half the turn there.
        sums = np.zeros_like(mesh.points)
        np.add.at(sums, facets, normals[:, None])
        half = np.einsum("fca,fa->fc", sums[facets], normals)
        turns = 2 * half**2 / np.maximum(np.sum(sums[facets] ** 2, axis=2), 1e-30) - 1
        return cls(
            mesh.points[facets], normals, np.any((turns > GENTLE) & (turns < 1 - 1e-10), axis=1)
        )

    def __len__(self) -> int:
        return len(self.normals)

    def __getitem__(self, which: Mask) -> Self:
        return replace(self, **{name: array[which] for name, array in vars(self).items()})

    @property
    def sizes(self) -> Floats:
        """The length or area of each facet."""
        spans = self.corners[:, 1:] - self.corners[:, :1]
        return np.sqrt(np.linalg.det(spans @ spans.mT)) / spans.shape[1]

    def gauss_points(self, degree: int) -> tuple[Floats, Ints, Floats]:
        """Points, the facet of each, and their shares of it."""
        dim = self.normals.shape[1]
        kind = basix.CellType.interval if dim == 2 else basix.CellType.triangle
        nodes, weights = basix.make_quadrature(kind, degree)
        points = self.corners[:, :1] + nodes @ (self.corners[:, 1:] - self.corners[:, :1])
        facets = np.arange(len(self)).repeat(len(weights))
        return points.reshape(-1, dim), facets, np.tile(weights / weights.sum(), len(self))

    def select(self, where: Where, domain: Domain) -> Mask:
        """By tags, or where a predicate holds at a facet's middle or at all its corners."""
        middles = self.corners.mean(axis=1)
        if where is None:
            return np.ones(len(self), bool)
        if not callable(where):
            if not isinstance(domain, Meshed):
                raise InputError(
                    f"where={where!r} names facets of a mesh. Give a tagged mesh as the domain, "
                    "or a function such as lambda points: points[:, 0] < 1e-9."
                )
            tags = [domain.tag(name, domain.dim - 1) for name in np.array(where, object).ravel()]
            chosen = np.any([domain.on_facets(middles, tag) for tag in tags], axis=0)
        else:
            points = np.concatenate([middles[:, None], self.corners], axis=1)
            answers = np.asarray(where(domain.edge_in_user_terms(points.reshape(-1, domain.dim))))
            if answers.shape != (points[..., 0].size,) or answers.dtype != bool:
                raise InputError("where must return True or False for each of its (N, d) points.")
            answers = answers.reshape(len(self), -1)
            chosen = answers[:, 0] | answers[:, 1:].all(axis=1)
        if not chosen.any():
            raise InputError("where picks no part of the edge. Widen it, as with np.isclose.")
        return chosen
