"""Pressure, shear, force and strain from measured motion, with nothing tuned.

    python benchmarks/physics.py [--seeds 5] [--first 1] [problem ...]

Errors are rms over the truth's rms, in per cent, as the mean over the seeds. In brackets is the
share of the points whose 95% interval holds the truth.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import physics_problems as problems
import shapely
from physics_problems import Problem

import fem_fit as ff

type Result = tuple[ff.Fit, dict[str, float], dict[str, float]]  # errors, and shares covered

DRAG = 5.5795  # the coefficient of Schäfer and Turek's cylinder
CONE = 'SetFactory("OpenCASCADE");\nCone(1) = {0,0,3, 0,0,3, 0.5,1};\nMesh.MeshSizeMax = 0.2;\n'


def holed(p: Problem) -> shapely.Geometry:
    return shapely.box(*p.lower, *p.upper) - shapely.Point(0, 0).buffer(1, quad_segs=64)


def covered(fit: ff.Fit, p: Problem, name: str, truth: np.ndarray | None = None) -> float:
    at, truth = p.at[name], p.truth[name] if truth is None else truth
    errors = getattr(fit, name)(at) - truth
    errors = errors - errors.mean() if name == "pressure" else np.linalg.norm(errors, axis=1)
    std = fit.std(at, of=name).reshape(len(at), -1)
    return float(np.mean(np.abs(errors) < 1.96 * np.linalg.norm(std, axis=1)))


def tracks(p: Problem, *more: ff.Accelerations) -> Result:
    data, flow = ff.Values(p.data["points"], p.data["velocity"]), ff.Flow(p.known["viscosity"])
    fit = ff.fit(data, *more, domain=ff.Box(p.lower, p.upper), energy=flow)
    at = p.at["velocity"]
    scores = p.score(velocity=fit(at), vorticity=fit.curl(at), pressure=fit.pressure(at))
    return fit, scores, {"pressure": covered(fit, p, "pressure")}


def wake(seed: int) -> Result:
    return tracks(problems.wake(seed))


def eddies(seed: int) -> Result:
    p = problems.eddies(seed)
    return tracks(p, ff.Accelerations(p.data["points"], p.data["acceleration"]))


def cylinder(seed: int) -> Result:
    p = problems.cylinder(seed)
    data, wall = ff.Values(*p.data.values()), p.at["wall_shear"]
    fit = ff.fit(data, domain=holed(p), energy=ff.Flow(1, 0), boundary=ff.NoSlip("holes"))
    along = wall[:, ::-1] * [-1, 1]
    scores = p.score(
        velocity=fit(p.at["velocity"]),
        pressure=fit.pressure(p.at["pressure"]),
        wall_shear=np.sum(fit.wall_shear(wall) * along, axis=1),
        force=fit.force("holes"),
    )
    shear = covered(fit, p, "wall_shear", p.truth["wall_shear"][:, None] * along)
    return fit, scores, {"pressure": covered(fit, p, "pressure"), "wall_shear": shear}


def vessel(seed: int) -> Result:
    p = problems.vessel(seed)
    data = ff.Values(*p.data.values(), footprint=p.known["voxel"])
    wall = ff.NoSlip(lambda points: abs(points[:, 2] - 4.5) < 1.499)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "cone.geo")).write_text(CONE)
        fit = ff.fit(data, domain=path, energy=ff.Flow(1, 0), boundary=wall)
    at = p.at["wall_shear"]
    scores = p.score(
        velocity=fit(p.at["velocity"]),
        wall_shear=np.linalg.norm(fit.wall_shear(at), axis=1),
        pressure_drop=-np.diff(fit.pressure(p.at["pressure_drop"])),
    )
    truth = p.truth["wall_shear"][:, None] * at / np.linalg.norm(at, axis=1, keepdims=True)
    return fit, scores, {"wall_shear": covered(fit, p, "wall_shear", truth)}


def plate(seed: int) -> Result:
    p = problems.plate(seed)
    solid, hole = ff.Elastic(p.known["poisson"]), ff.Traction(0, "holes")
    fit = ff.fit(ff.Values(*p.data.values()), domain=holed(p), energy=solid, boundary=hole)
    return fit, p.score(**{name: fit.strain(at) for name, at in p.at.items()}), {}


def magnet(seed: int) -> Result:
    p = problems.magnet(seed)
    fit = ff.fit(ff.Values(*p.data.values()), domain=ff.Box(p.lower, p.upper), energy=ff.Harmonic())
    return fit, p.score(field=fit(p.at["field"])), {}


def plume(seed: int) -> Result:
    p, law = problems.plume(seed), ff.PDE.residual("auto", "auto")
    fit = ff.fit(ff.Values(*p.data.values()), domain=ff.Box(p.lower, p.upper), energy=law)
    (diffusivity, *wind), errors = fit.coefficients.to_numpy().T
    scores = p.score(concentration=fit(p.at["concentration"]), wind=wind, diffusivity=diffusivity)
    is_covered = abs(diffusivity - p.truth["diffusivity"][0]) < 1.96 * errors[0]
    return fit, scores, {"diffusivity": float(is_covered)}


def channel(length: float, radius: float = 0.05) -> shapely.Geometry:
    return shapely.box(0, 0, length, 0.41) - shapely.Point(0.2, 0.2).buffer(radius, quad_segs=32)


@cache
def steady_wake() -> ff.Fit:
    """Schäfer and Turek's flow at a Reynolds number of 20, on a finer mesh than the fits have."""
    inflow = ff.NoSlip(
        "xmin", lambda p: np.outer(1.2 * p[:, 1] * (0.41 - p[:, 1]) / 0.41**2, [1, 0])
    )
    edge = [inflow, ff.Traction(0, "xmax"), ff.NoSlip()]
    return ff.fit(domain=channel(1.5), energy=ff.Flow(0.001), boundary=edge, max_unknowns=20_000)


def drag(seed: int, radius: float = 0.05, viscosity: float = 0.001) -> Result:
    """The last figure is the error of the velocity, in per cent of the plain fit's."""
    rng, truth = np.random.default_rng(seed), steady_wake()
    points, probes = (
        each[shapely.contains_xy(channel(0.8, 0.052), each)]
        for each in (rng.uniform((0, 0), (0.8, 0.41), (count, 2)) for count in (400, 3000))
    )
    data, walls = (
        ff.Values(points, rng.normal(truth(points), 0.01)),
        ff.NoSlip(["ymin", "ymax", "holes"]),
    )
    fit = ff.fit(data, domain=channel(0.8, radius), energy=ff.Flow(viscosity), boundary=walls)
    ours, plain = (
        np.linalg.norm(each(probes) - truth(probes))
        for each in (fit, ff.fit(data, domain=fit.domain))
    )
    force, error = (each[0] / (0.002 * DRAG) for each in fit.force("holes", std=True))
    scores = {"drag": abs(force - 1), "velocity": float(ours / plain)}
    return fit, scores, {"drag": float(abs(force - 1) < 1.96 * error)}


CASES: dict[str, Callable[[int], Result]] = {
    each.__name__: each for each in (wake, eddies, cylinder, vessel, plate, magnet, plume, drag)
}
CASES |= {"misplaced": partial(drag, radius=0.051), "viscous": partial(drag, viscosity=0.002)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="problem")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first", type=int, default=1)
    arguments = parser.parse_args()
    for name in arguments.names:
        seeds, started = arguments.first + np.arange(arguments.seeds), time.process_time()
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ff.FitWarning)
            _, scores, shares = zip(
                *((None, *CASES[name](seed)[1:]) for seed in seeds), strict=True
            )
        figures = [
            f"{key} {100 * np.mean([each[key] for each in scores]):.1f}"
            + (f" ({np.mean([each[key] for each in shares]):.0%})" if key in shares[0] else "")
            for key in scores[0]
        ]
        seconds = (time.process_time() - started) / len(seeds)
        print(f"{name:10}{', '.join(figures)}; {seconds:.0f} s; {len(said)} warnings", flush=True)


if __name__ == "__main__":
    main()
