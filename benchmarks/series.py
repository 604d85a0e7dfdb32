"""A drifting vortex seen by 30 new vectors a frame: one series against frames fitted one by one,
and how the time and the memory grow with the frames.

Run: python benchmarks/series.py [vortex] [growth] [--seeds N]
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np

import fem_fit as ff

SQUARE, VECTORS, NOISE = ff.Box((0, 0), (1, 1)), 30, 0.05


def vortex(points: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    """A Gaussian eddy, whose centre moves a sixth of its radius from one frame to the next."""
    angles = np.asarray(times)[..., None] / 10 - [0, np.pi / 2]
    away = (points - 0.5 - 0.25 * np.cos(angles)) / 0.15
    return away[:, ::-1] * [-1, 1] * np.exp(0.5 - np.sum(away**2, axis=1, keepdims=True) / 2)


def observed(frames: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng, times = np.random.default_rng(seed), np.arange(frames).repeat(VECTORS)
    points = rng.random((len(times), 2))
    return points, vortex(points, times) + rng.normal(0, NOISE, points.shape), times


def series(points: np.ndarray, vectors: np.ndarray, times: np.ndarray | None) -> ff.Fit:
    return ff.fit(ff.Values(points, vectors, time=times), domain=SQUARE, energy=ff.DivergenceFree())


def accuracy(seed: int, frames: int = 24, every: int = 3) -> None:
    (points, vectors, times), probes = (
        observed(frames, seed),
        np.random.default_rng(9).random((900, 2)),
    )
    started = time.process_time()
    fit = series(points, vectors, times)
    seconds, errors = time.process_time() - started, []
    for t in range(1, frames, every):
        alone = series(points[times == t], vectors[times == t], None)
        errors.append([fit(probes, time=t), alone(probes)] - vortex(probes, t))
    together, apart = np.sqrt(np.mean(np.square(errors), axis=(0, 2, 3)))
    print(f"seed {seed}: {together:.4f} in {seconds:.1f} s, one by one {apart:.4f}", end="")
    print(f", ratio {together / apart:.2f}")


def growth() -> None:
    """The memory is that of NumPy's arrays, which hold all that depends on the frames."""
    series(*observed(3, 0))  # compiles
    costs = []
    for frames in (30, 300):
        data, started = observed(frames, 0), time.process_time()
        tracemalloc.start()
        series(*data)
        costs.append((time.process_time() - started, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(f"{frames} frames: {costs[-1][0]:.1f} s, {costs[-1][1]:.0f} MB")
    print(
        "ten times the frames: {:.1f} times the time, {:.1f} the memory".format(
            *np.divide(*costs[::-1])
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=["vortex", "growth"])
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ff.FitWarning)
    if "vortex" in (cases := arguments.cases or ["vortex", "growth"]):
        for seed in range(arguments.seeds):
            accuracy(seed)
    if "growth" in cases:
        growth()


if __name__ == "__main__":
    main()
