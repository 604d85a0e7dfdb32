"""An incompressible flow in 3D from noisy particle velocities."""

import numpy as np

import fem_fit as ff


def flow(points: np.ndarray) -> np.ndarray:
    """The Arnold-Beltrami-Childress flow."""
    return np.sin(points[:, [2, 0, 1]]) + np.cos(points[:, [1, 2, 0]])


rng = np.random.default_rng(0)
points, test = rng.uniform(0, 4, (300, 3)), rng.uniform(0.2, 3.8, (2000, 3))
data = ff.Values(points, flow(points) + rng.normal(0, 0.2, (300, 3)))

for energy in (ff.Smoothness(2), ff.DivergenceFree(2)):
    fit = ff.fit(data, energy=energy, space=ff.Splines(6))
    error = np.linalg.norm(fit(test) - flow(test)) / np.linalg.norm(flow(test))
    print(f"{energy}: error {error:.3f}, divergence up to {np.abs(fit.divergence(test)).max():.0e}")
fit.write("flow.png")
fit.write("flow.pvtu")
