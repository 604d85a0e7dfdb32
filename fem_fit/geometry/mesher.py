"""Gmsh, in a process of its own.

There it can be stopped if it never ends, cannot crash the fit, and leaves alone any Gmsh state
of the user's.
"""

import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from fem_fit.dependencies import GMSH_LIBRARIES
from fem_fit.errors import DependencyError, InputError
from fem_fit.geometry.domain import Domain
from fem_fit.geometry.meshed import Marks
from fem_fit.geometry.surface import domain_of
from fem_fit.geometry.triangulation import Triangulation
from fem_fit.support.arrays import Floats, Ints

SECONDS, CELLS = 300, 1e6  # Gmsh gets so long for each so many triangles, or fewer


def mesh_polygons(
    polygons: list[list[Floats]], inner: list[Floats], sizes: Floats, step: float
) -> tuple[Floats, Ints]:
    """Points and triangles. `inner` has any segments that each polygon's edges must follow, and
    `sizes` is on a grid with this `step` from the origin.
    """
    job = {"polygons": polygons, "inner": inner, "sizes": sizes, "step": step}
    if inner:
        task, remedy = "mesh the faults and creases", "Simplify them, or the outline."
    else:
        task, remedy = "mesh the outline", "Simplify it, or use space=Splines()."
    count = ((step / sizes) ** 2).sum() / 0.433
    (points, cells, _), _ = _run(job, task, remedy, SECONDS * max(int(count / CELLS), 1))
    return points[:, :2], cells


def mesh_parallelotope(edges: Floats, size: float) -> tuple[Floats, Ints]:
    """Points and simplices of the shape that the rows of `edges` span from the origin."""
    job = {"edges": edges, "size": size}
    (points, cells, _), _ = _run(job, "mesh the box in its frame", "Use space=Splines().")
    return points[:, : len(edges)], cells


def read_gmsh(path: Path) -> Domain:
    """A .msh file, or the mesh of a .geo file, with its physical groups."""
    script = path.suffix.lower() == ".geo"
    with tempfile.TemporaryDirectory() as folder:
        job = {"path": str(path.resolve()), "script": script, "by_group": False}
        if not script:
            # Version 2 and older give the group of each element, and later ones of each entity.
            job["by_group"] = _msh_version(path) < 3
            # Gmsh would also run a script NAME.msh.opt that lies beside the mesh.
            (link := Path(folder, "mesh.msh")).symlink_to(path.resolve())
            job["path"] = str(link)
        mesh, marks = _run(job, f"read {path}", "Check that it opens in Gmsh.")
    return domain_of(Triangulation(*mesh), script, Marks(*marks))


def _msh_version(path: Path) -> int:
    """Gmsh goes by a file's content, and runs as a script whatever does not start as a mesh."""
    try:
        with path.open("rb") as file:
            start = file.read(2**16)
            file.seek(max(path.stat().st_size - 200, 0))
            end = file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    version = re.search(rb"^\$MeshFormat\s+(\d)", start, re.MULTILINE)
    if not start.startswith((b"$MeshFormat", b"$Comments") if version else b"$NOD"):
        raise InputError(
            f"Cannot read {path}: it is no Gmsh mesh, which starts with $MeshFormat. Save it from "
            "Gmsh or meshio as MSH. If it is a Gmsh script that you trust, name it .geo."
        )
    if not re.search(rb"\$End\w+\s*\Z", end, re.IGNORECASE):
        raise InputError(f"Cannot read {path}: it is cut short. Copy it again.")
    return int(version[1]) if version else 1


def _run(job: dict[str, Any], task: str, remedy: str, seconds: int = 0) -> Any:
    seconds = seconds or SECONDS
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "job.pickle")
        exchange.write_bytes(pickle.dumps(job))
        command = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("gmsh_job.py")),
            str(exchange),
        ]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=seconds
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"Gmsh did not {task} within {seconds} s. {remedy}") from None
        if done.returncode == 0:
            return pickle.loads(exchange.read_bytes())
    cause = (done.stderr.strip().splitlines() or ["it crashed"])[-1].removeprefix("Exception: ")
    if cause.startswith("ModuleNotFoundError") or "cannot open shared object" in cause:
        raise DependencyError(
            f"Gmsh did not load ({cause}). Run: pip install gmsh; and on Debian or Ubuntu: "
            f"apt-get install {GMSH_LIBRARIES}"
        )
    raise InputError(f"Gmsh could not {task}: {cause}. {remedy}")
