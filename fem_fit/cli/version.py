"""`fem-fit --version`. It loads DOLFINx only when asked, so that --help stays quick."""

import argparse
from typing import Any

from fem_fit.dependencies import require_dolfinx
from fem_fit.errors import DependencyError
from fem_fit.support.launcher import is_first_process, mpi_in_use
from fem_fit.version import __version__


class ShowVersions(argparse.Action):
    """Prints the versions of the libraries that load, which package lists may not know."""

    def __init__(self, option_strings: list[str], dest: str) -> None:
        about = "show the versions of fem_fit, DOLFINx, PETSc and MPI"
        super().__init__(option_strings, dest, nargs=0, default=argparse.SUPPRESS, help=about)

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        libraries = _libraries()  # on every rank, as loading MPI is collective
        if is_first_process():
            print(f"fem-fit {__version__}\n{libraries}")
        parser.exit()


def _libraries() -> str:
    try:
        require_dolfinx()
    except DependencyError as error:
        return f"DOLFINx is not usable: {error}"
    import dolfinx
    from petsc4py import PETSc

    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return f"DOLFINx {dolfinx.__version__}\nPETSc {petsc}\nMPI: {mpi_in_use()}"
