"""The edge of a mesh under a law: which parts are held, loaded or open."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Meshed, Outline
from fem_fit.geometry.edge import Edge
from fem_fit.observations import Condition, Traction
from fem_fit.observations.facets import BoundaryFacets
from fem_fit.priors.coefficients import values_at
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, Mask

OPEN = -1


class Walls:
    """Every rank holds all the `facets`, and the number of the condition on each."""

    def __init__(
        self, basis: SimplexBasis, conditions: Sequence[Condition], parts: Ints | None = None
    ) -> None:
        """Where conditions overlap, the first counts. A loaded fit has its `parts` already."""
        self._basis, self._conditions = basis, conditions
        self.facets = BoundaryFacets.of(basis.triangulation)
        self.parts = np.full(len(self.facets), OPEN) if parts is None else parts
        for number, each in list(enumerate(conditions))[::-1] if parts is None else ():
            self.parts[self.facets.select(each.where, basis.domain)] = (
                OPEN if each.value is None else number
            )
        kinds = [isinstance(each, Traction) for each in conditions]
        self.is_open, self.is_loaded = self.parts == OPEN, np.array([*kinds, False])[self.parts]
        self.is_wall = ~(self.is_open | self.is_loaded)

    def smooth(self, facets: Ints, points: Floats) -> tuple[Floats, Floats, Floats]:
        """For points on these facets: those of the true edge, its normals, and their anchors."""
        within = points + 1e-7 * (self.facets.corners[facets].mean(axis=1) - points)
        true, normals = self._true.at(*self._true.nearest(within))
        anchors = self._own.anchors(*self._own.nearest(within))
        return true + (points - within), normals, anchors

    def nearest(self, points: Floats, among: Mask) -> tuple[Floats, Floats, Floats]:
        """The same for the nearest places on some facets."""
        facets, shares = self._own.nearest(points, among)
        return self.smooth(facets, np.einsum("nc,nca->na", shares, self.facets.corners[facets]))

    def values(self, facets: Ints, points: Floats, shape: tuple[int, ...]) -> Floats:
        """What the conditions on these facets give at the points, and 0 on the open edge."""
        chart, result = self._basis.domain.chart, np.zeros((len(points), int(np.prod(shape))))
        for number, condition in enumerate(self._conditions):
            if not (own := self.parts[facets] == number).any():
                continue
            at, name = chart.to_user(points[own]), f"The value of {type(condition).__name__}"
            values = values_at(condition.value, at, name, [*{shape, ()}]).reshape(len(at), -1)
            if not np.isfinite(values).all():
                raise InputError(f"{name} is not finite everywhere. Define it on all of its part.")
            result[own] = values
            if (frames := chart.frames(at, 0)) is not None:
                result[own] = np.linalg.solve(frames, result[own, :, None])[:, :, 0]
        return result

    @cached_property
    def _own(self) -> Edge:
        domain = self._basis.domain

        def snap(points: Floats) -> Floats:
            return domain.chart.to_plane(domain.edge_in_user_terms(points))

        return Edge(self._basis.triangulation, snap if isinstance(domain, Outline) else None)

    @property
    def _true(self) -> Edge:
        """Only the user's own points lie on it, and not those of a subdivision."""
        domain = self._basis.domain
        return domain.edge if isinstance(domain, Meshed) else self._own
