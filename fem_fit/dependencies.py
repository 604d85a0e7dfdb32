"""Imports that may fail on a user's machine, with the line that mends them."""

from importlib import import_module
from types import ModuleType

from fem_fit.errors import DependencyError


def require(module: str, purpose: str, extra: str) -> ModuleType:
    """Import `module`, which the package's optional `extra` provides."""
    try:
        return import_module(module)
    except (ImportError, OSError) as error:
        raise DependencyError(
            f"{purpose} needs {module}, which did not load ({error}). "
            f'From the fem_fit checkout, run: pip install ".[{extra}]"'
        ) from error


def require_dolfinx() -> None:
    """Load MPI, PETSc and DOLFINx, in the order that they need."""
    for module in ("mpi4py.MPI", "petsc4py.PETSc", "dolfinx"):
        require(module, "fem_fit", "dolfinx")
