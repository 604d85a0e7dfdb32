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
