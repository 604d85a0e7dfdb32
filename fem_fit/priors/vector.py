"""Energies that couple the components of a vector field, through its potentials.

The papers' rho |div u|^2 + |curl u|^2 does not see harmonic fields on a bounded domain. With
u = grad(phi) + curl(psi), the energy rho |phi|^2 + |psi|^2 of one order more is the same in free
space, has no such gap, and cannot lock however large or small rho is.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

import numpy as np

from fem_fit.errors import InputError
from fem_fit.priors.energy import Energy
from fem_fit.support.arrays import Floats, is_positive
from fem_fit.support.parallel import Comm, total


@dataclass(frozen=True, repr=False)
class CurlFree(Energy):
    """The gradient of a smooth potential.

    `order`, `length`, `anisotropy`, `weights`, `duration` and `static` are as for `Smoothness`.

    Raises
    ------
    InputError
        If a setting is out of its range, or does not go with the others.

    Examples
    --------
    >>> points = np.random.default_rng(0).random((20, 2))
    >>> outflow = ff.Values(points, points)
    >>> fit = ff.fit(outflow, energy=ff.CurlFree(2), space=ff.Splines(2), smoothing=1)
    >>> print(abs(fit.curl([0.5, 0.5])).round(2), fit.divergence([0.5, 0.5]).round(2))
    0.0 2.0
    """

    kind = "curl-free"
    depth: ClassVar[int] = 1

    def operator(self, dim: int) -> Floats:
        return _gradient(dim)

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return ("potential",)


@dataclass(frozen=True, repr=False)
class DivergenceFree(Energy):
    """The curl of a smooth stream function, (d/dy, -d/dx) of it, or in 3D of a vector potential.

    `order`, `length`, `anisotropy`, `weights`, `duration` and `static` are as for `Smoothness`.

    Raises
    ------
    InputError
        If a setting is out of its range, or does not go with the others.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).random((2, 20))
    >>> eddy = ff.Values(np.c_[x, y], np.c_[-y, x])
    >>> fit = ff.fit(eddy, energy=ff.DivergenceFree(2), space=ff.Splines(2), smoothing=1)
    >>> print(abs(fit.divergence([0.5, 0.5])).round(2), fit.curl([0.5, 0.5]).round(2))
    0.0 2.0
    """

    kind = "divergence-free"
    depth: ClassVar[int] = 1

    def operator(self, dim: int) -> Floats:
        return _curl(dim)

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return _curl_names(dim)


@dataclass(frozen=True, init=False, repr=False)
class DivCurl(Energy):
    """An energy for vectors: rho times the roughness of the divergence, plus that of the curl.

    Parameters
    ----------
    rho
        Large for a field with little divergence, small for one with little curl.
        Default: from the data.
    order
        As for `Smoothness`: the derivatives of the field that count. Default: from the data, or 2
        if `rho`, `ratio` or a number for the smoothing is given.
    length, anisotropy, weights, duration, static
        As for `Smoothness`.
    ratio
        Instead of giving rho: find the rho at which the seminorm of the divergence, over that of
        the curl, is this number (Dodu and Rabut).

    Raises
    ------
    InputError
        If `rho` or `ratio` is not positive, or both are given.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).random((2, 20))
    >>> spiral = ff.Values(np.c_[x, y], np.c_[x - y, y + x])
    >>> fit = ff.fit(spiral, energy=ff.DivCurl(rho=10), space=ff.Splines(2), smoothing=1)
    >>> divergent, rotational = fit.helmholtz([0.75, 0.25])
    >>> (divergent + rotational).round(2)
    array([0.5, 1. ])
    """

    kind = "div-curl"
    saved_keys = (*Energy.saved_keys, "rho")
    can_be_added = False
    depth: ClassVar[int] = 1
    rho: float | Literal["auto"] = "auto"
    ratio: float | None = field(default=None, repr=False)

    def __init__(
        self,
        rho: float | Literal["auto"] = "auto",
        order: int | Literal["auto"] | None = None,
        *,
        length: float | Literal["auto"] | None = None,
        ratio: float | None = None,
        anisotropy: Any = None,
        weights: Any = None,
        duration: Any = None,
        static: Any = None,
    ) -> None:
        # With rho or its ratio given, this is Dodu and Rabut's spline, which has order 2.
        object.__setattr__(self, "has_default_order", order is None)
        order = ("auto" if rho == "auto" and ratio is None else 2) if order is None else order
        super().__init__(
            order, length, anisotropy=anisotropy, weights=weights, duration=duration, static=static
        )
        if rho != "auto" and not is_positive(rho):
            raise InputError(
                f'rho must be "auto" or a positive number, not {rho!r}. For its limits, use '
                "DivergenceFree() or CurlFree()."
            )
        if ratio is not None and (rho != "auto" or not is_positive(ratio)):
            raise InputError("ratio must be a positive number, and takes the place of rho.")
        object.__setattr__(self, "rho", rho)
        object.__setattr__(self, "ratio", ratio)

    def operator(self, dim: int) -> Floats:
        return np.concatenate([_gradient(dim), _curl(dim)], axis=1)

    def potential_names(self, dim: int) -> tuple[str, ...]:
        return ("potential", *_curl_names(dim))

    def potential_weights(self, block: int) -> Floats:
        return np.array([self.rho, *[1.0] * (block - 1)], float)

    def split(self, comm: Comm, parts: Floats, block: int) -> tuple[float, float]:
        each = total(comm, parts.reshape(-1, block).sum(axis=0)) / self.potential_weights(block)
        return float(each[0]), float(each[1:].sum())


def _gradient(dim: int) -> Floats:
    return np.eye(dim)[:, None]


def _curl(dim: int) -> Floats:
    if dim == 2:
        return np.array([[[0.0, 1.0]], [[-1.0, 0.0]]])
    # Beyond 3D only the exact kernels apply, and they need no more than the right range.
    axes = np.eye(dim)
    planes = [(1, 2), (2, 0), (0, 1)] if dim == 3 else zip(*np.triu_indices(dim, 1), strict=True)
    return np.stack(
        [np.outer(axes[i], axes[j]) - np.outer(axes[j], axes[i]) for i, j in planes], axis=1
    )


def _curl_names(dim: int) -> tuple[str, ...]:
    return ("stream_function",) if dim == 2 else tuple(f"vector_potential_{a}" for a in "xyz")
