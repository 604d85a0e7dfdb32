"""Real vector fields: the error on a fifth held out, beside a fit component by component.

Run: python benchmarks/vectors.py [name ...]. It writes a picture of each.
"""

import sys
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from real_data import data_path, rms
from scipy.io import loadmat

import fem_fit as ff


@dataclass
class Survey:
    points: np.ndarray
    values: np.ndarray
    energies: list[Any]
    per_point: dict[str, np.ndarray] = field(default_factory=dict)  # sigma or directions
    options: dict[str, Any] = field(default_factory=dict)


def kilometres(degrees: np.ndarray, origin: tuple[float, float]) -> np.ndarray:
    return (degrees - origin) * 111.2 * [np.cos(np.radians(origin[1])), 1]


def gps() -> Survey:
    table = pd.read_csv(data_path("california-gps/california-gps.csv"))
    # Most stations are listed twice, and a copy would give away the one held out.
    table = table[~table[["longitude", "latitude"]].round(3).duplicated()]
    points = kilometres(table[["longitude", "latitude"]].to_numpy(), (241, 37))
    velocities = 1000 * table[["velocity_east", "velocity_north"]].to_numpy()
    return Survey(points, velocities, [ff.DivCurl()])


def western_gps() -> Survey:
    table = np.loadtxt(data_path("western-us-gps/wus_gps_final.txt"))
    return Survey(kilometres(table[:, :2], (-117, 40)), table[:, 2:4], [ff.Elastic(0.25)])


def tip_vortex() -> Survey:
    table = np.loadtxt(data_path("piv-tip-vortex/PIVchallengeCaseAvelField.txt"))
    return Survey(
        table[:, :2], table[:, 2:4], [ff.DivergenceFree(), ff.Flow(10)]
    )  # an eddy viscosity


def tracers() -> Survey:
    now, then = (
        np.loadtxt(data_path(f"ptv-turbulence/ptv_is.{n}"), skiprows=1) for n in (10010, 10011)
    )
    linked = now[now[:, 1] >= 0]
    starts, ends = linked[:, 2:], then[linked[:, 1].astype(int), 2:]
    return Survey((starts + ends) / 2, 500 * (ends - starts), [ff.DivergenceFree(), ff.Flow(1)])


def magnet() -> Survey:
    names = ["x_vec", "y_vec", "z_vec", "Bx", "By", "Bz"]
    arrays = loadmat(next(data_path("halbach-bfield").glob("*.mat")), variable_names=names)
    table = np.column_stack([arrays[name].ravel() for name in names])
    return Survey(table[:, :3], table[:, 3:], [ff.CurlFree(), ff.DivergenceFree(), ff.Harmonic()])


def radar() -> Survey:
    folder, origin, tables = data_path("hfradar-monterey"), (-122.1, 36.7), []
    for path in sorted(folder.glob("*_2200.ruv")):
        lines = path.read_text("latin-1").splitlines()
        names = next(line for line in lines if line.startswith("%TableColumnTypes")).split()[1:]
        tables.append(pd.DataFrame(np.loadtxt(lines, comments="%"), columns=names))
    table = pd.concat(tables)
    heading = np.radians(table["HEAD"].to_numpy())
    return Survey(
        kilometres(table[["LOND", "LATD"]].to_numpy(), origin),
        table["VELO"].to_numpy(),
        [ff.DivCurl(), ff.DivergenceFree()],
        {"directions": np.column_stack([np.sin(heading), np.cos(heading)])},
        {"domain": kilometres(np.loadtxt(folder / "OMA_boundary.txt"), origin)},
    )


def main(names: list[str]) -> None:
    for load in (gps, western_gps, tip_vortex, tracers, magnet, radar):
        if names and load.__name__ not in names:
            continue
        survey = load()
        points, values = survey.points, survey.values
        known = np.random.default_rng(0).permutation(len(points)) < 0.8 * len(points)
        data = ff.Values(
            points[known], values[known], **{k: a[known] for k, a in survey.per_point.items()}
        )
        print(f"{load.__name__}: the data's sd is {rms(values - values.mean(axis=0)):.3g}")
        for energy in (ff.Smoothness(), *survey.energies):
            with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
                fit = ff.fit(data, energy=energy, **survey.options)
            predicted = fit(points)
            if "directions" in survey.per_point:
                predicted = np.sum(predicted * survey.per_point["directions"], axis=1)
            errors = (predicted - values)[~known]
            seconds = fit.info["seconds"]
            name = (
                fit.energy
                if not energy.is_law or fit.energy.is_law
                else f"a plain fit for {energy}"
            )
            print(
                f"  {rms(errors[~np.isnan(errors)]):.3g} by {name}, {seconds:.0f} s",
                flush=True,
            )
        fit.write(f"{load.__name__}.png")


if __name__ == "__main__":
    main(sys.argv[1:])
