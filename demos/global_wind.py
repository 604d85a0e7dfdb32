"""The January wind at 200 hPa from 1,500 noisy samples, with its stream function.

The folder FEM_FIT_DATA/ncep-wind must hold uwnd_mean.nc and vwnd_mean.nc, from the example data of
windspharm (NCEP/NCAR reanalysis, NOAA). The coasts are Natural Earth's, which pyogrio carries.
"""

import os
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import xarray as xr
from matplotlib import pyplot

import fem_fit as ff

folder = Path(os.environ["FEM_FIT_DATA"], "ncep-wind")
january = {c: xr.load_dataset(folder / f"{c}wnd_mean.nc")[f"{c}wnd"][0] for c in "uv"}
table = xr.Dataset(january).to_dataframe().reset_index()
area = np.cos(np.radians(table["latitude"].astype(float))).clip(0)

rng = np.random.default_rng(0)
seen = table.loc[rng.choice(len(table), 1500, replace=False, p=area / area.sum())]
noisy = pd.DataFrame(rng.normal(seen[["u", "v"]], 1.0), seen.index, ["u", "v"])

fit = ff.fit(ff.Values(seen[["longitude", "latitude"]], noisy), energy=ff.DivCurl())
errors = (fit(table[["longitude", "latitude"]]) - table[["u", "v"]]) ** 2
print(fit.summary())
print(f"error      {np.sqrt(np.average(errors.mean(axis=1), weights=area)):.2f} m/s")
fit.write("global_wind.nc", spacing=1)
fit.write("global_wind.vtu")

grid = xr.load_dataset("global_wind.nc")
figure, axes = pyplot.subplots(figsize=(9, 4.4), layout="constrained")
np.hypot(grid["u"], grid["v"]).plot(ax=axes, cmap="YlGnBu", cbar_kwargs={"label": "speed (m/s)"})
land = Path(pyogrio.__file__).parent / "tests/fixtures/naturalearth_lowres"
geopandas.read_file(land).dissolve().boundary.plot(ax=axes, color="grey", linewidth=0.5)
grid["stream_function"].plot.contour(ax=axes, levels=24, colors="k", linewidths=0.6, linestyles="-")
axes.set(title="January wind at 200 hPa and its stream function", xlabel="", ylabel="")
figure.savefig("global_wind.png", dpi=120)
