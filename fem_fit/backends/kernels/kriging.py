"""The uncertainty of a kernel fit."""

from dataclasses import dataclass, replace

import numpy as np

from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.backends.kernels.system import Equations, KernelSystem, gram
from fem_fit.backends.kernels.trend import Trend
from fem_fit.support.arrays import Floats


@dataclass
class Kriging:
    """The system's `inverse` is too large to save, so a loaded fit finds it when first asked."""

    kernel: Kernel
    trend: Trend
    equations: Equations
    smoothing: float
    inverse: Floats | None = None

    @property
    def whole_inverse(self) -> Floats:
        if self.inverse is None:
            self.inverse = KernelSystem(self.kernel, self.equations).solve(self.smoothing)[2]
        return self.inverse

    def variance(self, points: Floats, along: Floats) -> Floats:
        """Of the component along a direction at each point, in units of the noise's."""
        cross = self._cross(points, along)
        prior = self.kernel.parts(np.zeros(1))[0] * np.sum(along**2, axis=1)
        explained = np.sum(cross @ self.whole_inverse * cross, axis=1)
        return np.maximum(prior - explained, 0) / self.smoothing

    def covariance(self, points: Floats, along: Floats) -> Floats:
        """Between all of those components."""
        cross = self._cross(points, along)
        prior = gram(
            self.kernel, replace(self.equations, points=points, along=along), points, along
        )
        return (prior - cross @ self.whole_inverse @ cross.T) / self.smoothing

    def _cross(self, points: Floats, along: Floats) -> Floats:
        kernels = gram(self.kernel, self.equations, points, along)
        return np.hstack([kernels, self.trend(points, along)])
