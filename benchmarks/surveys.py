"""The default fit on surveys as people lay them out, beside linear interpolation and a thin plate.

Run: python benchmarks/surveys.py [survey ...] [--seeds N] [--thin-plate] [--turned] [--stretched]
With --coverage, it also says how many new measurements lie within the 95% intervals.
The real surveys need FEM_FIT_DATA. For them, the seed says which lines are held out.
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from layouts import SURVEYS, Floats, Survey
from real_data import coverage, data_path
from scipy.interpolate import griddata
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import fem_fit as ff


def atlantic(axis: str, factor: float, seed: int) -> Survey:
    """A real section of temperature against pressure, with every fourth station held out."""
    table = pd.read_csv(data_path("ctd-section/bottles.csv"))
    table = table.dropna(subset=["temperature", "pressure"])
    out, values = pd.factorize(table.station)[0] % 4 == seed % 4, table.temperature.to_numpy()
    points = np.c_[factor * table[axis], table.pressure]
    return Survey(points[~out], values[~out], points[out], values[out])


def glacier(seed: int) -> Survey:
    """Real contours, with every third level held out."""
    table = pd.read_csv(data_path("glacier/contours.csv"))
    out = np.unique(table.z, return_inverse=True)[1] % 3 == seed % 3
    points, values = table[["x", "y"]].to_numpy(), table.z.to_numpy(float)
    return Survey(points[~out], values[~out], points[out], values[out])


REAL = {
    "atlantic-m": partial(atlantic, "along_km", 1000),
    "atlantic-km": partial(atlantic, "along_km", 1),
    "atlantic-lon": partial(atlantic, "lon", 1),
    "glacier": glacier,
}


def _unit(survey: Survey) -> tuple[Floats, Floats]:
    """Each axis scaled to the data's range, as a user of the other tools would."""
    lower, span = survey.points.min(axis=0), np.ptp(survey.points, axis=0)
    return (survey.points - lower) / span, (survey.test - lower) / span


def linear(survey: Survey) -> Floats:
    """Delaunay interpolation, and the nearest value outside the hull."""
    points, test = _unit(survey)
    inside, nearest = (griddata(points, survey.values, test, how) for how in ("linear", "nearest"))
    return np.where(np.isnan(inside), nearest, inside)


def thin_plate(survey: Survey) -> Floats:
    """With its smoothing tuned against the truth; on 4,500 of the points if there are more."""
    points, test = _unit(survey)
    some = np.random.default_rng(0).permutation(len(points))[:4500]
    centres, free = points[some], points.shape[1] + 1

    def rows(at: Floats) -> Floats:
        squares = cdist(at, centres, "sqeuclidean")
        return np.c_[xlogy(squares, squares) / 2, np.ones(len(at)), at]

    top, at_test = rows(centres), rows(test)
    system = np.r_[top, np.c_[top[:, -free:].T, np.zeros((free, free))]]
    noisy, data = (np.r_[v, np.zeros(free)] for v in (np.ones(len(some)), survey.values[some]))
    tried = 10.0 ** np.arange(-8, 2, 1.5)
    fits = (at_test @ np.linalg.solve(system + np.diag(s * noisy), data) for s in tried)
    return min(fits, key=survey.error)


def fitted(survey: Survey) -> ff.Fit:
    return ff.fit(ff.Values(survey.points, survey.values))


def default(survey: Survey) -> Floats:
    return fitted(survey)(survey.test)


def covered(survey: Survey, fit: ff.Fit) -> str:
    measured = np.random.default_rng(1).normal(survey.truth, survey.noise)
    return (
        coverage(measured, fit(survey.test), fit.std(survey.test, noise=True))
        + f" with std_factor {fit.std_factor}"
    )


def turned(survey: Survey) -> Survey:
    """By half a radian in the plane of the first two axes."""
    turn = np.eye(survey.points.shape[1])
    turn[:2, :2] = [[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]]
    return replace(survey, points=survey.points @ turn, test=survey.test @ turn)


def stretched(survey: Survey) -> Survey:
    """With the first axis in kilometres."""
    units = np.r_[1e-3, np.ones(survey.points.shape[1] - 1)]
    return replace(survey, points=survey.points * units, test=survey.test * units)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surveys", nargs="*", help=f"prefixes of: {', '.join(SURVEYS | REAL)}")
    parser.add_argument("--seeds", type=int, default=1)
    for flag in ("--thin-plate", "--turned", "--stretched", "--coverage"):
        parser.add_argument(flag, action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FitWarning)
    peers, ratios = [linear] + [thin_plate] * arguments.thin_plate, []
    changes = [turned] * arguments.turned + [stretched] * arguments.stretched
    for name, make in (SURVEYS | REAL).items():
        for seed in range(arguments.seeds * name.startswith(tuple(arguments.surveys) or "")):
            survey, started = make(seed), time.process_time()
            errors = {"fem_fit": survey.error((fit := fitted(survey))(survey.test))}
            seconds = time.process_time() - started
            errors |= {peer.__name__: survey.error(peer(survey)) for peer in peers}
            ratios.append([errors["fem_fit"] / errors[peer.__name__] for peer in peers])
            for change in changes:
                errors[change.__name__] = (other := change(survey)).error(default(other))
            figures = "  ".join(f"{tool} {error:.4g}" for tool, error in errors.items())
            figures += covered(survey, fit) if arguments.coverage else ""
            print(f"{name:13} {seed}  {figures}  {seconds:.0f} s", flush=True)
    for peer, column in zip(peers, np.transpose(ratios), strict=True):
        mean = np.exp(np.log(column).mean())
        print(f"over {peer.__name__}: geometric mean {mean:.2f}, worst {column.max():.2f}")


if __name__ == "__main__":
    main()
