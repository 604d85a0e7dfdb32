"""The conditions on the edge of one basis, as samples.

They are held by penalties on Gauss points, which need no independent set of equations and so
serve every space. Where the elements can follow the edge, the penalty is so stiff that it gives
the least-squares projection of the condition. Elsewhere a stiff one would lock the field.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.errors import InputError
from fem_fit.geometry import Box
from fem_fit.geometry.meshed import points_on
from fem_fit.observations.boundary import Boundary, NoFlow
from fem_fit.observations.exact import TOLERANCE
from fem_fit.observations.facets import Rim
from fem_fit.observations.sample import Sample
from fem_fit.parallel import share, together
from fem_fit.priors.coefficients import Given, values_at
from fem_fit.spaces import Basis
from fem_fit.spaces.simplex import SimplexBasis

if TYPE_CHECKING:
    from fem_fit.observations.dataset import Dataset

# How many times stiffer than the energy is within one cell.
RIGID, FIRM, SOFT = 1e5, 1e3, 1.0
# For values and for slopes along a curve, by the sag of a round plate under a load.
BENT = (0.1, 30.0)
_NAMES = ("value", "normal_derivative")


class Edge:
    """`samples` has this rank's share of the points, with each one's facet as its row, and its
    penalty's firmness as its weight.

    An energy of order 1 cannot hold a normal derivative; there it is a flux, in `fluxes`, whose
    weights are those of a rule for the integral.
    """

    def __init__(self, dataset: "Dataset", basis: Basis) -> None:
        self._dataset, self._basis = dataset, basis
        self._rim, self._meshed = (
            Rim.of(basis.boundary_mesh(dataset)),
            isinstance(basis, SimplexBasis),
        )
        self._follows = self._meshed or isinstance(basis.domain, Box)
        self._degree = 2 * basis.degree * (1 if self._meshed else basis.domain.dim - 1) + 2
        self.samples: list[Sample] = []
        self._pinned = np.zeros(len(self._rim), bool)  # the facets whose values are held
        self.fluxes: list[Sample] = []
        exact = [s.joined(basis.comm) for s in dataset.samples if s.exact]
        with together(basis.comm):
            parts = [self._rim.select(c.where, basis.domain) for c in dataset.conditions]
            for derivative in (0, 1):
                self._hold(derivative, parts, exact)
            for condition, part in zip(dataset.conditions, parts, strict=True):
                if isinstance(condition, NoFlow):
                    self._wall(part)
            rest = ~np.any([np.zeros(len(self._rim), bool), *parts], axis=0)
            if dataset.needs_edge and rest.any():
                self._add(1, 0.0, rest)
        self.samples, self.fluxes = (
            [sample[share(basis.comm, len(sample))] for sample in samples]
            for samples in (self.samples, self.fluxes)
        )

    def _hold(self, derivative: int, parts: list[Mask], exact: list[Sample]) -> None:
        """Of conditions that overlap and agree, the first counts."""
        earlier: list[tuple[int, Given, Mask]] = []
        taken, name = np.zeros(len(self._rim), bool), _NAMES[derivative]
        for number, (condition, part) in enumerate(
            zip(self._dataset.conditions, parts, strict=True)
        ):
            given = getattr(condition, name) if isinstance(condition, Boundary) else None
            if given is None:
                continue
            for other, theirs, their_part in earlier:
                points = self._rim[part & their_part].corners.mean(axis=1)
                if len(points):
                    both = (
                        self._values(given, points, derivative),
                        self._values(theirs, points, derivative),
                    )
                    self._agree(*both, points, f"Boundary {number} and Boundary {other}", name)
            for sample in exact:
                self._check_exact(sample, given, part, derivative, number)
            self._pinned |= part & (not derivative)
            if (part & ~taken).any():
                self._add(derivative, given, part & ~taken)
            earlier.append((number, given, part))
            taken |= part

    def _add(self, derivative: int, given: Given, part: Mask) -> None:
        rim, dataset = self._rim[part], self._dataset
        points, facets, shares = rim.gauss_points(self._degree)
        # Where the value is free, a rigid slope's rounding would reach the field.
        firmness = np.where(self._pinned[part][facets], RIGID, FIRM)
        if not self._follows:
            firmness[:] = BENT[derivative]
        elif self._meshed and rim.curved.any():
            # Held along two chords, a smooth field would be flat where they meet (Babuska).
            firmness[rim.curved[facets]] = BENT[derivative]
            if not derivative:
                ends = np.unique(rim.corners[rim.curved].reshape(-1, points.shape[1]), axis=0)
                self._append(self._sample(0, given, ends, None, np.full(len(ends), RIGID)))
        if derivative and dataset.membrane:
            sample = self._sample(1, given, points, rim.normals[facets], shares * rim.sizes[facets])
            self.fluxes += [sample] * bool(sample.data.any())
        else:
            normals = rim.normals[facets] if derivative else None
            sample = self._sample(derivative, given, points, normals, firmness * shares)
            self._append(replace(sample, rows=facets))

    def _append(self, sample: Sample) -> None:
        if not sample.derivative:
            lower, upper = self._dataset.bounds
            if np.any((sample.data < lower) | (sample.data > upper)):
                raise InputError("A boundary value is outside the bounds. Change one of them.")
            sample = replace(sample, data=sample.data - self._dataset.offset[:, None])
        self.samples.append(sample)

    def _sample(
        self, derivative: int, given: Given, points: Floats, normals: Floats | None, weights: Floats
    ) -> Sample:
        data, chart = self._values(given, points, derivative), self._basis.domain.chart
        frames = chart.frames(chart.to_user(points), derivative)
        if normals is not None and frames is not None:  # the same normal, in east and north
            normals = np.einsum("nka,na->nk", frames, normals)
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        rows = np.arange(len(points))
        return Sample(
            points, data, weights[:, None, None], normals, rows, derivative, True, frames=frames
        )

    def _wall(self, part: Mask) -> None:
        domain, rim = self._basis.domain, self._rim[part]
        if isinstance(domain, Box):
            points, facets, shares = rim.gauss_points(self._degree)
            weights = FIRM * shares
        else:  # only at its middle does a chord run along the coast
            points, facets, shares = rim.gauss_points(1 if rim.curved.any() else 3)
            reach = (self._basis.cell_size / 2) ** (domain.dim - 1)
            weights = SOFT * shares * np.minimum(rim.sizes[facets] / reach, 2)
        normals, weights, zeros = (
            rim.normals[facets],
            weights[:, None, None],
            np.zeros((len(points), 1, 1)),
        )
        self.samples.append(Sample(points, zeros, weights, normals, facets, 0, True))

    def _values(self, given: Given, points: Floats, derivative: int) -> Floats:
        shape, name = self._dataset.layout.shape, f"The boundary's {_NAMES[derivative]}"
        values = values_at(given, self._basis.domain.chart.to_user(points), name, [*{shape, ()}])
        if not np.isfinite(values).all():
            raise InputError(f"{name} is not finite everywhere. Define it on all of its part.")
        values = values.reshape(len(points), -1, 1)
        return np.broadcast_to(values, (len(points), self._dataset.layout.components, 1))

    def _check_exact(
        self, sample: Sample, given: Given, part: Mask, derivative: int, number: int
    ) -> None:
        """Exact data would override the penalty without a word."""
        if sample.derivative != derivative or (sample.directions is not None and not derivative):
            return
        rim = self._rim[part]
        which, facets = points_on(rim.corners, sample.points, 10 * self._basis.domain.slack)
        alone = np.bincount(which)[which] == 1 if derivative else slice(None)  # not at corners
        some, normals = sample[which[alone]], rim.normals[facets[alone]]
        found = some.data + self._dataset.offset[:, None] * (1 - derivative)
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
