"""A field that changes in time."""

from copy import copy

import numpy as np

from fem_fit.spaces.basis import Basis
from fem_fit.spaces.design import Effects
from fem_fit.spaces.field import ElementField
from fem_fit.spaces.layout import Layout
from fem_fit.spaces.placement import Placement
from fem_fit.spaces.stations import Stations
from fem_fit.spaces.timeline import Timeline
from fem_fit.support.arrays import Floats, Ints, chunks


class SeriesField(ElementField):
    """`parts[:, 0]` has the coefficients of what stays, and `parts[:, 1 + i]` of what frame i adds.

    `offsets` has a row for each of the `stations`, or none if they are not part of the field.
    Itself, it is the mean over the frames; `at` gives it a time.
    """

    def __init__(
        self,
        basis: Basis,
        layout: Layout,
        parts: Floats,
        timeline: Timeline,
        duration: float,
        stations: Stations,
        offsets: Floats,
        bounds: Floats | None = None,
        effects: Effects | None = None,
    ) -> None:
        shape = (1 + len(timeline.frames), layout.block * layout.columns)
        self.parts, self._timeline = parts.reshape(-1, *shape), timeline
        mean = self.parts[:, 0] + self.parts[:, 1:].mean(axis=1)
        super().__init__(basis, layout, mean, bounds, effects)
        flat = self.parts.reshape(len(mean), shape[0] * shape[1])
        self._local_parts = basis.localise(flat).reshape(-1, *shape)
        self._duration, self._times = duration, np.empty(0)
        self.stations, self.offsets = stations, offsets
        self.unknowns *= shape[0]

    def at(self, times: float | Floats) -> ElementField:
        """With an array, the field is for one query, which has a time for each point. With one
        number it is a map, which leaves out the offsets, as they hold at single points.
        """
        if isinstance(times, np.ndarray):
            result: ElementField = copy(self)
            vars(result)["_times"] = times
            return result
        frames, weights = self._mixed(np.array([times]))
        owned = np.einsum("j,njf->nf", weights[0], self.parts[:, frames[0]])
        return ElementField(self.basis, self.layout, owned, self.bounds, self.effects)

    def _mixed(self, times: Floats) -> tuple[Ints, Floats]:
        """The three parts that make the field at each time, and their weights."""
        first, weights, _ = self._timeline.between(times, self._duration)
        return np.c_[0 * first, first + 1, first + 2], np.c_[0 * times + 1, weights]

    def _placed(self, placed: Placement, part: slice, derivative: int) -> Floats:
        if not self.basis.comm.allreduce(len(self._times)):
            return super()._placed(placed, part, derivative)
        basis, (frames, weights) = self.basis, self._mixed(placed.send(self._times[part]))
        result = np.empty((len(frames), self.parts.shape[2], basis.domain.dim**derivative))
        for some in chunks(len(result), 3 * max(result.shape[1:]) * basis.cell_dofs.shape[1]):
            cells = placed.cells[some]
            near = self._local_parts[basis.local_dofs[cells][:, :, None], frames[some, None]]
            table = basis.tabulate(cells, placed.points[some], derivative)
            result[some] = (table @ np.einsum("nt,njtf->njf", weights[some], near)).mT
        if len(self.offsets) and not derivative:
            result[:, :, 0] += np.pad(self.offsets, ((0, 1), (0, 0)))[
                self.stations.of(placed.points)
            ]
        return result
