"""What `fem-fit doctor` looks at. Nothing here needs DOLFINx to be importable."""

import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module, metadata
from pathlib import Path
from typing import Literal

import fem_fit
from fem_fit.dependencies import (
    EXTRAS,
    GMSH_LIBRARIES,
    install_line,
    require_dolfinx,
    require_petsc,
)
from fem_fit.errors import DependencyError
from fem_fit.support import launcher

STALE_SECONDS = 600  # no form takes this long to compile
UNWRITABLE = "cannot be written"
_PACKAGE = Path(fem_fit.__file__).parent


@dataclass(frozen=True)
class Finding:
    """A "problem" stops or spoils fits; a "note" limits what can be done."""

    name: str
    found: str
    status: Literal["ok", "note", "problem"] = "ok"
    remedy: str = ""


def examine() -> Iterator[Finding]:
    """Everything about this installation. Collective."""
    yield Finding("fem_fit", f"{fem_fit.__version__} in {_PACKAGE}")
    yield Finding("Python", f"{platform.python_version()} at {sys.executable}")
    yield from _fenicsx()
    yield from (_numba_cache(), _compiler(), _gmsh())
    yield from (_extra(extra) for extra in EXTRAS if extra != "mesh")


def _fenicsx() -> list[Finding]:
    for name, load in (("MPI", launcher.check_before_mpi), ("DOLFINx", require_dolfinx)):
        try:
            load()
        except DependencyError as error:
            return [Finding(name, "not usable", "problem", str(error))]
    import dolfinx

    folder = Path(dolfinx.__file__).parent
    found = f"{dolfinx.__version__}, {_build(folder)}, in {folder}"
    return [Finding("DOLFINx", found), _petsc(), _mpi(), _mpirun(), _form_cache()]


def _build(folder: Path) -> str:
    """Who built the DOLFINx in `folder`, by the records that its installer left."""
    if any(metadata.distributions(name="dolfinx-solver-real", path=[str(folder.parent)])):
        return "the community wheel dolfinx-solver-real"
    for prefix in folder.parents[:4]:  # it lies in lib/python3.x/site-packages
        for record in prefix.glob("conda-meta/fenics-dolfinx-*.json"):
            if "conda-forge" in json.loads(record.read_text()).get("channel", ""):
                return "the official build from conda-forge"
    return "a build of this site or system"


def _petsc() -> Finding:
    import numpy as np
    from petsc4py import PETSc

    mumps = PETSc.Sys.hasExternalPackage("mumps")
    found = (
        f"{'.'.join(map(str, PETSc.Sys.getVersion()))}, {np.dtype(PETSc.ScalarType)}, "
        f"{8 * np.dtype(PETSc.IntType).itemsize}-bit indices, {'with' if mumps else 'no'} MUMPS"
    )
    try:
        require_petsc()
    except DependencyError as error:
        return Finding("PETSc", found, "problem", str(error))
    return Finding("PETSc", found)


def _mpi() -> Finding:
    from mpi4py import MPI

    hosts = MPI.COMM_WORLD.allgather(MPI.Get_processor_name())
    found = f"{launcher.mpi_in_use()}, {_count(len(hosts), 'rank')}"
    found += f" on {_count(len(set(hosts)), 'host')}"
    try:
        launcher.check_launch()
    except DependencyError as error:
        return Finding("MPI", found, "problem", str(error))
    return Finding("MPI", found)


def _mpirun() -> Finding:
    path, remedy = shutil.which("mpirun"), f"For several ranks, use {launcher.own_mpirun()}."
    if path is None:
        return Finding("mpirun", "not on PATH", "note", remedy)
    foreign = launcher.is_foreign(path)
    if foreign is None:
        remedy = "Check that it joins the ranks: mpirun -n 2 fem-fit doctor"
        return Finding("mpirun", f"{path}, of an unknown MPI", "note", remedy)
    if foreign:  # serial fits, and those under the right launcher, are not affected
        found = f"{path} is from another MPI than {launcher.mpi_in_use()}"
        return Finding("mpirun", found, "note", remedy)
    return Finding("mpirun", path)


def _form_cache() -> Finding:
    from fem_fit.spaces.jit import shared_cache

    folder = shared_cache()
    finding = _cache("FFCx cache", folder, "*.c.cached", "XDG_CACHE_HOME")
    if finding.status != "ok":
        return finding
    stale = [
        shlex.quote(str(source))
        for source in sorted(folder.glob("*.c"))
        if not source.with_suffix(".c.cached").exists()
        and time.time() - source.stat().st_mtime > STALE_SECONDS
    ]
    if stale:
        remedy = f"A killed compiler left locks, which fits wait for. Run: rm {' '.join(stale)}"
        return Finding(finding.name, finding.found, "note", remedy)
    return finding


def _numba_cache() -> Finding:
    # The places that Numba tries, in its order.
    if os.environ.get("NUMBA_CACHE_DIR"):
        folder = Path(os.environ["NUMBA_CACHE_DIR"])
    elif _is_writable(_PACKAGE):
        folder = _PACKAGE
    else:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    return _cache("Numba cache", folder, "**/*.nbc", "NUMBA_CACHE_DIR")


def _cache(name: str, folder: Path, pattern: str, variable: str) -> Finding:
    if not _is_writable(folder):
        remedy = f"Each run compiles again. Set {variable} to a folder that you can write to."
        return Finding(name, f"{folder} {UNWRITABLE}", "note", remedy)
    return Finding(name, f"{_count(len(list(folder.glob(pattern))), 'kernel')} in {folder}")


def _is_writable(folder: Path) -> bool:
    """Whether files can be made in `folder`, once it is created."""
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def _compiler() -> Finding:
    """Compiles against Python's headers with the compiler that FFCx would take."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    remedy = (
        "FEniCSx compiles each energy once. Load a compiler module, or set CC; on Debian or "
        "Ubuntu, run: apt-get install gcc python3-dev"
    )
    path = shutil.which(command[0])
    if path is None:
        return Finding("compiler", f"{command[0]} is not on PATH", "problem", remedy)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "probe.c").write_text("#include <Python.h>\n")
        done = _run([*command, f"-I{sysconfig.get_path('include')}", "-c", "probe.c"], folder)
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        return Finding("compiler", f"{path} failed: {''.join(errors[:1])}", "problem", remedy)
    version = _run([*command, "--version"]).stdout.partition("\n")[0]
    return Finding("compiler", f"{path}: {version}")


def _gmsh() -> Finding:
    # In a process of its own, as the fits run it.
    done = _run([sys.executable, "-P", "-c", "import gmsh; print(gmsh.__version__)"])
    if done.returncode == 0:
        return Finding("Gmsh", done.stdout.strip())
    cause = (done.stderr.strip().splitlines() or ["it crashed"])[-1]
    if cause.startswith("ModuleNotFoundError"):
        return Finding("Gmsh", f"missing, for {EXTRAS['mesh'][1]}", "note", install_line("mesh"))
    remedy = f"On Debian or Ubuntu, run: apt-get install {GMSH_LIBRARIES}"
    return Finding("Gmsh", f"did not load ({cause})", "note", remedy)


def _extra(extra: str) -> Finding:
    module, purpose = EXTRAS[extra]
    try:
        loaded = import_module(module)
    except Exception as error:  # a broken binary package may raise anything
        absent = isinstance(error, ModuleNotFoundError) and error.name == module
        state = "is missing" if absent else f"did not load ({error})"
        return Finding(extra, f"{module} {state}, for {purpose}", "note", install_line(extra))
    return Finding(extra, f"{module} {loaded.__version__}")


def _run(command: list[str], folder: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command,
        cwd=folder,
        capture_output=True,
        text=True,
        errors="replace",
        stdin=subprocess.DEVNULL,
    )


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
