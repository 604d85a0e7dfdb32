"""Temperature from 60 stations, with the mountains between them from an elevation grid.

The terrain, about Vancouver Island, is Matplotlib's sample. The stations are simulated.
"""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cbook import get_sample_data

import fem_fit as ff

sample = get_sample_data("topobathy.npz")
axes = {"lat": sample["latitude"], "lon": sample["longitude"] - 360}
heights = xr.DataArray(sample["topo"], axes, ("lat", "lon")).clip(min=0)  # the sea is level

# It is 6.5 degrees colder a kilometre up, and warmer inland. Most stations are in the valleys.
rng, land = np.random.default_rng(0), heights.to_dataframe("elev").query("elev > 0").reset_index()
land["tmax"] = 22 + 2.5 * np.tanh(land["lon"] + 124) - (land["lat"] - 49) - 0.0065 * land["elev"]
stations = land.sample(60, weights=np.exp(-land["elev"] / 700), random_state=rng)
measured = pd.Series(stations["tmax"] + rng.normal(0, 0.3, 60), name="tmax [degC]")

data = ff.Values(stations[["lon", "lat"]], measured)
whole = ff.Box(land[["lon", "lat"]].min(), land[["lon", "lat"]].max())
fit, plain = ff.fit(data, domain=whole, covariates={"elev": heights}), ff.fit(data, domain=whole)
print(fit.summary())
for name, each in (("With elevation", fit), ("Without", plain)):
    errors = each(land[["lon", "lat"]]) - land["tmax"]
    print(f"{name}, the error on land is {np.sqrt(np.mean(errors**2)):.2f} degrees rms.")
fit.write("mountains.png")
fit.write("mountains.tif")
