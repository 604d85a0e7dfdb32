"""Imports that may fail on a user's machine, with the line that mends them."""

import os
import re
import shutil
import sys
import sysconfig
from importlib import import_module
from pathlib import Path
from types import ModuleType

from fem_fit.errors import DependencyError
from fem_fit.support.launcher import check_before_mpi

OLDEST_DOLFINX = (0, 11)
# Installing with --no-deps passes over the bounds, and older ones of these give wrong numbers.
OLDEST = {"numpy": "2.0.2", "scipy": "1.14"}
GMSH_LIBRARIES = "libglu1-mesa libgl1 libopengl0 libgomp1 libxcursor1 libxft2 libxinerama1"

# Each extra of pyproject.toml: the module that it brings, and what that is for.
EXTRAS = {
    "excel": ("openpyxl", "reading Excel files"),
    "geotiff": ("rasterio", "reading rasters and writing GeoTIFF"),
    "gis": ("pyogrio", "reading and writing GIS files"),
    "las": ("laspy", "reading LAS and LAZ files"),
    "mesh": ("gmsh", "meshing outlines and reading .geo and .msh files"),
    "parquet": ("pyarrow", "reading Parquet files"),
    "plot3d": ("pyvista", "3D views in pictures"),
    "sklearn": ("sklearn", "SplineRegressor"),
    "vtk": ("pyvista", "reading VTK files"),
}


def install_line(extra: str) -> str:
    """How to add one of the package's extras."""
    return f'From the fem_fit checkout, run: pip install ".[{extra}]"'


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Import `module`, which the package's optional `extra` provides."""
    return _load(module, purpose, install_line(extra))


def require_dolfinx() -> None:
    """Load MPI, PETSc and DOLFINx, in the order that they need."""
    check_before_mpi()
    # The extra is the last resort: over a site's own DOLFINx it would bring a second MPI.
    remedy = (
        "If a cluster module or a conda environment provides DOLFINx, load that. Otherwise use "
        f"`make install`, or add the community wheel. {install_line('dolfinx')}"
    )
    for module in ("mpi4py.MPI", "petsc4py.PETSc"):
        _load(module, "fem_fit", remedy)
    version = _load("dolfinx", "fem_fit", remedy).__version__
    if _numbers(version) < OLDEST_DOLFINX:
        oldest = ".".join(map(str, OLDEST_DOLFINX))
        raise DependencyError(
            f"fem_fit needs DOLFINx {oldest}, and found {version}. Load a newer one, or start a "
            f"new virtual environment. {install_line('dolfinx')}"
        )
    for module, oldest in OLDEST.items():
        upgrade = f'Run: pip install "{module}>={oldest}"'
        if _numbers(version := _load(module, "fem_fit", upgrade).__version__) < _numbers(oldest):
            raise DependencyError(
                f"fem_fit needs {module} {oldest}, and found {version}. {upgrade}"
            )
    _expose_compiler()


def require_petsc() -> None:
    """Refuse a build of PETSc that cannot solve a fit."""
    import numpy as np
    from petsc4py import PETSc

    scalar = np.dtype(PETSc.ScalarType)
    faults = [f"has {scalar} numbers"] * (scalar != np.float64)
    faults += ["lacks MUMPS"] * (not PETSc.Sys.hasExternalPackage("mumps"))
    if faults:
        raise DependencyError(
            "fem_fit needs a PETSc with real float64 numbers and the solver MUMPS, but this one "
            f"{' and '.join(faults)}. Load a DOLFINx that is built on such a PETSc (with conda, "
            'ask for "petsc=*=real_*"), or run `make install` in the fem_fit checkout.'
        )


def _expose_compiler() -> None:
    """Conda puts a C compiler beside its Python, but on PATH only while that is activated."""
    compiler = (sysconfig.get_config_var("CC") or "cc").split()[0]
    beside = Path(sys.base_prefix, "bin")
    if not shutil.which(compiler) and shutil.which(compiler, path=beside):
        os.environ["PATH"] = os.pathsep.join([*os.get_exec_path(), str(beside)])


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def _load(module: str, purpose: str, remedy: str) -> ModuleType:
    try:
        return import_module(module)
    except (ImportError, OSError, RuntimeError) as error:  # the last is mpi4py's, with no libmpi
        cause = str(error).partition("\n")[0]
        raise DependencyError(
            f"{purpose} needs {module}, which did not load ({cause}). {remedy}"
        ) from error
