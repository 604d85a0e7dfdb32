"""Every back end judges the noise alike, and tells copies of a row from replicates."""

import numpy as np
import pytest
from helpers import probes, rms, unit_box
from numpy.testing import assert_allclose

import fem_fit as ff

BOX = ff.Box((-1, -1), (2, 2))  # so wide that the elements give the kernels' fit
SETTINGS = {"domain": BOX, "energy": ff.Smoothness(2)}
BACK_ENDS = {
    "multigrid": {"space": ff.Splines(45), "solver": "multigrid"},
    "matrix-free": {"space": ff.Splines(45), "solver": "matrix-free"},
    "kernels": {"space": ff.Meshless()},
}


def truth(points):
    return np.sin(6 * points[:, 0]) * points[:, 1]


def listed(times):
    rng = np.random.default_rng(0)
    points = rng.random((200, 2))
    return ff.Values(np.tile(points, (times, 1)), np.tile(rng.normal(truth(points), 0.1), times))


@pytest.mark.parametrize("times", [1, 2])
@pytest.mark.parametrize("name", BACK_ENDS)
def test_the_back_ends_agree(name, times):
    """The probes of the matrix-free solver err by 5% in edf, and the elements by 1% in std."""
    direct = ff.fit(listed(1), space=ff.Splines(45), smoothing=0.01, **SETTINGS)
    fit = ff.fit(listed(times), smoothing=0.01 * times, **SETTINGS, **BACK_ENDS[name])
    assert fit.edf == pytest.approx(direct.edf, rel=0.15)
    assert_allclose(fit.std(probes()), direct.std(probes()), rtol=0.05)


def test_kernels_do_not_interpolate_rows_that_are_listed_twice():
    once, twice = (ff.fit(listed(times), space=ff.Meshless()) for times in (1, 2))
    assert twice.edf == pytest.approx(once.edf, rel=0.1)
    assert_allclose(twice.std(probes()), once.std(probes()), rtol=0.1)


@pytest.mark.parametrize("space", [ff.Splines(8), ff.Meshless()], ids=repr)
@pytest.mark.parametrize("noise", [1, 0.4])
def test_rounded_replicates_count(space, noise, rng):
    points = np.repeat(rng.random((60, 2)), 12 if isinstance(space, ff.Meshless) else 50, axis=0)
    values = np.round(rng.normal(2 * truth(points), noise))
    settings = {"domain": unit_box(), "energy": ff.Smoothness(2), "space": space}

    def std(points, values, smoothing=0.1):
        return ff.fit(ff.Values(points, values), smoothing=smoothing, **settings).std(probes())

    rounded = std(points, values)
    assert_allclose(rounded, std(points, rng.normal(values, 1e-9)), rtol=1e-6)
    assert_allclose(std(np.r_[points, points], np.r_[values, values], 0.2), rounded, rtol=1e-6)


def test_copies_are_found_among_stations_that_were_measured_again(rng):
    points = rng.random((150, 2))
    points = np.r_[points, points[:50]]
    values = rng.normal(truth(points), 0.1).round(3)
    again = np.r_[np.arange(200), np.arange(50, 150)]
    once = ff.Values(points, values, sigma=np.bincount(again) ** -0.5)
    fits = [
        ff.fit(data, space=ff.Splines(20), smoothing=0.01, **SETTINGS)
        for data in (once, ff.Values(points[again], values[again]))
    ]
    assert rms(fits[0].std(probes()) / fits[1].std(probes()) - 1) < 1e-6
