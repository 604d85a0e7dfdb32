"""The pressure round a cylinder at a Reynolds number of 20, from 400 noisy velocities.

The truth is Schäfer and Turek's channel, whose drag coefficient is 5.58. With its inflow and its
walls given and no data, `fit` just solves the equations.
"""

import numpy as np
import shapely
from matplotlib import pyplot

import fem_fit as ff

channel = shapely.box(0, 0, 1.2, 0.41) - shapely.Point(0.2, 0.2).buffer(0.05, quad_segs=32)
water, walls = ff.Flow(viscosity=0.001), ff.NoSlip(["ymin", "ymax", "holes"])
inflow = ff.NoSlip("xmin", lambda p: np.outer(1.2 * p[:, 1] * (0.41 - p[:, 1]) / 0.41**2, [1, 0]))
truth = ff.fit(domain=channel, energy=water, boundary=[inflow, walls, ff.Traction(0, "xmax")])

rng = np.random.default_rng(0)
points = rng.uniform((0, 0), (0.8, 0.41), (400, 2))
points = points[shapely.contains_xy(channel, points)]
velocities = truth(points) + rng.normal(0, 0.01, points.shape)
data = ff.Values(points, velocities)
fit = ff.fit(data, domain=channel & shapely.box(0, 0, 0.8, 0.41), energy=water, boundary=walls)
print(fit.summary())
drag, error = (each[0] / 0.002 for each in fit.force("holes", std=True))
print(f"drag       {drag:.2f} ± {error:.2f}, and in truth {truth.force('holes')[0] / 0.002:.2f}")
fit.write("cylinder.vtu", std=True)

grid = fit.to_xarray(spacing=0.002)
figure, axes = pyplot.subplots(figsize=(8, 3.6), layout="constrained")
grid["pressure"].plot(ax=axes, cmap="RdBu_r", cbar_kwargs={"label": "pressure"})
axes.quiver(*points.T, *velocities.T, width=0.002)
axes.set(aspect="equal", title="The pressure, and the measured velocities")
figure.savefig("cylinder.png", dpi=110)
