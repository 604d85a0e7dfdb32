"""The default energy."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.priors.broad import precisions
from fem_fit.priors.energy import Energy
from fem_fit.priors.seminorm import Seminorm
from fem_fit.priors.stiffness import Stiffness
from fem_fit.spaces import Form
from fem_fit.support.arrays import Floats, is_positive


@dataclass(frozen=True, repr=False)
class Smoothness(Energy):
    """The usual measure of roughness: the squared derivatives, integrated over the domain.

    Parameters
    ----------
    order
        1 is a membrane, 2 a thin plate, 3 smoother still. Default: from the data, along with
        `length`, `anisotropy`, `weights`, `broad` and `stiffness`. A whole number alone is the
        plain seminorm.
    length
        A correlation length, or "auto". It adds the lower-order terms of
        (1/length^2 - Laplacian)^order, so that far from the data the field returns to its mean.
    anisotropy
        How many times further the field reaches along each axis, such as (1, 1, 0.01) for thin
        layers; a matrix whose rows are those directions, with those lengths; or "auto".
    weights
        Those of the orders between 0 and `order`, in place of what `length` gives them. The
        highest order has the weight 1, and order 0 has length^(-2 order).
    broad
        (weight, length) of a second, broad field, which is added to this one. That length is a
        share of the sides of the domain's box. It needs a `length`.
    stiffness
        An array of factors on the energy, at evenly spaced nodes from one corner of the domain's
        box to the other, with one axis for each of the domain's. Small factors allow detail.
    duration
        For data with a time: over how long the field's correlation falls by a factor e, in the
        unit of the times, or in days if they are dates.
    static
        Two factors for the part of a series that does not change: the variance of its field over
        that of the changing field, and the variance of each station's offset over the noise's.
    tension
        From 0, a thin plate, to 1, a membrane, at the scale of the data's mean spacing. It damps
        overshoot. It takes the place of `order` and `length`.

    Raises
    ------
    InputError
        If a setting is out of its range, or does not go with the others.

    Examples
    --------
    Beyond the data, a thin plate goes on rising, and a field with a length returns to its mean.

    >>> data = ff.Values([[0, 0], [1, 0], [0, 1], [1, 1]], [1, 3, 1, 3])
    >>> given = {"domain": ff.Box([0, 0], [8, 1]), "space": ff.Splines((16, 2)), "smoothing": 0.01}
    >>> print(ff.fit(data, energy=ff.Smoothness(2), **given)([8, 0.5]).round())
    17.0
    >>> print(ff.fit(data, energy=ff.Smoothness(2, length=0.3), **given)([8, 0.5]).round())
    2.0
    """

    kind, saved_keys = "smoothness", (*Energy.saved_keys, "broad", "stiffness")
    broad: tuple[float, float] | None = field(default=None, kw_only=True)
    stiffness: Any = field(default=None, kw_only=True)
    tension: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tension is not None and (
            not (self.tension == 0 or (is_positive(self.tension) and self.tension <= 1))
            or self.order not in ("auto", 2)
            or self.length is not None
        ):
            raise InputError("tension is a number from 0 to 1, and takes no order or length.")
        if self.stiffness is not None:
            object.__setattr__(self, "stiffness", Stiffness(self.stiffness))
        if self.broad is not None:
            if np.shape(self.broad) != (2,) or not all(
                map(is_positive, (*self.broad, self.length))
            ):
                raise InputError(
                    "broad is a weight and a length, both above 0, and needs `length`."
                )
            object.__setattr__(self, "broad", tuple(map(float, self.broad)))

    @property
    def format_version(self) -> int:
        return 2 if self.broad or self.stiffness else super().format_version

    @property
    def is_plain(self) -> bool:
        return super().is_plain and not self.stiffness

    @property
    def varies(self) -> bool:
        return self.stiffness is not None

    def seminorm(self, order: int) -> Form:
        return Seminorm(order, self.stretch if order else None, self.stiffness)

    def broad_precisions(self, dim: int) -> Floats:
        return precisions(*self.broad, dim) if self.broad else np.empty(0)

    def settled(self, domain: Domain, spacing: float) -> Energy:
        super().settled(domain, spacing)
        if self.stiffness and np.ndim(self.stiffness) != domain.dim:
            raise InputError(f"stiffness needs {domain.dim} axes for {domain.dim}D data.")
        if self.tension is None:
            return self
        plate, membrane = (replace(self, order=order, tension=None) for order in (2, 1))
        if self.tension in (0, 1):
            return membrane if self.tension else plate
        plate, membrane = (replace(each, duration=None, static=None) for each in (plate, membrane))
        both = (1 - self.tension) * plate + self.tension / spacing**2 * membrane
        return both.changed(duration=self.duration, static=self.static)
