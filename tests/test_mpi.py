"""One, two and three ranks agree."""

import pickle
from functools import cache

import pytest
import scenarios
from helpers import mpirun
from numpy.testing import assert_allclose


@pytest.fixture(scope="module", params=[2, 3])
def results_of_each_rank(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    done = mpirun(request.param, "-m", "mpi4py", scenarios.__file__, folder, timeout=240)
    assert done.returncode == 0, done.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(request.param)]


@cache
def serial(name):
    return scenarios.SCENARIOS[name]()


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_ranks_agree(name, results_of_each_rank):
    for results in results_of_each_rank:
        for found, expected in zip(results[name], serial(name), strict=True):
            assert_allclose(found, expected, rtol=0, atol=1e-8)
