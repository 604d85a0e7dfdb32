"""The choices of `scripts/install.sh`, with stand-ins for conda and Python."""

import platform
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
UTILITIES = "basename cat cp dirname grep head ln mkdir mv rm sed sh uname xargs"
PYTHON = """#!/bin/sh
case $1$2 in
-mvenv) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" ;;
-mpip) echo "$*" >"${0%/*}/../pip.log" && eval "$DURING_PIP" ;;
*purelib*) echo "${0%/*}" ;;
esac
"""
CONDA = """#!/bin/sh
mkdir -p "$4/bin" && cp "$PYTHON" "$4/bin/python" && echo "$*" >"$4/conda.log"
"""

pytestmark = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="the wheel's platform"
)


@pytest.fixture
def install(folder):
    tools = folder / "tools"
    tools.mkdir()
    for name in UTILITIES.split():
        (tools / name).symlink_to(shutil.which(name))

    def install(conda=None, into="env", **variables):
        for name, script in filter(all, (("python", PYTHON), (conda, CONDA))):
            (tools / name).write_text(script)
            (tools / name).chmod(0o755)
        variables |= {"PATH": str(tools), "PYTHON": str(tools / "python")}
        command = ["sh", ROOT / "scripts/install.sh", into, "scipy"]
        return subprocess.run(command, env=variables, capture_output=True, text=True)

    return install


def has_wheel():
    return "requirements-wheel.txt" in Path("env/pip.log").read_text()


@pytest.mark.parametrize("conda", ["micromamba", "mamba", "conda"])
def test_conda_brings_the_pins_from_conda_forge_alone(install, conda):
    done = install(conda)
    assert (done.returncode, done.stdout, has_wheel()) == (0, "", False)
    asked = Path("env/conda/conda.log").read_text()
    assert "--override-channels --channel conda-forge python=3.12 fenics-dolfinx=0.11" in asked
    assert asked.endswith("openblas\n")


@pytest.mark.parametrize(
    ("case", "remedy"), [({}, "mamba or conda"), ({"conda": "conda", "into": "a b"}, "no space")]
)
def test_the_wheel_is_a_fallback_that_is_named_and_can_be_refused(install, case, remedy):
    refused = install(**case, DOLFINX="official")
    assert (refused.returncode, remedy in refused.stderr) == (1, True)
    assert re.fullmatch(f".*community wheel.*{remedy}.*DOLFINX=official\n", install(**case).stdout)


def test_an_environment_keeps_its_build_until_another_is_named(install):
    install("conda", DOLFINX="wheel")
    Path("env/mine").touch()
    assert install().returncode == 0
    assert has_wheel() and Path("env/mine").exists()
    assert install(DOLFINX="official").returncode == 0
    assert not (has_wheel() or Path("env/mine").exists() or Path("env.earlier").exists())
    assert "official or wheel" in install(DOLFINX="conda").stderr


@pytest.mark.parametrize("mishap", ["exit 1", "kill -TERM $PPID", "kill -KILL $PPID"])
def test_a_switch_that_is_cut_short_loses_nothing(install, mishap):
    install()
    Path("env/mine").touch()
    assert install("conda", DOLFINX="official", DURING_PIP=mishap).returncode
    if "KILL" in mishap:  # only the next run can tidy up
        install()
    assert has_wheel() and Path("env/mine").exists()


def test_pip_is_asked_for_the_versions_that_conda_and_the_extra_bring():
    conda = dict(re.findall(r"- ([\w-]+)=(\S+)", (ROOT / "environment.yml").read_text()))
    pip = dict(re.findall(r"(\S+)==(\S+)", (ROOT / "requirements-dev.txt").read_text()))
    assert {name: pip[name] for name in pip if name in conda} == {
        name: conda[name] for name in ("mpi4py", "numpy")
    }
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (wheel,) = project["optional-dependencies"]["dolfinx"]
    assert wheel in (ROOT / "requirements-wheel.txt").read_text().split()
