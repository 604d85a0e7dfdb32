"""The uncertainty of a kernel fit."""

from dataclasses import dataclass

import numpy as np

from fem_fit.arrays import Floats
from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.backends.kernels.system import Equations, KernelSystem, gram
from fem_fit.backends.kernels.trend import Trend


@dataclass
class Kriging:
    """The system's `inverse` is too large to save, so a loaded fit finds it when first asked."""

    kernel: Kernel
    trend: Trend
    equations: Equations
    smoothing: float
    inverse: Floats | None = None

    def variance(self, points: Floats, along: Floats) -> Floats:
        """Of the component along a direction at each point, in units of the noise's."""
        if self.inverse is None:
            self.inverse = KernelSystem(self.kernel, self.equations).solve(self.smoothing)[2]
        kernels = gram(self.kernel, self.equations, points, along)
        cross = np.hstack([kernels, self.trend(points, along)])
        prior = self.kernel.parts(np.zeros(1))[0] * np.sum(along**2, axis=1)
        return np.maximum(prior - np.sum(cross @ self.inverse * cross, axis=1), 0) / self.smoothing
