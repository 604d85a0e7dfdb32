"""`fem-fit doctor` and `--version`, and the refusal of another MPI's launcher."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import dolfinx
import pytest
from helpers import fixed, mpirun, noisy_wave
from petsc4py import PETSc

import fem_fit as ff
from fem_fit.cli import checks, main
from fem_fit.dependencies import EXTRAS, OLDEST, require_dolfinx
from fem_fit.support.launcher import check_launch

CHECKOUT = Path(__file__).parents[2]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}
LIBRARY = MPI.Get_library_version()
ABORTS_UNDER_PMIX = LIBRARY.startswith("MPICH Version") and "pmix" not in LIBRARY.lower()


def fem_fit(*arguments, without=(), **variables):
    """The command in a new process, where the modules `without` cannot be imported."""
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({without!r})); "
        "from fem_fit.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)


def program(path, script):
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return str(path)


@pytest.fixture
def doctor(capsys):
    def doctor():
        status = main(["doctor", "--json"])
        return status, {f["name"]: f for f in json.loads(capsys.readouterr().out)["findings"]}

    return doctor


def test_help_loads_nothing_heavy():
    done = fem_fit("--help", without=("numpy", "mpi4py", "dolfinx"))
    assert done.returncode == 0, done.stderr
    assert "doctor" in done.stdout


def test_version_names_the_libraries(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    printed = capsys.readouterr().out
    petsc = "PETSc {}.{}.{}".format(*PETSc.Sys.getVersion())
    for part in (ff.__version__, f"DOLFINx {dolfinx.__version__}", petsc, MPI.get_vendor()[0]):
        assert part in printed


@pytest.mark.parametrize(("command", "status"), [("--version", 0), ("doctor", 1), ("demo", 1)])
def test_missing_dolfinx_is_named(command, status):
    extras = {module for module, _ in EXTRAS.values()}  # only to save time
    done = fem_fit(command, without=("mpi4py", "petsc4py", "dolfinx", *extras))
    assert (done.returncode, "Traceback" in done.stderr) == (status, False)
    assert 'pip install ".[dolfinx]"' in done.stdout + done.stderr


def test_old_dolfinx_is_refused(monkeypatch):
    monkeypatch.setattr(dolfinx, "__version__", "0.9.0")
    with pytest.raises(ff.DependencyError, match=r"needs DOLFINx 0\.11, and found 0\.9\.0"):
        require_dolfinx()


def test_a_scipy_that_gives_wrong_numbers_is_refused(monkeypatch):
    assert {f"{name}>={oldest}" for name, oldest in OLDEST.items()} <= set(PROJECT["dependencies"])
    monkeypatch.setattr("scipy.__version__", "1.13.0")
    with pytest.raises(ff.DependencyError, match=r"needs scipy 1\.14, and found 1\.13\.0"):
        require_dolfinx()


@pytest.mark.parametrize(
    ("name", "stand_in", "fault"),
    [
        ("ScalarType", complex, "has complex128 numbers"),
        (
            "Sys",
            SimpleNamespace(hasExternalPackage=lambda _: False, getVersion=PETSc.Sys.getVersion),
            "lacks MUMPS",
        ),
    ],
)
def test_an_unfit_petsc_is_refused_by_a_fit_and_by_doctor(name, stand_in, fault, monkeypatch):
    monkeypatch.setattr(PETSc, name, stand_in)
    with pytest.raises(ff.DependencyError, match=f"this one {fault}. .*make install"):
        ff.fit(ff.Values(*noisy_wave()), **fixed())
    assert checks._petsc().status == "problem"


@pytest.mark.parametrize(
    ("record", "text", "build"),
    [
        ("conda-meta/fenics-dolfinx-0.11.0-0.json", '{"channel": "conda-forge"}', "official"),
        ("conda-meta/fenics-dolfinx-0.11.0-0.json", '{"channel": "local"}', "this site"),
        ("lib/python3/site-packages/dolfinx_solver_real-0.11.dist-info/METADATA", "", "community"),
    ],
)
def test_doctor_names_the_build(record, text, build, tmp_path):
    (tmp_path / record).parent.mkdir(parents=True)
    (tmp_path / record).write_text(text)
    assert build in checks._build(tmp_path / "lib/python3/site-packages/dolfinx")


def test_the_compiler_of_a_conda_that_is_not_activated_is_found(monkeypatch, tmp_path):
    (tmp_path / "bin").mkdir()
    compiler = program(tmp_path / "bin/conda-cc", "")
    monkeypatch.setitem(sysconfig.get_config_vars(), "CC", "conda-cc -pthread")
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    monkeypatch.setenv("PATH", "/nowhere")
    require_dolfinx()
    assert shutil.which("conda-cc") == compiler


def test_doctor_speaks_once_for_all_ranks():
    # The second rank stands for a node with no compiler.
    code = (
        "import os, sys; from mpi4py import MPI; from fem_fit.cli import checks, main\n"
        "checks.EXTRAS = {'mesh': checks.EXTRAS['mesh']}\n"
        "if MPI.COMM_WORLD.rank: os.environ['CC'] = 'absent-cc'\n"
        "sys.exit(main(['doctor']))"
    )
    done = mpirun(2, "-c", code)
    assert done.returncode == 1
    assert done.stdout.count("2 ranks on 1 host") == 1
    assert "on rank 1: absent-cc is not on PATH" in done.stdout


def test_notes_name_remedies_and_do_not_fail(doctor, monkeypatch, tmp_path):
    banner = "HYDRA build details:" if "Open MPI" in LIBRARY else "mpirun (Open MPI) 5.0.7"
    program(tmp_path / "mpirun", f"echo '{banner}'")
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    monkeypatch.setattr(dolfinx.jit, "get_options", lambda: {"cache_dir": tmp_path})
    for name in ("killed.c", "whole.c", "whole.c.cached", "running.c"):
        (tmp_path / name).touch()
        if name != "running.c":
            os.utime(tmp_path / name, (0, 0))
    status, found = doctor()
    assert status == 0
    assert "another MPI" in found["mpirun"]["found"]
    assert 'pip install ".[geotiff]"' in found["geotiff"]["remedy"]
    assert found["FFCx cache"]["remedy"].endswith(f"rm {tmp_path / 'killed.c'}")
    assert "with MUMPS" in found["PETSc"]["found"]


def test_problems_fail(doctor, monkeypatch, tmp_path):
    compiler = program(tmp_path / "cc", "echo 'fatal error: Python.h: No such file' >&2; exit 1")
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("NUMBA_CACHE_DIR", f"{compiler}/below-a-file")
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    status, found = doctor()
    assert status == 1
    problems = {name for name, finding in found.items() if finding["status"] == "problem"}
    assert problems == {"compiler", "MPI"}
    assert "Set NUMBA_CACHE_DIR" in found["Numba cache"]["remedy"]
    assert "Python.h" in found["compiler"]["found"]


def test_gmsh_without_its_system_libraries(monkeypatch, tmp_path):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open shared object')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert "apt-get install libglu1-mesa" in checks._gmsh().remedy


@pytest.mark.parametrize("command", ["demo", "values in.csv", "totals in.gpkg --values n"])
@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_serial_copies_are_refused(variable, command, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(variable, "4")
    assert main(command.split()) == 1
    assert "started 4 processes" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "variables",
    [
        {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"},  # a serial command of a batch script
        {"SLURM_STEP_NUM_TASKS": "4", "PMI_SIZE": "1"},  # mpirun -n 1 inside a step
        OPEN_MPI | {"FEM_FIT_SEPARATE_JOBS": "1"},
    ],
)
def test_serial_jobs_that_are_meant(variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    check_launch()


@pytest.mark.skipif(not ABORTS_UNDER_PMIX, reason="this MPI knows PMIx")
def test_pmix_is_refused_before_mpich_aborts():
    variables = OPEN_MPI | {"PMIX_NAMESPACE": "1", "PMIX_RANK": "0"}
    done = fem_fit("demo", **variables)
    assert (done.returncode, "started 4 processes" in done.stderr) == (1, True)
    alone = fem_fit("--version", **variables | {"OMPI_COMM_WORLD_SIZE": "1"})
    assert f"DOLFINx {dolfinx.__version__}" in alone.stdout


def test_the_lists_of_dependencies_agree():
    extras = dict(PROJECT["optional-dependencies"])
    del extras["dolfinx"]
    assert extras.pop("all") == [f"fem-fit[{','.join(sorted(EXTRAS))}]"]
    assert set(extras) == set(EXTRAS)
    conda = re.findall(r"- (?:python-)?(\S+)", (CHECKOUT / "environment.yml").read_text())
    wanted = [*PROJECT["dependencies"], *(line for lines in extras.values() for line in lines)]
    assert {line.lower() for line in wanted if not line.startswith("numpy")} <= {
        re.sub("-base|-python", "", line) for line in conda
    }
