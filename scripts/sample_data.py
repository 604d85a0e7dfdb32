"""Write the tutorial's soundings and coast, from the relief grid that comes with Matplotlib."""

from pathlib import Path

import contourpy
import numpy as np
import pandas as pd
import shapely
from matplotlib.cbook import get_sample_data

FOLDER = Path(__file__).resolve().parent.parent / "demos" / "data"
NOTE = """\
# Depths of the Salish Sea and the Pacific off Vancouver Island.
# They are random nodes of the relief grid in Matplotlib's sample data (topobathy.npz).
"""

relief = dict(get_sample_data("topobathy.npz"))
lon, lat = np.meshgrid(relief["longitude"].astype(float) - 360, relief["latitude"].astype(float))

contours = contourpy.contour_generator(lon, lat, relief["topo"], fill_type="OuterOffset")
waters = [np.split(xy, ends[1:-1]) for xy, ends in zip(*contours.filled(-1e4, -0.5), strict=True)]
water = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in waters])
# Channels and islets that the grid hardly resolves would only add tiny cells to the mesh.
water = water.buffer(-0.006).buffer(0.012).buffer(-0.006)
sea = max(shapely.get_parts(water), key=shapely.area)
sea = shapely.Polygon(sea.exterior, [ring for ring in sea.interiors if ring.length > 0.2])
sea = shapely.set_precision(sea.simplify(0.012), 1e-4)
(FOLDER / "salish_sea.geojson").write_text(shapely.to_geojson(sea) + "\n")

nodes = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel(), "depth (m)": -relief["topo"].ravel()})
nodes = nodes.round(4)[nodes["depth (m)"] > 0]
nodes = nodes[shapely.contains_xy(sea.buffer(-1e-3), nodes["lon"], nodes["lat"])]
table = nodes.sample(500, random_state=0).to_csv(index=False)
(FOLDER / "soundings.csv").write_text(NOTE + table)
