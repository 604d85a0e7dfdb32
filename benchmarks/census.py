"""Counts moved from large regions to the small ones within them, beside plain area weighting.

Run: python benchmarks/census.py. The error is the share of all people put in the wrong region.
"""

import warnings

import geopandas
import numpy as np
import pandas as pd
from real_data import data_path

import fem_fit as ff


def counties() -> tuple[geopandas.GeoDataFrame, pd.Series]:
    shapes = geopandas.read_file(data_path("us-counties/counties-10m.json"), layer="counties")
    table = pd.read_csv(data_path("us-counties/co-est2019-alldata.csv")).query("SUMLEV == 50")
    people = table.set_index(1000 * table["STATE"] + table["COUNTY"])["POPESTIMATE2019"]
    shapes["people"] = shapes["id"].astype(int).map(people)
    shapes = shapes.dropna(subset="people").set_crs(4326).to_crs(5070)
    shapes = shapes[~shapes["id"].str[:2].isin(["02", "15"])]
    return shapes, shapes["id"].str[:2]


def tracts() -> tuple[geopandas.GeoDataFrame, pd.Series]:
    shapes = geopandas.read_file(data_path("ny8-tracts/NY8_utm18.gpkg"))
    return shapes.rename(columns={"POP8": "people"}), shapes["AREAKEY"].str[:5]


for name, load in (("states to counties", counties), ("counties to tracts", tracts)):
    small, parents = load()
    small.geometry = small.make_valid(method="structure", keep_collapsed=False)
    large = small[["geometry", "people"]].dissolve(parents.to_numpy(), aggfunc="sum")
    estimates = {"area weighting": small.area * parents.map(large["people"] / large.area)}
    for order in (1, 2):
        with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
            fit = ff.fit(
                ff.Totals(large, large["people"]), bounds=(0, None), energy=ff.Smoothness(order)
            )
        estimates[f"order {order}"] = fit.integrate(small)
    errors = {
        k: np.abs(e - small["people"]).sum() / small["people"].sum() / 2
        for k, e in estimates.items()
    }
    print(f"{name}: " + ", ".join(f"{method} {error:.3f}" for method, error in errors.items()))
