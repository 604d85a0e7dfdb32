"""Point data in the one form that assembly, selection and residuals work with."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Ints, Mask
from fem_fit.geometry import Chart
from fem_fit.parallel import Comm, joined, total
from fem_fit.spaces import Layout, Placement


@dataclass(frozen=True)
class Sample:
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
    frames: Floats | None = None  # (n, dim, dim), from the plane's axes to those of the data

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Ints | Mask | slice) -> Self:
        return self._map(lambda array: array[which])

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

    def equations(self, layout: Layout, table: Floats) -> tuple[Floats, Floats, Floats]:
        """Rows (n, r, unknowns), targets (n, r, columns) and weights (n, r) of the equations."""
        rows = self.measure(table)
        n, components, derivatives, unknowns = rows.shape
        count = components * derivatives
        weights = np.broadcast_to(self.weights, rows.shape[:3]).reshape(n, count)
        targets = self.data.reshape(n, layout.columns, count).transpose(0, 2, 1)
        return rows.reshape(n, count, unknowns), targets, weights

    def _map(self, change: Any) -> Self:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(
            self, **{k: change(a) for k, a in arrays.items() if isinstance(a, np.ndarray)}
        )


def span_of(comm: Comm, samples: list[Sample]) -> tuple[Floats, Floats]:
    """The corners of the bounding box of every rank's points. Collective."""
    lower = np.min([[x.min(initial=np.inf) for x in s.points.T] for s in samples], axis=0)
    upper = np.max([[x.max(initial=-np.inf) for x in s.points.T] for s in samples], axis=0)
    return total(comm, lower, MPI.MIN), total(comm, upper, MPI.MAX)
