"""Real data inside real outlines: a fifth is held out (Chesapeake: four fifths).

Run: python benchmarks/outlines.py [name ...]. It writes a picture of each.
"""

import sys

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from real_data import data_path, read_rda, rms
from scipy.interpolate import RBFInterpolator

import fem_fit as ff

type Survey = tuple[pd.DataFrame, pd.Series, object, float]  # the last is the share to fit


def aral() -> Survey:
    table = read_rda("aral-sea/aral.rda")["aral"].dropna().rename(columns=str)
    shore = read_rda("aral-sea/aral.bnd.rda")["aral.bnd"]
    return table[["lon", "lat"]], table["chl"], np.column_stack([shore["lon"], shore["lat"]]), 0.8


def meuse() -> Survey:
    table = pd.read_csv(data_path("meuse/meuse.txt"))
    area = np.asarray(read_rda("meuse/meuse.area.rda")["meuse.area"])
    return table[["x", "y"]], np.log(table["zinc"]).rename("log_zinc"), area, 0.8


def chesapeake() -> Survey:
    model = xr.load_dataset(data_path("chesapeake-bay/ctcbay.nc"))
    table = pd.DataFrame(
        {name: model[name].to_numpy().astype(float) for name in ("lon", "lat", "depth")}
    )
    triangles = table[["lon", "lat"]].to_numpy()[model["ele"].to_numpy().astype(int) - 1]
    return (
        table[["lon", "lat"]],
        table["depth"],
        shapely.union_all(shapely.polygons(triangles)),
        0.2,
    )


def main(names: list[str]) -> None:
    for survey in (aral, meuse, chesapeake):
        if names and survey.__name__ not in names:
            continue
        points, values, outline, share = survey()
        known = np.random.default_rng(0).permutation(len(values)) < share * len(values)
        fit = ff.fit(ff.Values(points[known], values[known]), domain=outline)
        ours = rms(fit(points[~known]) - values[~known])
        scaled = ((points - points.mean()) / np.ptp(points.to_numpy(), axis=0).max()).to_numpy()
        splines = [
            rms(
                RBFInterpolator(scaled[known], values[known], smoothing=s)(scaled[~known])
                - values[~known]
            )
            for s in (0, *np.geomspace(1e-6, 1, 13))
        ]
        print(fit.summary())
        print(
            f"{survey.__name__}: held-out rms {ours:.3g}; SciPy's thin-plate spline "
            f"{splines[0]:.3g}, or {min(splines):.3g} tuned on the held-out points\n"
        )
        fit.write(f"{survey.__name__}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
