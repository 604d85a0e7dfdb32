"""Boundary conditions as observations at the Gauss points of one basis's boundary facets.

Where the elements follow a straight boundary, they can meet a condition: it is then `strong`, and
the field takes its least-squares projection. Along a curve that would lock the field, so there the
condition is `weak`, and held by a penalty.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Box
from fem_fit.geometry.meshed import points_on
from fem_fit.observations.boundary import Condition, NoFlow, NoSlip
from fem_fit.observations.dataset import Dataset
from fem_fit.observations.facets import BoundaryFacets
from fem_fit.observations.point_block import PointBlock
from fem_fit.observations.repeats import TOLERANCE
from fem_fit.priors import Energy
from fem_fit.priors.coefficients import Given, values_at
from fem_fit.spaces import Basis, Layout
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.arrays import Floats, Ints, Mask
from fem_fit.support.parallel import share, together

# Penalty weights, as multiples of the energy's own stiffness within one cell. Among strong
# conditions they only say which gives way where two disagree, as at a corner.
RIGID, FIRM, SOFT = 1e5, 1e3, 1.0
CURVED = (0.1, 30.0)  # for values and slopes; they give a round plate under a load its true sag
_NAMES = ("value", "normal_derivative")


class BoundaryBlocks:
    """Each block has this rank's share of the points. Its rows are their facets, and its weights
    their penalty weights. Collective.

    An energy of order 1 cannot hold a normal derivative. There it is a flux, whose block has the
    weights of a quadrature rule.
    """

    def __init__(
        self,
        conditions: Sequence[Condition],
        dataset: Dataset,
        energy: Energy,
        bounds: Floats,
        basis: Basis,
        layout: Layout,
    ) -> None:
        self._conditions, self._offset, self._bounds = conditions, dataset.offset[:, None], bounds
        self._link = dataset.link
        self._basis, self._layout, self._membrane = basis, layout, energy.order == 1
        self._facets = facets = BoundaryFacets.of(basis.boundary_mesh(dataset), basis.domain.breaks)
        meshed = isinstance(basis, SimplexBasis)
        # A grid cuts across an outline, so none of its cells follows the boundary.
        self._curved = facets.curved if meshed else np.zeros(len(facets), bool)
        self._follows = meshed or isinstance(basis.domain, Box)
        self._degree = 2 * basis.degree * (1 if meshed else basis.domain.dim - 1) + 2
        self._has_value = np.zeros(len(facets), bool)
        self.strong, self.weak, self.fluxes = (list[PointBlock]() for _ in range(3))
        exact = [block.joined(basis.comm) for block in dataset.points if block.exact]
        with together(basis.comm):
            parts = [facets.select(c.where, basis.domain) for c in conditions]
            # A free part is taken out of the walls that follow it, as it is under a law.
            free = np.zeros(len(facets), bool)
            for condition, part in zip(conditions, parts, strict=True):
                part &= ~(free & isinstance(condition, NoSlip))
                free |= part & (condition.value is None)
            for derivative in (0, 1):
                self._hold(derivative, parts, exact)
            for condition, part in zip(conditions, parts, strict=True):
                if isinstance(condition, NoFlow):
                    self._wall(part)
            rest = ~np.any([np.zeros(len(facets), bool), *parts], axis=0)
            if energy.needs_boundary and rest.any():
                self._add(1, 0.0, rest)
        for blocks in (self.strong, self.weak, self.fluxes):
            blocks[:] = [block[share(basis.comm, len(block))] for block in blocks if len(block)]

    def _hold(self, derivative: int, parts: list[Mask], exact: list[PointBlock]) -> None:
        """Of conditions that overlap and agree, the first counts."""
        earlier: list[tuple[int, Given, Mask]] = []
        taken, name = np.zeros(len(self._facets), bool), _NAMES[derivative]
        for number, (condition, part) in enumerate(zip(self._conditions, parts, strict=True)):
            given = getattr(condition, name, None)
            if given is None:
                continue
            for other, theirs, their_part in earlier:
                points = self._facets[part & their_part].corners.mean(axis=1)
                if len(points):
                    ours, others = (self._values(g, points, derivative) for g in (given, theirs))
                    self._agree(
                        ours, others, points, f"Boundary {number} and Boundary {other}", name
                    )
            for block in exact:
                self._check_exact(block, given, part, derivative, number)
            self._has_value |= part & (not derivative)
            if (part & ~taken).any():
                self._add(derivative, given, part & ~taken)
            earlier.append((number, given, part))
            taken |= part

    def _add(self, derivative: int, given: Given, part: Mask) -> None:
        facets, curved = self._facets[part], self._curved[part]
        points, which, shares = facets.gauss_points(self._degree)
        normals = facets.normals[which] if derivative else None
        if derivative and self._membrane:
            flux = self._block(1, given, points, normals, shares * facets.sizes[which], which)
            self.fluxes += [flux] * bool(flux.data.any())
            return
        # Held along two chords of a curve, a smooth field would be flat where they meet
        # (Babuska's paradox). So only the ends of the chords are held strongly.
        weak = (curved | (not self._follows))[which]
        weights = np.where(self._has_value[part][which], RIGID, FIRM)
        weights[weak] = CURVED[derivative]
        block = self._block(derivative, given, points, normals, weights * shares, which)
        self.strong.append(block[~weak])
        self.weak.append(block[weak])
        if curved.any() and not derivative:
            ends = np.unique(facets.corners[curved].reshape(-1, points.shape[1]), axis=0)
            rigid = np.full(len(ends), RIGID)
            self.strong.append(self._block(0, given, ends, None, rigid, np.arange(len(ends))))

    def _block(
        self,
        derivative: int,
        given: Given,
        points: Floats,
        normals: Floats | None,
        weights: Floats,
        facets: Ints,
    ) -> PointBlock:
        data, chart = self._values(given, points, derivative), self._basis.domain.chart
        if not derivative:
            if np.any((data < self._bounds[0]) | (data > self._bounds[1])):
                raise InputError("A boundary value is outside the bounds. Change one of them.")
            data = data - self._offset
        frames = chart.frames(chart.to_user(points), derivative)
        if normals is not None and frames is not None:  # the same normal, in east and north
            normals = np.einsum("nka,na->nk", frames, normals)
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        block = PointBlock(points, data, weights[:, None, None], normals, facets, derivative, False)
        return replace(block, frames=frames)

    def _wall(self, part: Mask) -> None:
        domain, facets = self._basis.domain, self._facets[part]
        if isinstance(domain, Box):
            points, which, shares = facets.gauss_points(self._degree)
            weights = FIRM * shares
        else:  # only at its middle does a chord run along the coast
            points, which, shares = facets.gauss_points(1 if facets.curved.any() else 3)
            reach = (self._basis.cell_size / 2) ** (domain.dim - 1)
            weights = SOFT * shares * np.minimum(facets.sizes[which] / reach, 2)
        zeros, normals = np.zeros((len(points), 1, 1)), facets.normals[which]
        self.weak.append(
            PointBlock(points, zeros, weights[:, None, None], normals, which, 0, False)
        )

    def _values(self, given: Given, points: Floats, derivative: int) -> Floats:
        shape, name = self._layout.shape, f"The boundary's {_NAMES[derivative]}"
        values = values_at(given, self._basis.domain.chart.to_user(points), name, [*{shape, ()}])
        if not np.isfinite(values).all():
            raise InputError(f"{name} is not finite everywhere. Define it on all of its part.")
        if self._link and not derivative:
            with np.errstate(invalid="ignore"):
                values = np.where(values < 0, np.nan, self._link(values))
            if not np.isfinite(values).all():
                raise InputError(
                    f"{name} has no {self._link.name}, and so the fit cannot reach it. Give one "
                    "within the range that the data can have, such as a small one in place of 0."
                )
        values = values.reshape(len(points), -1, 1)
        return np.broadcast_to(values, (len(points), self._layout.components, 1))

    def _check_exact(
        self, block: PointBlock, given: Given, part: Mask, derivative: int, number: int
    ) -> None:
        """Exact data on the boundary would override the condition without a word."""
        if block.derivative != derivative or (block.directions is not None and not derivative):
            return
        facets = self._facets[part]
        which, on = points_on(facets.corners, block.points, 10 * self._basis.domain.slack)
        alone = np.bincount(which)[which] == 1 if derivative else slice(None)  # not at corners
        some, normals = block[which[alone]], facets.normals[on[alone]]
        found = some.data + self._offset * (1 - derivative)
        if derivative and some.directions is None:
            found = found @ normals[:, :, None]
        elif some.directions is not None:
            cosines = np.sum(some.directions * normals, axis=1)
            along = np.abs(cosines) > 1 - 1e-12
            some, found = some[along], found[along] * cosines[along, None, None]
        if len(some) and (some.frames is None or not derivative):
            wanted = self._values(given, some.points, derivative)
            self._agree(
                found, wanted, some.points, f"Exact data and Boundary {number}", _NAMES[derivative]
            )

    def _agree(self, first: Floats, second: Floats, points: Floats, who: str, name: str) -> None:
        gaps = np.abs(first - second).max(axis=(1, 2))
        if gaps.max() > TOLERANCE * max(np.abs(first).max(), np.abs(second).max()) + 1e-13:
            at = self._basis.domain.chart.to_user(points[[gaps.argmax()]])[0].tolist()
            raise InputError(
                f"{who} conflict: their {name} differs by {gaps.max():.3g} at {at}. "
                "Make them agree, or narrow `where`."
            )
