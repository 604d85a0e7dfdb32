"""A month of simulated ozone: a plume drifts over 60 stations, which miss a fifth of their days."""

import numpy as np
import pandas as pd

import fem_fit as ff

rng = np.random.default_rng(0)
stations = rng.uniform([-93, 37], [-83, 44], (60, 2)).round(3)
station, day = np.nonzero(rng.random((60, 30)) > 0.2)
lon, lat = stations[station].T
plume = np.exp(
    -(((lon + 92 - day / 3.6) / 2.5) ** 2) - ((lat - 40.5 - 2 * np.sin(day / 4)) / 2) ** 2
)
ozone = 40 + 45 * plume + rng.normal(0, 2, 60)[station] + rng.normal(0, 3, len(day))
dates = pd.Timestamp("2024-06-01") + pd.to_timedelta(day, "D")
table = pd.DataFrame({"lon": lon, "lat": lat, "date": dates, "ozone (ppb)": ozone.round(1)})
table.to_csv("ozone.csv", index=False)

fit = ff.fit(ff.Values(table[["lon", "lat"]], table["ozone (ppb)"], time=table["date"]))
print(fit.summary())
fit.write("ozone.png")
