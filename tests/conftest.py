import json
import os
from pathlib import Path

import numpy as np
import pytest

# Small matrices gain nothing from BLAS threads, which would compete with the MPI tests.
os.environ.setdefault("OMP_NUM_THREADS", "1")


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
