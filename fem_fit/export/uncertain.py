"""What a grid or a table of points may add about the uncertainty of the field."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fem_fit.errors import InputError
from fem_fit.export.bearings import bearing_errors
from fem_fit.export.mask import Mask, Remoteness
from fem_fit.export.naming import Names
from fem_fit.inference import draws
from fem_fit.inference.noise import std_of_measurement
from fem_fit.inference.posterior import Posterior
from fem_fit.support.arrays import Floats, as_floats, is_count

type Named = list[tuple[str, Floats]]


@dataclass(frozen=True)
class Wanted:
    """The user's options, checked."""

    std: bool = False
    noise: bool = False  # whether the std is that of a new measurement
    exceedance: tuple[float, ...] = ()
    sample: int = 0
    seed: int = 0
    mask: Mask = field(default_factory=Mask)
    fades: bool = False  # whether a picture is to show where the data are far

    @classmethod
    def of(
        cls,
        std: bool = False,
        noise: bool = False,
        exceedance: Any = None,
        sample: int | None = None,
        seed: int | None = None,
        mask: Any = None,
    ) -> Self:
        levels = as_floats(() if exceedance is None else exceedance, "exceedance").ravel()
        if not np.isfinite(levels).all():
            raise InputError(f"exceedance takes finite levels in the data's units, not {levels}.")
        if sample is not None and not is_count(sample):
            raise InputError(f"sample must be a whole number of draws from 1, not {sample!r}.")
        if seed is not None and not (sample and is_count(seed, 0)):
            raise InputError("seed is a whole number from 0, and is for `sample` (--sample N).")
        if noise and not std:
            raise InputError(
                "`noise` (--noise) adds the noise to the std. Ask for that too (--std)."
            )
        return cls(
            std, noise, (*levels.tolist(),), sample or 0, seed or 0, Mask.of(mask), mask is None
        )

    def check_frames(self, times: Floats | None) -> None:
        """Frames are made one at a time, so their draws would not make one history."""
        if self.sample and times is not None and len(times) > 1:
            raise InputError(
                "A grid of draws is for one time. Pick it with `times` (--times), or draw at "
                "points that each have a time: fit.sample, or fem-fit eval with a table."
            )

    @property
    def needs_model(self) -> bool:
        """Whether the field's coefficients alone cannot give it."""
        return bool(self.std or self.exceedance or self.sample or self.mask.std)


@dataclass(frozen=True)
class Uncertain:
    """Named arrays with one number a point."""

    errors: Named
    chances: Named
    draws: Named
    blank: np.ndarray  # which points the mask hides

    @classmethod
    def at(
        cls,
        posterior: Posterior,
        names: Names,
        wanted: Wanted,
        remoteness: Remoteness,
        points: Floats,
        values: Floats,
        anchors: Floats | None = None,
        given: Mapping[str, Floats] | None = None,
    ) -> Self:
        """`values` are the field's at the points, and `given` has their covariates. Collective."""
        blank, errors, components = remoteness.beyond(points, wanted.mask), [], names.components
        if wanted.mask.auto and (timeline := posterior.dataset.timeline):
            blank |= timeline.is_in_gap(np.asarray(posterior.times))
        if wanted.std or wanted.mask.std:
            spread = std_of_measurement if wanted.noise else Posterior.std
            std = spread(posterior, points, anchors, given)
            std = bearing_errors(values, std)[:, None] if names.bearing else std
            blank |= np.any(std > (wanted.mask.std or np.inf), axis=1)
            labels = (f"{name}_std" for name in ([names.bearing] if names.bearing else components))
            errors = [*zip(labels, std.T, strict=True)] * wanted.std
        chances: Named = []
        for level in wanted.exceedance:
            found = draws.exceedance(posterior, points, level, anchors, given)
            word = f"{level:.10g}".replace("-", "minus_").replace("+", "").replace(".", "p")
            chances += zip((f"{name}_above_{word}" for name in components), found.T, strict=True)
        drawn: Named = []
        if wanted.sample:
            fields = draws.at_points(posterior, points, wanted.sample, wanted.seed, anchors, given)
            for number, each in enumerate(fields, 1):
                drawn += zip((f"{name}_draw_{number}" for name in components), each.T, strict=True)
        return cls(errors, chances, drawn, blank)
