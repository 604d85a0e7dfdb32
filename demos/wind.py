"""The jet stream over Asia from 80 stations, and its divergent and rotational parts."""

from pathlib import Path

import numpy as np
import pandas as pd

import fem_fit as ff

table = pd.read_csv(Path(__file__).with_name("data") / "january_wind.csv", comment="#")
table = table.sample(frac=1, random_state=0)

points, wind = table[["longitude", "latitude"]], table[["uwnd", "vwnd"]]

region = ff.Box(points.min(), points.max())
for energy in (ff.Smoothness(2), ff.DivergenceFree(2), ff.DivCurl()):
    fit = ff.fit(ff.Values(points[:80], wind[:80]), domain=region, energy=energy)
    error = np.linalg.norm(fit(points[80:]) - wind[80:]) / np.linalg.norm(wind[80:])
    print(f"{fit.energy}: relative error {error:.3f} at the other points")

divergent, rotational = fit.helmholtz(points)
print(f"rms of the parts: {divergent.std():.1f} and {rotational.std():.1f} m/s")
fit.write("wind.png")
fit.write("wind.nc")
