"""One, two and three ranks agree."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import pytest
import scenarios
from helpers import mpirun
from numpy.testing import assert_allclose


@pytest.fixture(scope="module", params=[2, 3])
def results_of_each_rank(request, tmp_path_factory):
    """For the scenarios that were selected. Those of one rank are found in the meantime."""
    folder = tmp_path_factory.mktemp("ranks")
    tests = (item for item in request.session.items if item.module is request.module)
    names = dict.fromkeys(test.callspec.params["name"] for test in tests)
    with ThreadPoolExecutor() as pool:
        job = pool.submit(
            mpirun, request.param, "-m", "mpi4py", scenarios.__file__, folder, *names, timeout=480
        )
        for name in names:
            with suppress(Exception):  # its own test will meet it again, and report it
                serial(name)
    assert (done := job.result()).returncode == 0, done.stderr
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in range(request.param)]


@cache
def serial(name):
    return scenarios.SCENARIOS[name]()


@pytest.mark.parametrize("name", scenarios.SCENARIOS)
def test_ranks_agree(name, results_of_each_rank):
    for results in results_of_each_rank:
        for found, expected in zip(results[name], serial(name), strict=True):
            assert_allclose(found, expected, rtol=0, atol=1e-8)
