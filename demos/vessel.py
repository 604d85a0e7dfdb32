"""A concentration that rises along a bent vessel, whose two legs must not be confused."""

from pathlib import Path

import numpy as np

import fem_fit as ff

rng = np.random.default_rng(0)
along = rng.uniform(-1.5, 1.5 + 0.6 * np.pi, 800)  # the distance along the centre line
angle = np.clip(along / 0.6, 0, np.pi)
across, up = rng.uniform(-0.25, 0.25, (2, 800))
radius, leg = 0.6 + across, -np.abs(along - 0.6 * angle)
points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle) + leg, up])

data = ff.Values(points, along + rng.normal(0, 0.1, 800))
fit = ff.fit(data, domain=Path(__file__).parents[1] / "meshes/vessel.geo", energy=ff.Smoothness(2))
print(fit.summary())
print(f"error      {np.sqrt(np.mean((fit(points) - along) ** 2)):.3f} rms, with noise of 0.1")
fit.write("vessel.png")
fit.write("vessel.vtu")
