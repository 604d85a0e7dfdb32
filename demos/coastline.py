"""Soundings inside a real coastline: the Salish Sea, from Matplotlib's sample data."""

import contourpy
import numpy as np
import pandas as pd
import shapely
from matplotlib.cbook import get_sample_data

import fem_fit as ff

relief = dict(get_sample_data("topobathy.npz"))
# Kilometres from the south-west corner.
east = (relief["longitude"] - relief["longitude"][0]) * 111.2 * np.cos(np.radians(49))
north = (relief["latitude"] - relief["latitude"][0]) * 111.2

contours = contourpy.contour_generator(east, north, relief["topo"], fill_type="OuterOffset")
waters = [np.split(xy, ends[1:-1]) for xy, ends in zip(*contours.filled(-1e4, -0.5), strict=True)]
sea = max((shapely.Polygon(rings[0], rings[1:]) for rings in waters), key=shapely.area)

x, y = np.meshgrid(east, north)
nodes = pd.DataFrame(
    {"east_km": x.ravel(), "north_km": y.ravel(), "depth_m": -relief["topo"].ravel()}
)
nodes = nodes[shapely.contains_xy(sea, x, y).ravel()].sample(frac=1, random_state=0)
points, depths = nodes[["east_km", "north_km"]], nodes["depth_m"]

fit = ff.fit(ff.Values(points[:1000], depths[:1000]), domain=sea)
print(fit.summary())
errors = fit(points[1000:]) - depths[1000:]
print(f"held out   {np.sqrt(np.mean(errors**2)):.1f} m rms; the depths' sd is {depths.std():.0f} m")
fit.write("coastline.png", std=True)
fit.write("coastline.vtu", std=True)
