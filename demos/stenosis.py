"""The shear on the wall of a narrowed vessel, from the mean velocities of noisy voxels.

The truth is a solution of Stokes's equations, in millimetres and seconds.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import fem_fit as ff

mesh, blood = Path(__file__).parents[1] / "meshes/stenosis.geo", ff.Flow(0.0035, density=0)
inflow = ff.NoSlip("xmin", lambda p: np.outer(100 - 4 * np.sum(p[:, 1:] ** 2, axis=1), [1, 0, 0]))
truth = ff.fit(domain=mesh, energy=blood, boundary=[inflow, ff.Traction(0, "xmax"), ff.NoSlip()])

rng, side = np.random.default_rng(0), 1.5
voxels = np.mgrid[0.75:30:side, -4.5:5:side, -4.5:5:side].reshape(3, -1).T
voxels = voxels[np.isfinite(truth(voxels)[:, 0])]
within = side * np.mgrid[-0.4:0.5:0.2, -0.4:0.5:0.2, -0.4:0.5:0.2].reshape(3, -1).T
means = np.nan_to_num(truth(voxels[:, None] + within)).mean(axis=1)
data = ff.Values(voxels, rng.normal(means, 5), footprint=side)
fit = ff.fit(
    data, domain=mesh, energy=blood, boundary=[ff.Boundary(where=["xmin", "xmax"]), ff.NoSlip()]
)
print(fit.summary())
fit.write("stenosis.vtu")  # and stenosis_wall.vtu

x, angle = np.meshgrid(np.linspace(0.5, 29.5, 90), np.linspace(0, 2 * np.pi, 49))
radius = 5 - 2 * np.exp(-(((x - 15) / 5) ** 2))
wall = np.stack([x, radius * np.cos(angle), radius * np.sin(angle)], axis=-1)
tiles = np.stack([wall[:-1, :-1], wall[1:, :-1], wall[1:, 1:], wall[:-1, 1:]], 2).reshape(-1, 4, 3)
shear, true = (np.linalg.norm(each.wall_shear(tiles.mean(axis=1)), axis=1) for each in (fit, truth))
print(f"shear      {np.linalg.norm(shear - true) / np.linalg.norm(true):.1%} from the truth")
figure, axes = pyplot.subplots(
    figsize=(6, 3.6), layout="constrained", subplot_kw={"projection": "3d"}
)
surface = axes.add_collection3d(
    Poly3DCollection(tiles, array=shear, antialiased=False, clip_on=False)
)
axes.set_box_aspect((3, 1, 1), zoom=1.35)
axes.set_axis_off()
figure.colorbar(surface, ax=axes, shrink=0.7, pad=0.15, label="wall shear (Pa)")
figure.savefig("stenosis.png", dpi=110)
