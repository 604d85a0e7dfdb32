"""Soundings inside a real coastline: the Salish Sea, from Matplotlib's sample data."""

from pathlib import Path

import pandas as pd

import fem_fit as ff

DATA = Path(__file__).with_name("data")

table = pd.read_csv(DATA / "soundings.csv", comment="#")
soundings = ff.Values(table[["lon", "lat"]], table["depth (m)"])

fit = ff.fit(soundings, domain=DATA / "salish_sea.geojson", transform="sqrt")
print(fit.summary())
fit.write("coastline.png", std=True)
fit.write("coastline.vtu", std=True)
