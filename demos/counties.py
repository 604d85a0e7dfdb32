"""Births in North Carolina's counties (Cressie 1993, from libpysal) as a smooth density."""

from importlib.util import find_spec
from pathlib import Path

import geopandas

import fem_fit as ff

examples = Path(find_spec("libpysal").origin).with_name("examples")
counties = geopandas.read_file(examples / "sids2" / "sids2.shp").set_crs("EPSG:4267")

fit = ff.fit(ff.Totals(counties, counties["BIR74"].rename("births")), bounds=(0, None))
print(fit.summary())

raleigh = geopandas.GeoSeries.from_xy([-78.64], [35.78], crs=counties.crs).to_crs("EPSG:32617")
print(f"Within 25 km of Raleigh: {fit.integrate(raleigh.buffer(25_000))[0]:,.0f} births")
fit.write("births.png")
fit.write("births.tif")
