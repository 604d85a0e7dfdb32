"""Large fits: time, peak memory and iterations.

Run: [mpirun -n N] python benchmarks/scale.py CASE, with the options that --help lists
"""

import argparse
import json
import resource
import tempfile
import time
import warnings
from typing import Any

from mpi4py import MPI

import numpy as np
import pandas as pd
import shapely
from problems import nodes
from real_data import data_path

import fem_fit as ff

COMM = MPI.COMM_WORLD


def ripples(p: np.ndarray) -> np.ndarray:
    return np.sin(200 * p[:, 0] + 30 * p[:, 1] ** 2) * np.cos(170 * p[:, 1])


def swirl(p: np.ndarray) -> np.ndarray:
    return np.sin(9 * p[:, [2, 0, 1]]) + np.cos(9 * p[:, [1, 2, 0]])


def eddies(p: np.ndarray) -> np.ndarray:
    """Waves with Kolmogorov's spectrum, from 1 to 10 across the box, and components of rms 1."""
    rng = np.random.default_rng(0)
    along, across = rng.normal(size=(2, 200, 3))
    numbers = 2 * np.pi * np.geomspace(1, 10, 200)[:, None]
    along, across = (
        v / np.linalg.norm(v, axis=1)[:, None] for v in (along, np.cross(along, across))
    )
    sizes = numbers ** (-1 / 3) * np.sqrt(6 / np.sum(numbers ** (-2 / 3)))
    return np.cos(p @ (numbers * along).T + rng.uniform(0, 2 * np.pi, 200)) @ (sizes * across)


def hills(p: np.ndarray) -> np.ndarray:
    return ripples(p / 4)


def settings(case: str, cells: int | None) -> tuple[Any, int, float, dict[str, Any]]:
    """The field, its dimension, the usual number of points, and the arguments of the fit."""
    if case == "grid":
        return (
            ripples,
            2,
            1e7,
            {"space": ff.Splines(cells or 1024), "energy": ff.Smoothness(2), "smoothing": 1e-6},
        )
    if case == "flow":
        return (
            swirl,
            3,
            1e6,
            {"space": ff.Splines(cells or 48), "energy": ff.DivergenceFree(2), "smoothing": 3e-3},
        )
    if case == "turbulence":  # with nothing given but the constraint
        return eddies, 3, 1e5, {"energy": ff.DivergenceFree()}
    if case == "solid":
        space = ff.Lagrange(2, 1 / (cells or 40))
        return (
            lambda p: swirl(p)[:, 0],
            3,
            1e6,
            {
                "domain": ff.Box([0] * 3, [1] * 3),
                "space": space,
                "energy": ff.Smoothness(2),
                "smoothing": 1e-1,
            },
        )
    domain = shapely.box(0, 0, 1, 1) - shapely.box(0.49, -1, 0.51, 0.5)
    space = ff.Lagrange(2, 1 / (cells or 660), subdivisions=4)
    return (
        hills,
        2,
        1e6,
        {"domain": domain, "space": space, "energy": ff.Smoothness(2), "smoothing": 1e-5},
    )


def peak_bytes() -> float:
    return 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def processor_seconds() -> np.ndarray:
    """Of this rank, and of Gmsh, which runs in a process of its own."""
    kinds = resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN
    return np.array([sum(resource.getrusage(kind)[:2]) for kind in kinds])


def run(
    case: str, count: float | None, cells: int | None, files: bool, solver: str
) -> dict[str, Any]:
    libraries = peak_bytes()
    field, dim, usual, options = settings(case, cells)
    count, rng = int(count or usual) // COMM.size, np.random.default_rng(COMM.rank)
    points = rng.random((count, dim))
    values = np.empty((count, *field(points[:1]).shape[1:]))
    for start in range(0, count, 10**6):
        truth = field(points[start : start + 10**6])
        values[start : start + 10**6] = rng.normal(truth, 0.1)
    steps = 5 if count < 1000 else 1025 if dim == 2 else 48
    test = nodes((np.linspace(0.01, 0.99, steps),) * dim)[COMM.rank :: COMM.size]
    COMM.Barrier()
    started, before = time.perf_counter(), processor_seconds()
    fit = ff.fit(ff.Values(points, values), distributed=True, solver=solver, **options)
    errors = fit(test) - field(test)
    if files:
        with tempfile.TemporaryDirectory() as own:
            folder = COMM.bcast(own)
            fit.write(f"{folder}/field.nc", shape=steps, std=True)
            fit.save(f"{folder}/field.fit")
    seconds = COMM.allreduce(time.perf_counter() - started, MPI.MAX)
    busy, meshing = np.transpose(COMM.allgather(processor_seconds() - before)).round(1).tolist()
    return {
        "points": count * COMM.size,
        "unknowns": fit.info["unknowns"],
        "ranks": COMM.size,
        "solver": fit.info["solver"],
        "iterations": fit.info["iterations"],
        "error": round(float(np.sqrt(COMM.allreduce(np.nanmean(errors**2)) / COMM.size)), 5),
        "seconds": round(seconds, 1),
        "processor seconds": busy,
        "in Gmsh": meshing[0],
        "peak GB": [round(each / 1e9, 2) for each in COMM.allgather(peak_bytes())],
        "most above the libraries": round(
            COMM.allreduce(peak_bytes() - libraries, MPI.MAX) / 1e9, 2
        ),
    }


def baja(count: float | None) -> dict[str, Any]:
    """The automatic fit of the ship soundings, or of so many, from the table to a NetCDF grid."""
    COMM.Barrier()
    started = time.perf_counter()
    table = pd.read_csv(data_path("baja-bathymetry/baja-bathymetry.csv"))
    table = table.sample(int(count), random_state=0) if count else table
    fit = ff.fit(ff.Values(table.iloc[:, :2], table.iloc[:, 2]))
    with tempfile.TemporaryDirectory() as own:
        fit.write(f"{COMM.bcast(own)}/depth.nc")
    seconds = COMM.allreduce(time.perf_counter() - started, MPI.MAX)
    return {"unknowns": fit.info["unknowns"], "ranks": COMM.size, "seconds": round(seconds, 1)}


def traffic(
    case: str, count: float | None, cells: int | None, files: bool, solver: str
) -> dict[str, Any]:
    """With the most that any rank sends: the data that it deals out, and PETSc's messages."""
    from petsc4py import PETSc

    from fem_fit.support.parallel import Exchange

    sent, swap = [0], Exchange._swap

    def counted(
        self: Exchange, rows: np.ndarray, counts: np.ndarray, received: np.ndarray
    ) -> np.ndarray:
        sent[0] += rows[:1].nbytes * int(counts.sum() - counts[COMM.rank])
        return swap(self, rows, counts, received)

    Exchange._swap = counted
    PETSc.Log.begin()
    with (event := PETSc.Log.Event("fit")):
        result = run(case, count, cells, files, solver)
    solver = event.getPerfInfo()["messageLength"] / 2  # it counts what is received too
    return result | {
        f"MB {name}": round(COMM.allreduce(size, MPI.MAX) / 1e6, 1)
        for name, size in (("of data", sent[0]), ("in PETSc", solver))
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["grid", "flow", "mesh", "solid", "turbulence", "baja"])
    parser.add_argument("--points", type=float)
    parser.add_argument("--cells", type=int, help="along a side")
    parser.add_argument("--traffic", action="store_true", help="count the bytes sent")
    parser.add_argument("--files", action="store_true", help="write NetCDF with a std, and save")
    parser.add_argument("--solver", default="auto")
    parser.add_argument("--json", action="store_true", help="print the figures for ranks.py")
    given = parser.parse_args()
    warnings.simplefilter("ignore", ff.FitWarning)
    if given.case in ("mesh", "solid"):  # a small one loads the libraries
        run(given.case, 500, 8 if given.case == "mesh" else 3, given.files, "multigrid")
    else:
        run("grid", 500, 4, given.files, "multigrid")
    if given.case == "baja":
        result = baja(given.points)
    else:
        result = (traffic if given.traffic else run)(
            given.case, given.points, given.cells, given.files, given.solver
        )
    if COMM.rank == 0:
        plain = ", ".join(f"{name} {value}" for name, value in result.items())
        print(json.dumps(result) if given.json else plain)
