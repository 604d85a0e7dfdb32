"""One method's error, time and peak memory, measured in a fresh process on one thread."""

import importlib
import os
import pickle
import resource
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from methods import METHODS
from peer_programs import R_STARTUPS
from problems import ArealProblem, Problem

_THREADS = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "RAYON", "NUMBA")}


@dataclass(frozen=True)
class Job:
    method: str
    settings: dict[str, Any]
    problems: list[Problem | ArealProblem]
    small: Problem | ArealProblem  # to load compiled code with


@dataclass(frozen=True)
class Result:
    """Means over the problems, or a `note` on why there are none."""

    error: float = np.nan
    seconds: float = np.nan
    megabytes: float = np.nan
    note: str = ""


def measure(job: Job, limit: float) -> Result:
    """Give up after `limit` seconds."""
    if line := METHODS[job.method].install_line():
        return Result(note=f"skipped: `{line}`")
    with TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job").write_bytes(pickle.dumps(vars(job)))
        with (folder / "log").open("w") as log:
            process = subprocess.Popen(
                [sys.executable, Path(__file__).resolve()],
                cwd=folder,
                env=os.environ | _THREADS,
                stdout=log,
                stderr=log,
                start_new_session=True,  # so that GMT and R can be stopped with it
            )
        try:
            status = process.wait(limit)
        except subprocess.TimeoutExpired:
            return Result(note=f"failed: over {limit:g} s")
        finally:
            if process.poll() is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                process.wait()
        if status:
            said = (folder / "log").read_text(errors="replace").strip()
            print(said, file=sys.stderr)
            return Result(note=f"failed with status {status}: {said.rpartition('\n')[2][:200]}")
        return Result(**pickle.loads((folder / "result").read_bytes()))


def _run(job: Job) -> Result:
    method = METHODS[job.method]
    for module in method.modules:
        importlib.import_module(module)
    if method.compiles:
        method.fit(job.small, **job.settings)(job.small.test[:100])
    errors, seconds = [], []
    for problem in job.problems:
        R_STARTUPS.clear()
        started = time.perf_counter()
        estimate = method.fit(problem, **job.settings)(problem.test)
        seconds.append(time.perf_counter() - started - sum(R_STARTUPS))
        # Broadcasting would hide a result of the wrong shape.
        errors.append(problem.error(np.reshape(estimate, problem.truth.shape)))
    if not np.isfinite(errors).all():
        return Result(note="failed: the field is not finite on all of the grid")
    return Result(float(np.mean(errors)), float(np.mean(seconds)), _peak_megabytes())


def _peak_megabytes() -> float:
    """Of the largest process. This one's ru_maxrss would include that of its parent."""
    own = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return max(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024


if __name__ == "__main__":
    outcome = _run(Job(**pickle.loads(Path("job").read_bytes())))
    Path("result").write_bytes(pickle.dumps(vars(outcome)))
