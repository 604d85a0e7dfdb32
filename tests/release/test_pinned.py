"""With the settings given, each pipeline gives the field, edf and std of release 69de8c2."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pipelines import PIPELINES, figures

# Each is a share of the figure's largest value.
TOLERANCES = {"field": 1e-8, "edf": 1e-6, "std": 1e-6}
# The release held straight boundaries by penalties, which yielded by this much.
BY_PENALTIES = {"field": 5e-5, "edf": 1e-3, "std": 1e-3}
EXCEPTIONS = {
    **dict.fromkeys(("boundary_value", "clamped", "transport"), BY_PENALTIES),
    "curved_boundary": {"field": 2e-8},
    # In the release itself, a change of 3e-15 in the outline moves this edf by up to 7e-6.
    "island": {"edf": 1e-4},
    # The release took the edf from one random probe, with a standard deviation of 9%.
    "matrix_free": {"edf": 0.27, "std": 0.04},
}


@pytest.mark.filterwarnings("ignore:Separate pieces")
@pytest.mark.parametrize("name", PIPELINES)
def test_the_figures_of_the_release(name):
    tolerances = TOLERANCES | EXCEPTIONS.get(name, {})
    with np.load(Path(__file__).with_name("pinned.npz")) as pinned:
        for key, found in figures(name).items():
            expected = pinned[f"{name}/{key}"]
            allowed = tolerances[key] * np.abs(expected).max()
            assert_allclose(found, expected, rtol=0, atol=allowed, err_msg=key)
