"""How long the automatic fit takes, as ratios to a peer's processor time in the same run.

Run: python benchmarks/waiting.py [group or case ...] [--alone], with FEM_FIT_DATA set.
The peers are GPBoost, GMT and SciPy; `--alone` leaves them out.
"""

import argparse
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import peers
import problems
import real
from features import CASES, Split
from layouts import SURVEYS, Survey
from real_data import data_path, read_rda, rms

import fem_fit as ff

type Run = Callable[[], float]  # gives the error


@dataclass(frozen=True)
class Race:
    name: str
    ours: Run
    theirs: Run


def kriged(old: np.ndarray, values: np.ndarray, new: np.ndarray, **model: object) -> np.ndarray:
    import gpboost

    mean, scale = values.mean(), values.std()
    process = gpboost.GPModel(gp_coords=old, num_parallel_threads=1, **model)
    process.fit(y=(values - mean) / scale, X=np.ones((len(old), 1)))
    return mean + scale * process.predict(gp_coords_pred=new, X_pred=np.ones((len(new), 1)))["mu"]


def automatic(survey: Survey) -> float:
    found = ff.fit(ff.Values(survey.points, survey.values))(survey.test)
    return rms((found - survey.truth)[np.isfinite(found)])


def four_materns(survey: Survey) -> float:
    """The error is the mean of theirs."""
    centre = survey.points.mean(axis=0)
    fit = partial(kriged, survey.points - centre, survey.values, survey.test - centre)
    kinds = [(name, shape) for name in ("matern", "matern_ard") for shape in (0.5, 1.5)]
    return float(np.mean([survey.error(fit(cov_function=n, cov_fct_shape=s)) for n, s in kinds]))


def one_matern(survey: Survey) -> float:
    lower, sides = survey.points.min(axis=0), np.ptp(survey.points, axis=0)
    old, new = ((points - lower) / sides for points in (survey.points, survey.test))
    model = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    return survey.error(kriged(old, survey.values, new, **model))


def plain(split: Split) -> Survey:
    """Degrees become about kilometres."""
    latitude = np.radians(split.train[split.coords[1]].mean())
    scale = 111 * np.array([np.cos(latitude), 1]) if split.kind == "degrees" else 1
    old, new = (scale * t[list(split.coords)].to_numpy(float) for t in (split.train, split.test))
    return Survey(
        old,
        *(split.train[split.value].to_numpy(float), new),
        split.test[split.value].to_numpy(float),
    )


def stations() -> Iterator[Race]:
    tables = read_rda("sic97-rainfall/sic97.rda")
    points, rain = (
        np.array(tables["sic_full"].coords),
        tables["sic_full"].data["rainfall"].to_numpy(float),
    )
    known = tables["sic_full"].data["ID"].isin(tables["sic_obs"].data["ID"]).to_numpy()
    found = {"sic97": Survey(points[known], rain[known], points[~known], rain[~known])}
    for name in ("jura-co", "jura-ni", "meuse", "colorado-tmax", "colorado-ppt"):
        found[name] = plain(CASES[name](data_path(""))[0])
    for name, survey in found.items():
        yield Race(name, partial(automatic, survey), partial(four_materns, survey))


def surveys() -> Iterator[Race]:
    for name in list(SURVEYS)[:10]:
        survey = SURVEYS[name](0)
        yield Race(name, partial(automatic, survey), partial(one_matern, survey))


def series() -> Iterator[Race]:
    def theirs(split: Split) -> float:
        survey, times = plain(split), [t[split.time].to_numpy() for t in (split.train, split.test)]
        old, new = (np.c_[t, p] for t, p in zip(times, (survey.points, survey.test), strict=True))
        model = {"cov_function": "matern_space_time", "cov_fct_shape": 0.5, "gp_approx": "vecchia"}
        return survey.error(kriged(old, survey.values, new, **model))

    for name in ("pm10-stations", "ozone-stations", "ozone-gaps"):
        (split,) = CASES[name](data_path(""))
        yield Race(name, lambda s=split: s.score(real.at_points(s)[0]), partial(theirs, split))


def baja() -> Iterator[Race]:
    """From the table to a NetCDF grid. There is no error to give."""
    path, grid = data_path("baja-bathymetry/baja-bathymetry.csv"), "-R245/255/20/30 -I1m -Vq"

    def ours() -> float:
        table = pd.read_csv(path)
        with tempfile.TemporaryDirectory() as folder:
            ff.fit(ff.Values(table.iloc[:, :2], table.iloc[:, 2])).write(f"{folder}/z.nc")
        return np.nan

    def theirs() -> float:
        with tempfile.TemporaryDirectory() as folder:
            run = partial(subprocess.check_output, cwd=folder)
            medians = run(["gmt", "blockmedian", path.resolve(), "-h1", *grid.split()])
            run(["gmt", "surface", "-Gz.nc", *grid.split()], input=medians)
        return np.nan

    yield Race("baja", ours, theirs)


def rough() -> Iterator[Race]:
    def ours(p: problems.Problem) -> float:
        return automatic(Survey(p.points, p.values, p.test, p.truth))

    def theirs(p: problems.Problem) -> float:
        return rms(peers.scipy_pspline(p, 195, 0.09, 3)(p.test) - p.truth)

    for seed in range(3):
        problem = problems.rough(seed, 1_000_000)
        yield Race(f"rough-{seed}", partial(ours, problem), partial(theirs, problem))


def robust() -> Iterator[Race]:
    """Against our own plain fit, on 600 noisy vectors of which 3% are spikes."""

    def run(p: problems.Problem, values: np.ndarray, robust: bool) -> float:
        return rms(ff.fit(ff.Values(p.points, values), robust=robust)(p.test) - p.truth)

    for seed in range(2):
        p, rng = problems.vortex2d(seed, 600), np.random.default_rng(seed)
        errors = p.values.std() * rng.normal(size=p.values.shape)
        values = p.values + errors * np.where(rng.random((600, 1)) < 0.03, 3, 0.2)
        yield Race(f"robust-{seed}", partial(run, p, values, True), partial(run, p, values, False))


# With the most that the geometric mean of the ratios should be.
GROUPS = {stations: 2, surveys: 0.5, baja: 3, rough: 0.7, robust: 2, series: 0.5}


def timed(run: Run) -> tuple[float, float]:
    started = sum(os.times()[:4])  # with child processes
    return run(), max(sum(os.times()[:4]) - started, 0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"{', '.join(g.__name__ for g in GROUPS)}; or group:case"
    )
    parser.add_argument("--alone", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for dim in (2, 3):  # neither side is timed while it loads its code
        points, energy = np.random.default_rng(0).random((60, dim)), ff.Smoothness(3, 0.5)
        ff.fit(ff.Values(points, points[:, 0] ** 2), energy=energy, space=ff.Splines(2))(points)
    if not arguments.alone:
        kriged(points, points[:, 0], points)
    for group, target in GROUPS.items():
        wanted = [name.partition(":") for name in arguments.names or [group.__name__]]
        cases, ratios = [case for name, _, case in wanted if name == group.__name__], []
        for race in (r for r in (group() if cases else ()) if r.name.startswith(tuple(cases))):
            error, seconds = timed(race.ours)
            line = f"{race.name:15} error {error:<8.3g} {seconds:6.2f} s"
            if not arguments.alone:
                error, others = timed(race.theirs)
                ratios.append(seconds / others)
                line += f"   peer {error:<8.3g} {others:6.2f} s   ratio {ratios[-1]:.2f}"
            print(line, flush=True)
        if ratios:
            mean = np.exp(np.log(ratios).mean())
            print(f"{group.__name__}: mean {mean:.2f}, target {target}; worst {max(ratios):.2f}\n")


if __name__ == "__main__":
    main()
