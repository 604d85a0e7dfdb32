"""Large fits over MPI: each figure beside its target, from runs of scale.py.

Run: python benchmarks/ranks.py [check ...] [--small], with FEM_FIT_DATA set for baja.
The times are wall times, so they need two idle cores.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

SCALE = Path(__file__).with_name("scale.py")


class Figure(NamedTuple):
    what: str
    value: float
    target: float
    is_floor: bool = False  # whether more is better

    def __str__(self) -> str:
        met = self.value >= self.target if self.is_floor else self.value < self.target
        aim = f"{'at least' if self.is_floor else 'under'} {self.target:g}"
        return f"{self.what:76} {self.value:7.3g}   {aim:13} {'met' if met else 'MISSED'}"


@cache
def run(ranks: int, arguments: str) -> dict[str, Any]:
    beside = Path(sys.executable).with_name("mpirun")
    launcher = [beside if beside.exists() else "mpirun", "-n", str(ranks)]
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if ranks > (os.cpu_count() or 1):  # MPICH's ranks then sleep while they wait for each other
        settings["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
    command = [*launcher, sys.executable, "-m", "mpi4py", SCALE, *arguments.split(), "--json"]
    return json.loads(subprocess.check_output(command, env=os.environ | settings).splitlines()[-1])


def large(case: str, small: bool) -> str:
    return f"{case} --cells {40 if case == 'mesh' else 6} --points 2e4" if small else case


def in_time(cells: str, arguments: str) -> Iterator[Figure]:
    found = run(2, arguments)
    what = f"{found['unknowns']:,} unknowns on {cells}, 2 ranks"
    yield Figure(f"{what}: seconds", found["seconds"], 120)
    yield Figure(f"{what}: GB in all", sum(found["peak GB"]), 8)


def sped_up(what: str, arguments: str) -> Iterator[Figure]:
    one, two = (run(ranks, arguments)["seconds"] for ranks in (1, 2))
    yield Figure(f"{what}: {one} s on 1 rank over {two} s on 2", one / two, 1.6, True)


def triangles(small: bool) -> Iterator[Figure]:
    yield from in_time("triangles", large("mesh", small))


def tetrahedra(small: bool) -> Iterator[Figure]:
    yield from in_time("tetrahedra", large("solid", small))


def speedup(small: bool) -> Iterator[Figure]:
    yield from sped_up("the triangles", large("mesh", small))


def baja(small: bool) -> Iterator[Figure]:
    yield from sped_up("Baja, automatic", "baja --points 300" if small else "baja")


def growth(name: str, first: dict[str, Any], second: dict[str, Any]) -> Figure:
    assert first["solver"] == second["solver"] == "cg mg", "multigrid has stalled"
    key = "unknowns" if first["ranks"] == second["ranks"] else "ranks"
    before, after = first["iterations"], second["iterations"]
    what = f"{name}, {first[key]:,} to {second[key]:,} {key}: {before} to {after} iterations"
    return Figure(what, after / before, 1.3)


def iterations(small: bool) -> Iterator[Figure]:
    """Dense data outweigh the energy on a coarse mesh, and so take fewer there."""
    for name, case, cells in (("triangles", "mesh", 60), ("tetrahedra", "solid", 10)):
        sides = (cells // 2, cells) if small else (cells, 2 * cells)
        for points in ("2e4", "1e5"):
            coarse, fine = (
                f"{case} --cells {n} --points {points} --solver multigrid" for n in sides
            )
            yield growth(f"{name}, {points} points", run(1, coarse), run(1, fine))
        yield growth(name, run(1, coarse), run(8, coarse))


def memory(small: bool) -> Iterator[Figure]:
    """Of a job so large that its std comes from draws."""
    size = "--cells 40 --points 2e4" if small else "--cells 360"
    one, four = (run(ranks, f"mesh {size} --files")["most above the libraries"] for ranks in (1, 4))
    what = f"std, NetCDF and save: {one} GB on 1 rank over {four} GB on each of 4"
    yield Figure(what, one / max(four, 0.01), 2.5, True)


CHECKS = {f.__name__: f for f in (triangles, tetrahedra, speedup, baja, iterations, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", choices=[*CHECKS], help="default: all")
    parser.add_argument("--small", action="store_true", help="only to see that it runs")
    given = parser.parse_args()
    for check in given.checks or CHECKS:
        for figure in CHECKS[check](given.small):
            print(figure, flush=True)
