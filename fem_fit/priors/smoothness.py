"""The default energy."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_fit.arrays import as_floats, is_positive
from fem_fit.errors import InputError
from fem_fit.geometry import Domain
from fem_fit.priors.energy import Energy
from fem_fit.priors.seminorm import Stretch


@dataclass(frozen=True)
class Smoothness(Energy):
    """The squared derivatives of each component, integrated over the domain.

    Parameters
    ----------
    order
        1 is a membrane, 2 a thin plate, 3 smoother still. Default: from the data.
    length
        A correlation length, or "auto". It adds the lower-order terms of
        (1/length^2 - Laplacian)^order, so that far from the data the field returns to its mean.
        Left out, it is chosen along with an automatic order; with a given order the energy is
        the plain seminorm.
    anisotropy
        How many times further the field reaches along each axis, such as (1, 1, 0.01) for thin
        layers; or a matrix whose rows are those directions, with those lengths.
    tension
        From 0, a thin plate, to 1, a membrane, at the scale of the data's mean spacing. It damps
        overshoot. It takes the place of `order` and `length`.
    """

    kind, saved_keys = "smoothness", ("order", "length", "anisotropy")
    anisotropy: Any = field(default=None, kw_only=True)
    tension: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.tension is not None and (
            not (self.tension == 0 or (is_positive(self.tension) and self.tension <= 1))
            or self.order not in ("auto", 2)
            or self.length is not None
        ):
            raise InputError("tension is a number from 0 to 1, and takes no order or length.")
        if self.anisotropy is not None:
            given = as_floats(self.anisotropy, "anisotropy")
            matrix = np.diag(given) if given.ndim == 1 else given
            square = matrix.ndim == 2 and len(matrix) == len(matrix.T) and np.isfinite(matrix).all()
            if not square or np.linalg.matrix_rank(matrix) < len(matrix):
                raise InputError(
                    "anisotropy must be a factor above 0 for each axis, or a regular matrix, "
                    f"not {self.anisotropy!r}."
                )
            rows = given.tolist() if given.ndim == 1 else map(tuple, given.tolist())
            object.__setattr__(self, "anisotropy", tuple(rows))

    def __repr__(self) -> str:
        more = {"anisotropy": self.anisotropy, "tension": self.tension}
        rest = "".join(f", {name}={value!r}" for name, value in more.items() if value is not None)
        return f"Smoothness(order={self.order!r}, length={self.length!r}{rest})"

    @property
    def stretch(self) -> Stretch | None:
        if self.anisotropy is None or np.ndim(self.anisotropy) == 2:
            return self.anisotropy
        return tuple(map(tuple, np.diag(self.anisotropy).tolist()))

    def settled(self, domain: Domain, spacing: float) -> Energy:
        if self.anisotropy is not None and len(self.anisotropy) != domain.dim:
            raise InputError(f"anisotropy needs {domain.dim} entries for {domain.dim}D data.")
        if self.tension is None:
            return self
        plate, membrane = (replace(self, order=order, tension=None) for order in (2, 1))
        if self.tension in (0, 1):
            return membrane if self.tension else plate
        return (1 - self.tension) * plate + self.tension / spacing**2 * membrane
