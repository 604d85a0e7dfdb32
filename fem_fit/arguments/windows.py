"""The part of a grid that a domain needs, read a strip at a time."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_fit.arguments import charting
from fem_fit.errors import InputError
from fem_fit.geometry.coverage import Placing
from fem_fit.io.grids import Grid
from fem_fit.io.systems import same, transformer
from fem_fit.io.voids import survey
from fem_fit.support.arrays import Floats, Ints

MOST_PIXELS = 2**24  # that every rank holds, and a saved fit too
STRIP = 2**22  # pixels that are read at once


class Window:
    """The pixels of `grid` about `probes`, which are a lattice over the user's box."""

    def __init__(self, grid: Grid, label: str, probes: Floats, crs: str | None) -> None:
        self.grid, own = grid, charting.as_crs(grid.crs)
        for axis in grid.axes:
            if len(axis) < 2 or not np.all(np.diff(np.sort(axis)) > 0):
                raise InputError(
                    f"Each axis of {label} needs two or more coordinates, all known and different. "
                    "Check that it is a grid."
                )
        systems = (crs, own) if crs and own and not same(crs, own) else None
        if systems:
            transformer(*systems)  # which refuses systems that have no way between them
        self.placing = Placing(systems, grid.frame)
        orders: list[Ints] = [np.argsort(axis) for axis in grid.axes]
        axes = [axis[order] for axis, order in zip(grid.axes, orders, strict=True)]
        if charting.is_degrees(own or crs) and grid.frame is None:
            axes[0], orders[0] = self._longitudes(probes)
        self.extent = np.array([[axis[0], axis[-1]] for axis in axes[:2]]).T
        needed = self.placing.to_grid(probes[:, :2])
        needed = needed[np.isfinite(needed).all(axis=1)]
        self.axes, self._indices = axes, orders
        for i, x in enumerate(needed.T):
            # Between the probes, a curved edge or a pole may reach a little farther.
            margin = 0.03 * np.ptp(x) if systems and len(x) else 0
            ends = x.min(initial=np.inf) - margin, x.max(initial=-np.inf) + margin
            first, last = np.searchsorted(axes[i], ends)
            part = slice(max(min(first, len(axes[i])) - 2, 0), max(first, last) + 2)
            self.axes[i], self._indices[i] = axes[i][part], orders[i][part]
        if self.placing.middle is not None:
            self.placing = replace(self.placing, middle=float(self.axes[0][[0, -1]].mean()))
        pixels = np.prod([len(axis) for axis in self.axes], dtype=float)
        self.seen = np.empty(0)  # a survey of the numbers that were read
        self.coarsening = int(np.ceil(np.sqrt(pixels / MOST_PIXELS)))

    def read(
        self, has_classes: bool, voids: Sequence[float] = ()
    ) -> tuple[list[Floats], np.ndarray]:
        """The axes and the values. Coarser pixels hold the mean, or the class at their middle.

        `voids` are numbers that stand for no data.
        """
        step, (columns, rows, *layers) = self.coarsening, self._indices
        height = step * max(
            STRIP // (step * len(columns) * np.prod([*map(len, layers)], dtype=int)), 1
        )
        # The two parts of a window across the ends of a global grid are read apart.
        runs = np.split(columns, np.flatnonzero(np.abs(np.diff(columns)) > 1) + 1)
        strips = []
        for start in range(0, len(rows), height):
            strip = np.concatenate([self._block(run, rows[start : start + height]) for run in runs])
            if voids:
                strip = np.where(np.isin(strip, voids), np.nan, strip)
            elif not has_classes and strip.dtype.kind in "iuf":
                self.seen = np.r_[self.seen, survey(strip)]
            strips.append(_coarser(strip[:, :, layers[0]] if layers else strip, step, has_classes))
        axes = [
            axis[
                np.minimum(np.arange(0, len(axis), step)[:, None] + [0, step - 1], len(axis) - 1)
            ].mean(axis=1)
            for axis in self.axes[:2]
        ]
        return [*axes, *self.axes[2:]], np.concatenate(strips, axis=1)

    def _block(self, x: Ints, y: Ints) -> np.ndarray:
        block = self.grid.read(*(slice(int(i.min()), int(i.max()) + 1) for i in (x, y)))
        return block[x - x.min()][:, y - y.min()]

    def _longitudes(self, probes: Floats) -> tuple[Floats, Ints]:
        """Ascending, with the place of each. Those of a global grid go on past both its ends."""
        order = np.argsort(self.grid.axes[0])
        axis = self.grid.axes[0][order]
        step = np.median(gaps := np.diff(axis))
        if gaps.max() > max(360 - np.ptp(axis), 1.5 * step):  # as from 170 through 180 to -170
            order = np.roll(order, -gaps.argmax() - 1)
            axis = self.grid.axes[0][order]
            axis = axis + 360 * (axis < axis[0])
            once = np.diff(axis, prepend=-np.inf) > 0  # both 180 and -180 may be there
            axis, order = axis[once], order[once]
        middle = (axis[0] + axis[-1]) / 2
        if axis[-1] - axis[0] > 360 - 1.5 * step:
            centre = self.placing.to_grid(probes[[len(probes) // 2], :2])[0, 0]
            middle += (np.nan_to_num(centre) - middle + 180) % 360 - 180
            once = axis < axis[0] + 360 - step / 2
            axis = np.concatenate([axis[once] + 360 * turn for turn in (-1, 0, 1)])
            order = np.tile(order[once], 3)
        self.placing = replace(self.placing, middle=float(middle))
        return axis, order


def _coarser(values: np.ndarray, step: int, has_classes: bool) -> np.ndarray:
    if step == 1:
        return values
    if has_classes:
        x, y = (np.minimum(np.arange(0, n, step) + step // 2, n - 1) for n in values.shape[:2])
        return values[x][:, y]
    spare = [(0, -n % step) for n in values.shape[:2]] + [(0, 0)] * (values.ndim - 2)
    padded = np.pad(values.astype(float), spare, constant_values=np.nan)
    blocks = padded.reshape(len(padded) // step, step, -1, step, *values.shape[2:])
    with warnings.catch_warnings(action="ignore"):  # of blocks with no data
        return np.nanmean(blocks, axis=(1, 3))
