import gc
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest

# Small matrices gain nothing from BLAS threads, which would compete with the MPI tests.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_configure(config):
    """Have the C compiler skip its optimiser, in the processes that tests start too.

    On the tests' small meshes it takes far longer than it saves. FFCx caches such code apart.
    """
    folder = tempfile.TemporaryDirectory(prefix="fem_fit-tests-")
    config.add_cleanup(folder.cleanup)
    path = Path(folder.name, "dolfinx", "dolfinx_jit_options.json")
    path.parent.mkdir()
    path.write_text(json.dumps({"cffi_extra_compile_args": ["-O0", "-g0"]}))
    os.environ["XDG_CONFIG_HOME"] = folder.name


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the garbage collector from walking through all that is imported, again and again."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests on several ranks come last, or each rank would compile the kernels for itself.

    The longest of those start first. The tests of one file stay together, for their fixtures.
    """
    items.sort(key=lambda item: ("rank" in item.name, item.path.name != "test_mpi.py"))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.stem + "-ranks" * ("rank" in item.name)))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data_folder():
    if "FEM_FIT_DATA" not in os.environ:
        pytest.skip("FEM_FIT_DATA does not name the folder of real data sets")
    return Path(os.environ["FEM_FIT_DATA"])


@pytest.fixture
def run(capsys):
    """Run a command line that must succeed, and give its summary."""
    from fem_fit.cli import main

    def run(line):
        status = main([*line.split(), "--json"])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return json.loads(printed.out)

    return run


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def coarse_grids(monkeypatch):
    """Small default outputs, for a test that is not about their resolution."""
    monkeypatch.setattr("fem_fit.export.grid.DEFAULT_STEPS", {2: (32, 48), 3: (8, 12)})


@pytest.fixture
def optimised_forms(monkeypatch):
    """For a test that assembles for longer than it compiles."""
    from dolfinx import jit

    options, flags = jit.get_options, {"cffi_extra_compile_args": ["-O1", "-g0"]}
    monkeypatch.setattr(jit, "get_options", lambda given=None: options(given) | flags)
