"""The time axis of a series: its frames, and how the field passes from one to the next.

What changes is an Ornstein-Uhlenbeck process in time. Two moments have the correlation
exp(-|t - s| / duration), so each frame depends on its two neighbours alone.
"""

from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Ints
from fem_fit.errors import InputError
from fem_fit.parallel import Comm, joined, total
from fem_fit.times import as_dates, as_text, as_times

FEW_FRAMES = 300
THIN, POOLED = 3, 30  # data in a frame: with fewer than the first, times are pooled to the second


@dataclass(frozen=True, eq=False)
class Timeline:
    """`frames` ascend. `span` also takes in the times of rows that were dropped."""

    frames: Floats
    span: tuple[float, float]
    is_dated: bool

    @classmethod
    def of(cls, comm: Comm, used: Floats, given: Floats, is_dated: bool) -> Self:
        """From this rank's times. Collective.

        A frame costs the same however few data it has. So where nearly every datum has a time of
        its own, as along a ship's track, those in each of many equal steps share one frame.
        """
        ends = [np.fmax.reduce(sign * given, initial=-np.inf) for sign in (-1, 1)]
        first, last = total(comm, ends, MPI.MAX) * [-1, 1]
        times, count = np.unique(joined(comm, np.unique(used))), comm.allreduce(len(used))
        if len(times) < 2:
            cause = "All the data are at one time" if len(times) else "No datum has a time"
            raise InputError(f"{cause}. Leave `time` (--time) out.")
        if len(times) > max(FEW_FRAMES, count / THIN):
            most, width = max(FEW_FRAMES, count // POOLED), np.ptp(times)
            while len(np.unique((times - first) // (width / 1.1))) <= most:
                width /= 1.1
            steps = np.unique((times - first) // width, return_inverse=True)[1]
            times = np.bincount(steps, times) / np.bincount(steps)
        return cls(times, (float(first), float(last)), is_dated)

    @property
    def step(self) -> float:
        """The usual one."""
        return float(np.median(np.diff(self.frames)))

    @property
    def slack(self) -> float:
        """Times that differ by less are the same."""
        return float(1e-9 * np.ptp(self.span) + 4 * np.spacing(np.abs(self.span).max()))

    @property
    def usual_times(self) -> Floats:
        """The frames, with those that a regular series lacks, unless it lacks most."""
        first, last = self.span
        count = round((last - first) / np.diff(self.frames).min())
        places = (self.frames - first) * (count / (last - first))
        if count > 3 * len(self.frames) or np.abs(places - np.round(places)).max() > 1e-3:
            return self.frames
        times = np.linspace(first, last, count + 1)
        times[np.round(places).astype(int)] = self.frames
        return times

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
