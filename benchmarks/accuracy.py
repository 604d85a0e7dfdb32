"""The error of fits with nothing tuned, beside the best peer's when tuned against the truth.

Run: python benchmarks/accuracy.py [case ...] [--seeds N]
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import problems
from real_data import read_rda, rms

import fem_fit as ff

type Case = Callable[[int], float]


def on_a_box(make: Callable[..., problems.Problem], size: float, **options: object) -> Case:
    def error(seed: int) -> float:
        problem = make(seed, int(size))
        fit = ff.fit(ff.Values(problem.points, problem.values), **options)
        return problem.error(fit(problem.test))

    return error


def horseshoe(noise: float, **options: object) -> Case:
    def error(seed: int) -> float:
        problem = problems.horseshoe(seed, noise=noise)
        fit = ff.fit(ff.Values(problem.points, problem.values), domain=problem.boundary, **options)
        return problem.error(fit(problem.test))

    return error


def rainfall(seed: int) -> float:
    """100 stations predict the other 367: for seed 0 the comparison's own, else random ones."""
    tables = read_rda("sic97-rainfall/sic97.rda")
    stations = tables["sic_full"]
    points, rain = np.array(stations.coords), stations.data["rainfall"].to_numpy(float)
    known = stations.data["ID"].isin(tables["sic_obs"].data["ID"]).to_numpy()
    if not seed:
        return rms(ff.fit(ff.Values(points[known], rain[known]))(points[~known]) - rain[~known])
    known = np.random.default_rng(seed).permutation(known)
    country = ff.Box.around(points.min(axis=0), points.max(axis=0), known.sum())
    fit = ff.fit(ff.Values(points[known], rain[known]), domain=country)
    return rms(fit(points[~known]) - rain[~known])


def outliers(seed: int) -> float:
    """The robust fit's error with 5% gross outliers, over the plain fit's without them."""
    problem, rng = problems.franke(seed, 2000), np.random.default_rng(seed + 1000)
    gross = (rng.random(2000) < 0.05) * rng.choice([-1, 1], 2000) * rng.uniform(0.5, 5, 2000)
    clean = ff.fit(ff.Values(problem.points, problem.values))
    robust = ff.fit(ff.Values(problem.points, problem.values + gross), robust=True)
    return problem.error(robust(problem.test)) / problem.error(clean(problem.test))


def coverage(seed: int) -> float:
    """The share of the truth within the 95% band."""
    problem = problems.franke(seed, 2000)
    fit = ff.fit(ff.Values(problem.points, problem.values))
    test, truth = problem.test[::7], problem.truth[::7]
    return float(np.mean(np.abs(fit(test) - truth) < 1.96 * fit.std(test)))


# Each with the best peer's figure on seed 0 (the horseshoe's: on seeds 0 to 9), if there is one.
CASES: dict[str, tuple[Case, float | None]] = {
    "franke-1e3": (on_a_box(problems.franke, 1e3), 0.0112),
    "franke-1e4": (on_a_box(problems.franke, 1e4), 0.00498),
    "franke-1e5": (on_a_box(problems.franke, 1e5), 0.00194),
    "franke-1e6": (on_a_box(problems.franke, 1e6), 0.000756),
    "rough-1e6": (on_a_box(problems.rough, 1e6), 0.00311),
    "horseshoe-0.1": (horseshoe(0.1), 0.0340),
    "horseshoe-1.0": (horseshoe(1.0), 0.158),
    "p3-horseshoe-0.1": (horseshoe(0.1, space=ff.Lagrange(3)), 0.0340),
    "vortex2d-200": (on_a_box(problems.vortex2d, 200, energy=ff.DivergenceFree()), 0.0521),
    "vortex2d-2000": (on_a_box(problems.vortex2d, 2000, energy=ff.DivergenceFree()), 0.0166),
    "abc3d-2000": (on_a_box(problems.abc3d, 2000, energy=ff.DivergenceFree()), 0.0371),
    "abc3d-1e5": (on_a_box(problems.abc3d, 1e5, energy=ff.DivergenceFree()), 0.0087),
    "sic97": (rainfall, None),
    "outliers": (outliers, None),
    "coverage": (coverage, None),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"prefixes of: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    for name, (case, peer) in CASES.items():
        if name.startswith(tuple(arguments.cases) or ""):
            started = time.perf_counter()
            errors = [case(seed) for seed in range(arguments.seeds)]
            seconds = (time.perf_counter() - started) / arguments.seeds
            print(
                f"{name:16} {' '.join(f'{e:.3g}' for e in errors)}  mean {np.mean(errors):.3g}  "
                f"best peer {peer or '-'}  {seconds:.1f} s each",
                flush=True,
            )


if __name__ == "__main__":
    main()
