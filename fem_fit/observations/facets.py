"""The facets on the boundary of a mesh, and which of them a condition applies to."""

from dataclasses import dataclass, replace
from typing import Self

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_fit.errors import InputError
from fem_fit.geometry import Domain, Meshed, Triangulation
from fem_fit.geometry.breaks import Breaks
from fem_fit.observations.boundary import Where
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows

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
        """By names, or where a predicate holds at a facet's middle or at all its corners."""
        middles = self.corners.mean(axis=1)
        if where is None:
            return np.ones(len(self), bool)
        if not callable(where):
            chosen = np.any(
                [self._named(n, domain) for n in np.array(where, object).ravel()], axis=0
            )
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

    def _named(self, name: int | str, domain: Domain) -> Mask:
        """A mesh's own names come before the words that any domain has."""
        words = [
            "all",
            "holes",
            *(axis + end for axis in "xyz"[: domain.dim] for end in ("min", "max")),
        ]
        if isinstance(domain, Meshed) and (
            name not in words or (domain.dim - 1, name) in domain.marks.names
        ):
            return domain.on_facets(self.corners.mean(axis=1), domain.tag(name, domain.dim - 1))
        if name not in words:
            raise InputError(
                f"where={name!r} names facets of a mesh. Give a tagged mesh as the domain, one of "
                f"{', '.join(words)}, or a function such as lambda points: points[:, 0] < 1e-9."
            )
        if name in words[2:]:
            axis, end = divmod(words.index(name) - 2, 2)
            gaps = np.abs(self.corners[:, :, axis] - (domain.lower, domain.upper)[end][axis])
            return gaps.max(axis=1) < 1e-6 * domain.sides[axis]
        return self._holes() if name == "holes" else np.ones(len(self), bool)

    def _holes(self) -> Mask:
        """The closed parts of the edge that hold a negative volume, as their normals point in."""
        count, corners, dim = self.corners.shape
        points = distinct_rows(self.corners.reshape(-1, dim))[1]
        touching = sparse.csr_array(
            (np.ones(len(points)), (np.arange(count).repeat(corners), points))
        )
        parts = connected_components(touching @ touching.T, directed=False)[1]
        heights = np.sum((self.corners[:, 0] - self.corners[0, 0]) * self.normals, axis=1)
        return np.bincount(parts, heights * self.sizes)[parts] < 0
