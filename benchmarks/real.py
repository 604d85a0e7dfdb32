"""The default fit on the real cases of features.py, beside the target that other tools set.

Run: python benchmarks/real.py [case ...] [--bare] [--splits N] [--coverage], with
FEM_FIT_DATA set.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from features import CASES, Array, Split, merged
from real_data import coverage, data_path

import fem_fit as ff

URBAN = (111, 112)  # CORINE's classes of urban fabric
TARGETS = {
    "colorado-tmax": 0.73,
    "colorado-ppt": 2.62,
    "meuse": 0.345,
    "rongelap": 390,
    "gambia": 4.55,
    "pcod": 0.94,
    "pm10-stations": 6.0,
    "ozone-stations": 9.6,
    "ozone-gaps": 9.0,
    "co2": 0.142,
    "wind": 0.72,
    "muenster-mask": 0.10,
    "muenster-classes": 0.12,
    "reek-400": 5.2,
    "reek-3000": 1.25,
}


# The predictions; and what gives the mean and the std of each held-out datum, which costs more.
type Predicted = tuple[Array, Callable[[], tuple[Array, Array]]]


def beside(split: Split, table: pd.DataFrame) -> dict[str, Any]:
    """What is known at each row besides its position, as keyword arguments."""
    known: dict[str, Any] = {"time": table[split.time].to_numpy()} if split.time else {}
    if columns := [*split.covariates, *split.factors]:
        known["covariates"] = table[columns].astype(dict.fromkeys(split.factors, str))
    return known


def at_points(split: Split) -> Predicted:
    train, test = split.train, split.test
    old, new = (table[list(split.coords)].to_numpy(float) for table in (train, test))
    values, known = train[split.value].to_numpy(float), beside(split, train)
    if split.exposure:
        data = ff.Counts(old, values, exposure=train[split.exposure], **known)
    elif split.trials:
        data = ff.Counts(old, values, trials=train[split.trials], **known)
    else:
        data = ff.Values(old, values, **known)
    options: dict[str, Any] = {"faults": split.faults} if split.faults else {}
    if split.kind != "plane":
        options["crs"] = "EPSG:4326"
    fit = ff.fit(data, **options)
    if split.kind != "sphere":
        # The default domain surrounds the data alone, and a held-out point may lie beyond it.
        chart, both = fit.domain.chart, np.vstack([old, new])
        if not fit.domain.contains(chart.to_plane(new)).all():
            box = ff.Box.around(both.min(axis=0), both.max(axis=0), len(old))
            fit = ff.fit(data, domain=box, **options)
    asked = beside(split, test)
    mean = fit(new, **asked)

    def of_data() -> tuple[Array, Array]:
        std = fit.std(new, noise=not split.is_truth, **asked)
        if not (column := split.exposure or split.trials):
            return mean, std
        # The rate's error grows with the size of a count, and its noise with the root of that.
        sizes, of_rate = test[column].to_numpy(float), fit.std(new, **asked)
        return sizes * mean, np.sqrt((sizes * of_rate) ** 2 + sizes * (std**2 - of_rate**2))

    return mean, of_data


def in_zones(split: Split, use: str = "classes") -> Predicted:
    known = {}
    if raster := split.raster:
        (rows, columns), grid = raster.values.shape, raster.transform
        x, y = (
            grid.c + grid.a * (np.arange(columns) + 0.5),
            grid.f + grid.e * (np.arange(rows) + 0.5),
        )
        cover = xr.DataArray(raster.values, {"y": y, "x": x}, ("y", "x"))
        known[use] = cover.where(cover > 0) if use == "classes" else cover.isin(URBAN)
    totals = ff.Totals(split.train["geometry"], split.train[split.value], **known)
    fit, zones = ff.fit(totals, bounds=(0, None)), split.test["geometry"]
    sums = fit.integrate(zones)
    return sums, lambda: (sums, fit.sample_integrals(zones, 200, seed=0).std(axis=0))


# Each run is a case and the way to predict its splits.
RUNS: dict[str, tuple[str, Callable[[Split], Predicted]]] = {
    **{name: (name, at_points) for name in CASES if name != "muenster"},
    "muenster-mask": ("muenster", partial(in_zones, use="ancillary")),
    "muenster-classes": ("muenster", in_zones),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"prefixes of: {', '.join(RUNS)}")
    parser.add_argument("--bare", action="store_true", help="without covariates, rasters or faults")
    parser.add_argument("--splits", type=int, help="score only the first so many of each case")
    parser.add_argument("--coverage", action="store_true", help="of the 95%% intervals, too")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FitWarning)
    for name, (case, predict) in RUNS.items():
        if not name.startswith(tuple(arguments.cases) or ""):
            continue
        splits = CASES[case](data_path(""))[: arguments.splits]
        if arguments.bare:
            splits = [
                replace(s, covariates=(), factors=(), raster=None, faults=None) for s in splits
            ]
        started = sum(os.times()[:4])  # with child processes, such as Gmsh
        each, spreads = zip(*map(predict, splits), strict=True)
        prediction = np.concatenate(each)
        seconds, whole = sum(os.times()[:4]) - started, merged(splits)
        parts = "".join(f"  {p} {whole.score(prediction, whole.test[p]):.4g}" for p in whole.parts)
        if arguments.coverage:
            means, stds = np.concatenate([spread() for spread in spreads], axis=1)
            parts += coverage(whole.test[whole.value].to_numpy(float), means, stds)
        print(
            f"{name:17} {whole.metric} {whole.score(prediction):.4g}{parts}  "
            f"target {TARGETS.get(name, '-')}  {seconds:.1f} CPU s",
            flush=True,
        )


if __name__ == "__main__":
    main()
