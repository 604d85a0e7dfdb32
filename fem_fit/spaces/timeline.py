"""The time axis of a series: its frames, and how the field passes from one to the next.

What changes is an Ornstein-Uhlenbeck process in time. Two moments have the correlation
exp(-|t - s| / duration), so each frame depends on its two neighbours alone.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.errors import InputError, warn
from fem_fit.support.arrays import Floats, Ints, Mask, distinct_rows
from fem_fit.support.parallel import Comm, joined, total
from fem_fit.times import as_dates, as_text, as_times

FEW_FRAMES = 300
THIN, POOLED = 3, 30  # data in a frame: with fewer than the first, times are pooled to the second
LONG = 4.5  # usual steps, from which a gap is not filled
PUNCTUAL = 0.8  # the share of the readings that must keep to a schedule
SCHEDULES = np.array([1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440]) / 1440


@dataclass(frozen=True, eq=False)
class Timeline:
    """`frames` ascend. `span` also takes in the times of rows that were dropped."""

    frames: Floats
    span: tuple[float, float]
    is_dated: bool
    moved: float = 0.0  # the farthest that a datum is from its frame

    @classmethod
    def of(cls, comm: Comm, points: Floats, used: Floats, given: Floats, is_dated: bool) -> Self:
        """From this rank's times, of which those `used` are at the `points`. Collective.

        A frame costs the same however few data it has. So readings that keep to a schedule share
        its frames. And where nearly every datum has a time of its own, as along a ship's track,
        those in each of many equal steps share one.
        """
        ends = [np.fmax.reduce(sign * given, initial=-np.inf) for sign in (-1, 1)]
        first, last = total(comm, ends, MPI.MAX) * [-1, 1]
        points, used = joined(comm, points), joined(comm, used)
        times, count = np.unique(used), len(used)
        if len(times) < 2:
            cause = "All the data are at one time" if len(times) else "No datum has a time"
            raise InputError(f"{cause}. Leave `time` (--time) out.")
        many = max(FEW_FRAMES, count / THIN)
        # Plain numbers may be years, whose fractions matter, so they are moved only at need.
        if is_dated or len(times) > many:
            slots = _on_schedule(points, used, is_dated)
            times = slots if 1 < len(slots) < len(times) else times
        if len(times) > many:
            most, width = max(FEW_FRAMES, count // POOLED), np.ptp(times)
            while len(np.unique((times - first) // (width / 1.1))) <= most:
                width /= 1.1
            steps = np.unique((times - first) // width, return_inverse=True)[1]
            times = np.bincount(steps, times) / np.bincount(steps)
        result = cls(times, (float(min(first, times[0])), float(max(last, times[-1]))), is_dated)
        moved = float(np.abs(used - times[result.nearest(used)]).max())
        return replace(result, moved=moved) if moved > result.slack else result

    @property
    def step(self) -> float:
        """The usual one."""
        return float(np.median(np.diff(self.frames)))

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return float(1e-9 * np.ptp(self.span) + 4 * np.spacing(np.abs(self.span).max()))

    @property
    def gaps(self) -> Mask:
        """Which of the steps between the frames are too long to fill."""
        steps = np.diff(self.frames)
        return steps > LONG * np.quantile(steps, 0.75, method="lower")

    @property
    def usual_times(self) -> Floats:
        """The frames, with those that a regular series lacks outside its long gaps."""
        start, length = self.frames[0], np.ptp(self.frames)
        step = length / round(length / np.diff(self.frames).min())
        places = (self.frames - start) / step
        counts = np.where(self.gaps, 1, np.round(np.diff(places))).astype(int)
        if counts.sum() >= 3 * len(self.frames) or np.abs(places - np.round(places)).max() > 1e-3:
            return self.frames
        # Rows that lack their values may have times before the first frame, or after the last.
        spare = np.abs(self.frames[[0, -1]] - self.span) + self.slack
        before, after = np.where(spare < LONG * step, spare // step, 0).astype(int)
        runs = zip(self.frames, [*counts, 1 + after], strict=True)
        early = start + step * np.arange(-before, 0)
        return np.concatenate([early, *(frame + step * np.arange(n) for frame, n in runs)])

    def is_in_gap(self, times: Floats) -> Mask:
        """Whether each is in a long gap, and more than half a step from either end."""
        far = np.abs(times - self.frames[self.nearest(times)]) > self.step / 2 + self.slack
        return far & np.r_[False, self.gaps, False][np.searchsorted(self.frames, times)]

    def warn_of_gaps(self, times: Floats) -> None:
        if (inside := self.is_in_gap(times)).any():
            after = np.searchsorted(self.frames, times[inside][0])
            ends = " and ".join(map(self.named, self.frames[after - 1 : after + 1]))
            warn(
                f"There are no data between {ends}, so the field in that gap is only a blend of "
                "its two ends. In files, `mask` (--mask) leaves long gaps blank."
            )

    def shown(self, times: Floats) -> np.ndarray:
        """As the user gave them: numbers, or `datetime64`."""
        return as_dates(times) if self.is_dated else np.asarray(times)

    def named(self, time: float) -> str:
        return str(as_text(self.shown(np.array([time])))[0])

    def queried(self, given: Any) -> Floats:
        """The times that a user asks for, if they are of the fit's kind and within its span."""
        found = as_times(given, plain=not self.is_dated)
        times, slack = found.values, self.slack
        span = f"from {self.named(self.span[0])} to {self.named(self.span[1])}"
        if found.is_dated != self.is_dated and not np.isnan(times).all():
            kind = "dates" if self.is_dated else "numbers"
            raise InputError(f"The fit's times are {kind}, {span}. Give {kind} too.")
        if (beyond := (times < self.span[0] - slack) | (times > self.span[1] + slack)).any():
            raise InputError(
                f"The time {self.named(times[beyond][0])} is outside the data, which run {span}. "
                "The fit does not forecast: ask for times within that span."
            )
        return times

    def nearest(self, times: Floats) -> Ints:
        return np.searchsorted((self.frames[1:] + self.frames[:-1]) / 2, times)

    def correlations(self, duration: float) -> Floats:
        """Between each frame and the next. They stay clear of 1, which no precision can express."""
        return np.exp(-np.maximum(np.diff(self.frames) / duration, 1e-9))

    def between(self, times: Floats, duration: float) -> tuple[Ints, Floats, Floats]:
        """For each time, the first of two frames, their weights (n, 2) in the field at that time,
        and the share of the prior's variance that they leave open.
        """
        first = np.clip(np.searchsorted(self.frames, times) - 1, 0, len(self.frames) - 2)
        lags = np.abs(times[:, None] - self.frames[first[:, None] + [0, 1]]) / duration
        near, both = np.exp(-lags), np.abs(np.diff(self.frames))[first] / duration
        # Written with expm1, as the correlations may all be close to 1.
        weights = (
            near * np.expm1(lags - lags[:, ::-1] - both[:, None]) / np.expm1(-2 * both)[:, None]
        )
        return first, weights, np.maximum(1 - np.sum(weights * near, axis=1), 0)


def _on_schedule(points: Floats, times: Floats, is_dated: bool) -> Floats:
    """The round times that have readings, such as the hours, if stations report near to those."""
    # Positions are rounded, as they may wander.
    cells = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0) + 1e-300) * 500)
    visits = np.c_[cells, times][distinct_rows(np.c_[cells, times])[0]]
    waits = np.diff(visits[:, -1])[~np.diff(visits[:, :-1], axis=0).any(axis=1)]
    if len(waits) < len(visits) / 3:  # these are no stations
        return times[:0]
    wait = np.median(waits)
    step = SCHEDULES[np.abs(SCHEDULES / wait - 1).argmin()] if is_dated else float(f"{wait:.1g}")
    if abs(step / wait - 1) > 0.15:
        return times[:0]
    leeway = (min(step / 6, 1 / 24) if is_dated else step / 6) * 1.001
    phase = np.angle(np.exp(2j * np.pi * (times / step % 1)).sum()) / (2 * np.pi) * step
    for unit in (step, min(step, 1 / 24) if is_dated else step, step / 12):  # the roundest first
        start = round(phase / unit) * unit
        slots = start + step * np.round((times - start) / step)
        if np.mean(np.abs(times - slots) <= leeway) >= PUNCTUAL:
            return np.unique(slots)
    return times[:0]
