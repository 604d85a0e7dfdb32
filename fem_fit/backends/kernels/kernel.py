"""The polyharmonic kernels of Dodu and Rabut, and of Benbourhim and Bouhamidi.

With (-Laplacian)^(m + 1) v = delta, the Fourier transform of v is |k|^-(2m + 2). So -Laplacian v
is the kernel of the order-m seminorm, -Hessian v its curl-free part, and the rest is free of
divergence. All three are positive, which fixes the signs.
"""

from dataclasses import dataclass
from math import factorial, gamma, pi

import numpy as np

from fem_fit.support.arrays import Floats


@dataclass(frozen=True)
class Kernel:
    """`solenoidal` times the divergence-free part plus `irrotational` times the curl-free one.

    It is `a I + b x x'` at the offset x, where a and b depend on |x| alone.
    """

    dim: int
    order: int
    shift: float
    solenoidal: float = 1.0
    irrotational: float = 1.0

    def parts(self, squares: Floats, derivative: int = 0) -> tuple[Floats, Floats]:
        """a and b at these squared distances, or their derivatives with respect to them."""
        first, second = (self._profile(squares, k + derivative) for k in (1, 2))
        laplacian = 2 * self.dim * first + 4 * squares * second
        if derivative:
            laplacian += 4 * first
        excess = self.solenoidal - self.irrotational
        return 2 * excess * first - self.solenoidal * laplacian, 4 * excess * second

    def apply(self, offsets: Floats, weights: Floats, derivative: int) -> Floats:
        """The sum over centres of kernel @ weights: (points, components, dim ** derivative).

        `offsets` is (points, centres, dim) and `weights` (centres, components).
        """
        squares = np.einsum("ncx,ncx->nc", offsets, offsets)
        a, b = self.parts(squares, derivative)
        coupled = self.solenoidal != self.irrotational
        along = np.einsum("ncx,cx->nc", offsets, weights) if coupled else squares
        if not derivative:
            result = a @ weights
            return (result + np.einsum("nc,ncx->nx", b * along, offsets) if coupled else result)[
                :, :, None
            ]
        result = 2 * weights.T @ (a[:, :, None] * offsets)
        if coupled:
            plain = self.parts(squares)[1]
            result += offsets.mT @ (
                2 * (b * along)[:, :, None] * offsets + plain[:, :, None] * weights
            )
            result += np.sum(plain * along, axis=1)[:, None, None] * np.eye(self.dim)
        return result

    def matrix(
        self, left: Floats, left_along: Floats, right: Floats, right_along: Floats
    ) -> Floats:
        """Between components along given directions at two sets of points."""
        offsets = left[:, None] - right
        a, b = self.parts(np.einsum("ncx,ncx->nc", offsets, offsets))
        result = a * (left_along @ right_along.T)
        if self.solenoidal != self.irrotational:
            result += (
                b
                * np.einsum("ncx,nx->nc", offsets, left_along)
                * np.einsum("ncx,cx->nc", offsets, right_along)
            )
        return result

    def _profile(self, squares: Floats, derivative: int) -> Floats:
        """Derivatives of v = (p + q log s) s^power with respect to s = r^2 + shift^2."""
        k, half = self.order + 1, self.dim / 2
        power, scale = k - half, 4**k * pi**half * factorial(k - 1)
        p, q = 0.0, 0.0
        if self.dim % 2:
            p = gamma(-power) / scale
        else:
            q = (-1) ** (round(power) + 1) / (scale * factorial(round(power)))
        for _ in range(derivative):
            p, q, power = power * p + q, power * q, power - 1
        s = squares + self.shift**2
        # Where it is singular at 0, it is always multiplied by a power of the offset that wins.
        safe = np.where(s > 1e-40, s, 1.0)
        return np.where(s > 1e-40, (p + q * np.log(safe) if q else p) * safe**power, 0.0)
