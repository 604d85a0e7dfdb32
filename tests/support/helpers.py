"""Fields and settings that many tests share."""

import os
import resource
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

import fem_fit as ff

# A rank that waits gives up its core, as there may be more ranks and other tests than cores.
POLITE = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def unit_box(dim=2):
    return ff.Box([0] * dim, [1] * dim)


def wave(points):
    return np.sin(3 * points[:, 0] + 0.5) * np.cos(2 * points[:, 1:].sum(axis=1))


def wave_gradient(points):
    a, b = 3 * points[:, 0] + 0.5, 2 * points[:, 1:].sum(axis=1)
    across = [-2 * np.sin(a) * np.sin(b)] * (points.shape[1] - 1)
    return np.column_stack([3 * np.cos(a) * np.cos(b), *across])


def noisy_wave(count=200, noise=0.05, dim=2, seed=0):
    rng = np.random.default_rng(seed)
    points = rng.random((count, dim))
    return points, wave(points) + noise * rng.normal(size=count)


def probes(dim=2, count=200):
    return np.random.default_rng(99).uniform(0.05, 0.95, (count, dim))


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def fixed(dim=2, cells=6, order=2, length=None, smoothing=1e-3):
    """Arguments of `fit` that leave nothing to choose."""
    return {
        "domain": unit_box(dim),
        "space": ff.Splines(cells),
        "energy": ff.Smoothness(order, length),
        "smoothing": smoothing,
    }


@contextmanager
def files_limited_to(size):
    """Stands in for a disk that fills."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        with patch.object(sys, "dont_write_bytecode", True):  # or Python may leave it cut short
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def mpirun(ranks, *arguments, timeout=300, env=os.environ, **options):
    """Run Python on several ranks; a hang becomes a failure."""
    beside = Path(sys.executable).with_name("mpirun")
    launcher = str(beside) if beside.exists() else "mpirun"
    command = ["timeout", "-k", "5", str(timeout), launcher, "-n", str(ranks), sys.executable]
    return subprocess.run(
        [*command, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=POLITE | env,
        **options,
    )
