"""Notices a launcher from another MPI, under which every process believes that it is alone."""

import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from fem_fit.errors import DependencyError

SEPARATE_JOBS = "FEM_FIT_SEPARATE_JOBS"

# Each launcher's variables for the count and the rank. Slurm is last, as an mpirun may run inside
# one of its steps. Its SLURM_NTASKS is no evidence: a batch script's serial commands have it too.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("A PMI launcher (MPICH's or Intel's mpirun, or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_PRINT_LIBRARY = (
    "import mpi4py; mpi4py.rc.initialize = False; "
    "from mpi4py import MPI; print(MPI.Get_library_version())"
)


@dataclass(frozen=True)
class Launch:
    """What started this process, by the variables that it set."""

    launcher: str
    size: int
    rank: int


def current_launch() -> Launch | None:
    """None if no launcher started this process. It needs no MPI."""
    for launcher, size_variable, rank_variable in _LAUNCHERS:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        if size.isdecimal():
            return Launch(launcher, int(size), int(rank) if rank.isdecimal() else 0)
    return None


def is_first_process() -> bool:
    """Whether this process speaks for all that were started with it, joined by MPI or not."""
    launch = current_launch()
    return launch is None or launch.rank == 0


def check_before_mpi() -> None:
    """Refuse a PMIx launcher for an MPICH built without it, which would abort as it loads."""
    launch = current_launch()
    settled = "mpi4py.MPI" in sys.modules or {"PMI_SIZE", "MPIR_CVAR_PMI_VERSION"} & {*os.environ}
    if launch is None or settled or "PMIX_NAMESPACE" not in os.environ:
        return
    # In a process of its own, so that this one's mpi4py still starts MPI as the user has set it.
    library = _output([sys.executable, "-P", "-c", _PRINT_LIBRARY])
    if not library.startswith("MPICH Version:") or "pmix" in library.lower():
        return
    _refuse_copies(launch, f"MPICH {library.split()[2]}")
    for variable in [name for name in os.environ if name.startswith("PMIX_")]:
        del os.environ[variable]  # a job on its own needs no launcher


def check_launch() -> None:
    """Refuse to be one of several serial copies, which would all write the same files."""
    from mpi4py import MPI

    if (launch := current_launch()) and MPI.COMM_WORLD.size == 1:
        _refuse_copies(launch, mpi_in_use())


def mpi_in_use() -> str:
    """The name and version of the MPI library that is loaded."""
    from mpi4py import MPI

    vendor, version = MPI.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def own_mpirun() -> str:
    """The launcher to advise: pip and conda put their MPI's beside Python."""
    beside = shutil.which("mpirun", path=Path(sys.executable).parent)
    return beside or "the mpirun of that MPI"


def is_foreign(mpirun: str) -> bool | None:
    """Whether `mpirun` is of the other family than the loaded MPI; None if it does not say.

    It starts no job, which a cluster's login node may forbid.
    """
    banner, uses_open_mpi = _output([mpirun, "--version"]), mpi_in_use().startswith("Open MPI")
    if "HYDRA" in banner or "Intel(R) MPI" in banner:
        return uses_open_mpi
    if "Open MPI" in banner or "OpenRTE" in banner:
        return not uses_open_mpi
    return None


def _refuse_copies(launch: Launch, mpi: str) -> None:
    if launch.size < 2 or os.environ.get(SEPARATE_JOBS, "") not in ("", "0"):
        return
    slurm = " With srun, choose --mpi= from `srun --mpi=list`." * ("SLURM_JOB_ID" in os.environ)
    raise DependencyError(
        f"{launch.launcher} started {launch.size} processes, but DOLFINx uses {mpi}, which cannot "
        f"join them into one job. Start them with {own_mpirun()}.{slurm} If separate serial jobs "
        f"are what you want, set {SEPARATE_JOBS}=1."
    )


def _output(command: list[str]) -> str:
    """What `command` prints; nothing if it does not run."""
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            stdin=subprocess.DEVNULL,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return done.stdout + done.stderr
