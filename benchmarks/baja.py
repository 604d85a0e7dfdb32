"""Ship soundings with whole blocks held out: fem_fit beside GMT's surface and Verde.

Run: python benchmarks/baja.py [seed]. It needs `gmt` on the path, and `pip install verde`.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import verde
from real_data import data_path, rms

import fem_fit as ff

type Predictor = Callable[[np.ndarray], np.ndarray]

BLOCK, HELD_OUT = 0.5, 0.2  # degrees; the share of the blocks
REGION = ff.Box((244.5, 19.5), (255.5, 30.5))


def ours(points: np.ndarray, depths: np.ndarray, **options: object) -> Predictor:
    with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
        return ff.fit(ff.Values(points, depths), domain=REGION, **options)


def gmt(points: np.ndarray, depths: np.ndarray, minutes: int, tension: float) -> Predictor:
    def predict(at: np.ndarray) -> np.ndarray:
        grid = f"-R244.5/255.5/19.5/30.5 -I{minutes / 60} -bi3d"
        with tempfile.TemporaryDirectory() as folder:

            def run(command: str, data: bytes) -> bytes:
                words = ["gmt", *command.split(), "-Vq"]
                return subprocess.check_output(words, input=data, cwd=folder)

            medians = run(f"blockmedian {grid} -bo3d", np.column_stack([points, depths]).tobytes())
            run(f"surface {grid} -T{tension} -Gz.nc", medians)
            return np.frombuffer(run("grdtrack -Gz.nc -bi2d -bo3d", at.tobytes()))[2::3]

    return predict


def verde_spline(points: np.ndarray, depths: np.ndarray, damping: float) -> Predictor:
    reducer = verde.BlockReduce("median", spacing=5 / 60)
    spline = verde.Spline(damping=damping).fit(*reducer.filter(tuple(points.T), depths))
    return lambda at: spline.predict(tuple(at.T))


METHODS = {
    "fem_fit": ours,
    'fem_fit, groups="blocks"': partial(ours, groups="blocks"),
    **{
        f"GMT surface, {minutes}', tension {tension}": partial(
            gmt, minutes=minutes, tension=tension
        )
        for minutes in (2, 5)
        for tension in (0, 0.35, 1)
    },
    **{f"Verde, 5', damping {d:g}": partial(verde_spline, damping=d) for d in (1e-6, 1e-3)},
}


def main(seed: int = 0) -> None:
    table = pd.read_csv(data_path("baja-bathymetry/baja-bathymetry.csv")).to_numpy()
    points, depths = np.ascontiguousarray(table[:, :2]), table[:, 2]
    _, block = np.unique(points // BLOCK, axis=0, return_inverse=True)
    held = (np.random.default_rng(seed).random(block.max() + 1) < HELD_OUT)[block]
    print(f"{held.sum()} soundings held out; the data span {depths.min()} to {depths.max()} m")
    for name, method in METHODS.items():
        started = time.perf_counter()
        predicted = method(points[~held], depths[~held])(points[held])
        print(
            f"{name:32} rms {rms(predicted - depths[held]):6.1f} m, predictions "
            f"{predicted.min():.0f} to {predicted.max():.0f}, "
            f"{time.perf_counter() - started:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
