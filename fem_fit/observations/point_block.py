"""Measurements at points, in the one form that assembly and residuals work with."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.geometry import Chart, Domain
from fem_fit.observations.block import Block
from fem_fit.spaces import Field, Layout, Placement
from fem_fit.spaces.design import Design
from fem_fit.support.arrays import Floats, Ints, Mask, grid_nodes
from fem_fit.support.parallel import Comm, joined, total

SAMPLES = {2: 6, 3: 4}  # along each side of a footprint, which a wall may cut


@dataclass(frozen=True)
class PointBlock(Block):
    """Measurements of a field's values (`derivative` 0), gradients (1) or potential (-1).

    At a point the field is a (components, dim ** derivative) array. With `directions`, its
    projection is measured: along the components for values, along the derivatives for gradients.
    """

    points: Floats  # (n, dim)
    data: Floats  # (n, components or 1, derivatives or 1)
    weights: Floats  # 1 / sigma^2; the last two axes broadcast against those of data
    directions: Floats | None  # (n, dim) unit vectors
    rows: Ints  # the position of each in the user's arrays
    derivative: int
    exact: bool
    folds: Ints | None = None  # for cross-validation
    frames: Floats | None = None  # (n, dim, axes), from the fitted axes to those of the data
    covariates: Floats | None = None  # (n, covariate), as a `Design` takes them
    sizes: Floats | None = None  # the exposures or trials of counts
    times: Floats | None = None
    footprints: Floats | None = None  # (n, dim): the sides of the boxes whose means were measured
    listed: Floats | None = None  # how often each row is among the data, if any has copies
    scale: float = 1.0  # the factor in `weights` by which its source is more precise than the first

    @classmethod
    def query(cls, points: Floats, components: int, **known: Any) -> Self:
        """Rows of values that have no data, to be predicted."""
        none = np.broadcast_to(np.nan, (len(points), components, 1))
        return cls(points, none, none, None, np.arange(len(points)), 0, False, **known)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Ints | Mask | slice) -> Self:
        return self._map(lambda array: array[which])

    @property
    def stays_apart(self) -> bool:
        return self.exact

    @property
    def measures_values(self) -> bool:
        """Whether its data are all the components of the field itself."""
        return self.derivative == 0 and self.directions is None

    def complete(self) -> Self:
        """The rows that have no missing number."""
        return self._kept(self.is_complete())

    def is_complete(self) -> Mask:
        complete = np.ones(len(self), bool)
        for array in (
            self.points,
            self.data,
            self.weights,
            self.directions,
            self.covariates,
            self.sizes,
            self.times,
            self.footprints,
        ):
            if array is not None and np.isnan(array.sum()):
                complete &= ~np.isnan(array).reshape(len(self), -1).any(axis=1)
        return complete

    def within(self, domain: Domain) -> Self:
        return self._kept(domain.contains(self.points))

    def centred(self, offset: Floats, layout: Layout) -> Self:
        if layout.lifted and not layout.coupled and self.frames is not None:
            return replace(self, data=self.frames.mT @ self.data, frames=None)
        # Every rank must agree on the weights' shape, though those of one may be all alike.
        weights = np.broadcast_to(self.weights, self.data.shape) if layout.coupled else self.weights
        level = np.broadcast_to(offset[:, None], (len(self), len(offset), 1))
        data = self.data if self.derivative else self.data - self.measure(level)
        return replace(self, data=data, weights=weights)

    def reweighted(self, factors: Floats) -> Self:
        return replace(self, weights=self.weights * factors[:, None, None])

    def is_plain(self, comm: Comm) -> bool:
        """Whether each row measures all the components, along the fitted axes, with one weight."""
        weights = self.weights
        even = not any(weights.strides[1:]) or (weights == weights[:, :1, :1]).all()
        turned = self.directions is not None or self.frames is not None
        return comm.allreduce(bool(even), MPI.LAND) and not turned

    def numbers(self, exact: bool, comm: Comm) -> int:
        return comm.allreduce(self.data.size) if self.exact == exact else 0

    def strength(self, extent: float, comm: Comm) -> float:
        weight = 0 if self.exact else self.weights.sum() / np.prod(self.weights.shape[1:])
        return float(total(comm, weight * extent ** (-2.0 * self.derivative)))

    def predicted(self, field: Field) -> Floats:
        """Collective."""
        field = field if self.times is None else field.at(self.times)
        found = field(self.points, self.derivative)
        if self.footprints is not None:  # what lies beyond the edge is at rest
            points, shares = self.samples()
            parts = np.nan_to_num(field(points)).reshape(len(self), len(shares), *found.shape[1:])
            found = 0 * found + np.einsum("s,ns...->n...", shares, parts)
        fitted = self.measure(found)
        if (effects := field.effects) and self.covariates is not None:
            estimates = effects.estimates.reshape(-1, field.layout.columns)
            added = self.columns(field.layout, effects.design) @ estimates
            fitted += added.mT.reshape(fitted.shape)
        return fitted

    def samples(self) -> tuple[Floats, Floats]:
        """The points over which each row is a mean, row by row, and their shares."""
        if self.footprints is None:
            return self.points, np.ones(1)
        dim = self.points.shape[1]
        nodes, weights = np.polynomial.legendre.leggauss(SAMPLES[dim])
        offsets, shares = (grid_nodes([each / 2] * dim) for each in (nodes, weights))
        points = self.points[:, None] + offsets * self.footprints[:, None]
        return points.reshape(-1, dim), shares.prod(axis=1)

    def columns(self, layout: Layout, design: Design | None) -> Floats:
        """X, as (row, equation, unknown of the effects)."""
        count = self.data.shape[1] // layout.columns * self.data.shape[2]
        if not design or self.covariates is None:
            return np.zeros((len(self), count, layout.effects(design)))
        x = (
            design.slopes(self.points)
            if self.derivative
            else design.matrix(self.covariates)[:, None]
        )
        each = np.eye(layout.measured if layout.coupled else 1)
        added = x[:, None, :, :, None] * each[:, None, None, :]
        # The effects are along the data's own axes, so no frame turns them.
        return (
            replace(self, frames=None)
            .measure(added)
            .reshape(len(self), count, layout.effects(design))
        )

    def targets(self, layout: Layout, design: Design | None) -> Floats:
        """[z X], as (row, equation, column)."""
        count = self.data.shape[1] // layout.columns * self.data.shape[2]
        data = self.data.reshape(len(self), layout.columns, count).mT
        return np.concatenate([data, self.columns(layout, design)], axis=2) if design else data

    def residuals(self, field: Field) -> Floats:
        fitted = self.predicted(field)
        return np.subtract(self.data, fitted, out=fitted)

    def joined(self, comm: Comm) -> Self:
        """Every rank's rows. Collective."""
        return self._map(lambda array: joined(comm, array))

    def on(self, chart: Chart) -> Self:
        """From the user's coordinates to the plane."""
        frames = chart.frames(self.points, self.derivative)
        return replace(self, points=chart.to_plane(self.points), frames=frames)

    def sent(self, placement: Placement) -> Self:
        """The data whose points arrived on this rank. Collective."""
        return self._map(lambda a: placement.points if a is self.points else placement.send(a))

    @property
    def couples_components(self) -> bool:
        """Whether the components need a joint system, not just separate right-hand sides."""
        return self.weights.shape[1] > 1 or (self.directions is not None and self.derivative == 0)

    @property
    def distinct_weights(self) -> Floats:
        """`weights`, in one row if they are a broadcast."""
        return self.weights if self.weights.strides[0] else self.weights[:1]

    def measure(self, field: Floats) -> Floats:
        """What would be measured of `field`: (n, components, derivatives, ...)."""
        if self.frames is not None:
            turn = "nqa,nka...->nkq..." if self.derivative else "nka,na...->nk..."
            field = np.einsum(turn, self.frames, field)
        if self.directions is None:
            return field
        if self.derivative == 0:
            return np.einsum("nk,nk...->n...", self.directions, field)[:, None]
        return np.einsum("nq,nkq...->nk...", self.directions, field)[:, :, None]

    def equations(
        self, layout: Layout, table: Floats, design: Design | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Rows (n, r, unknowns), `targets` and weights (n, r) of the equations."""
        rows = self.measure(table)
        n, components, derivatives, unknowns = rows.shape
        count = components * derivatives
        weights = np.broadcast_to(self.weights, rows.shape[:3]).reshape(n, count)
        return rows.reshape(n, count, unknowns), self.targets(layout, design), weights

    def _kept(self, mask: Mask) -> Self:
        return self if mask.all() else self[mask]

    def _map(self, change: Any) -> Self:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{k: change(a) for k, a in arrays.items() if isinstance(a, np.ndarray)}
        )


def alike(blocks: Sequence[PointBlock], exact: bool) -> list[list[int]]:
    """The numbers of the exact or of the noisy blocks, in groups that measure the same thing."""
    groups: dict[object, list[int]] = {}
    for i, block in enumerate(blocks):
        if block.exact == exact:
            kind = (
                block.derivative,
                block.data.shape[1:],
                block.directions is None,
                block.footprints is None,
            )
            groups.setdefault(kind, []).append(i)
    return list(groups.values())


def stacked(blocks: Sequence[PointBlock]) -> PointBlock:
    """The rows of blocks that are alike, in one."""
    if len({block.weights.shape[1:] for block in blocks}) > 1:
        blocks = [replace(b, weights=np.broadcast_to(b.weights, b.data.shape)) for b in blocks]
    names = [name for name, value in vars(blocks[0]).items() if isinstance(value, np.ndarray)]
    arrays: dict[str, Any] = {n: np.concatenate([getattr(b, n) for b in blocks]) for n in names}
    return replace(blocks[0], **arrays)


def apart(
    rows: np.ndarray, blocks: Sequence[PointBlock], group: list[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Each number of a `group` of blocks, with its part of an array over their stacked rows."""
    return zip(group, np.split(rows, np.cumsum([len(blocks[i]) for i in group])), strict=False)


def span_of(comm: Comm, blocks: list[PointBlock]) -> tuple[Floats, Floats]:
    """The corners of the bounding box of every rank's points. Collective."""
    lower = np.min([[x.min(initial=np.inf) for x in s.points.T] for s in blocks], axis=0)
    upper = np.max([[x.max(initial=-np.inf) for x in s.points.T] for s in blocks], axis=0)
    return total(comm, lower, MPI.MIN), total(comm, upper, MPI.MAX)
