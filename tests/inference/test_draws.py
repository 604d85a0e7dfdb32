"""Draws from the posterior, against the standard deviation and a dense covariance."""

from pathlib import Path

import numpy as np
import pytest
import shapely
from dense import Dense
from helpers import fixed, noisy_wave, probes, wave, wave_gradient
from kinds_of_fit import BAY, DATA, FLOW, POINTS, STRIPS, VALUES, fit, made
from numpy.testing import assert_allclose, assert_array_equal

import fem_fit as ff
from fem_fit.backends.draws import samplers

pytestmark = pytest.mark.filterwarnings("ignore::fem_fit.FitWarning")
COUNT = 2000  # a spread is then known to 1.6%, and a mean to 0.022 of the spread
AT = probes(2, 12)
GLOBE = np.c_[360 * POINTS[:, 0] - 180, 160 * POINTS[:, 1] - 80]
HEIGHT = {"height": lambda x: np.sin(9 * x[:, 0])}
STRETCHED = ff.Smoothness(2, 0.4, anisotropy=[[1, 0.5], [0, 2]], stiffness=[[1, 3], [0.2, 1]])
MORE = {
    "covariates": lambda: fit(FLOW, covariates=HEIGHT),
    "broad": lambda: fit(DATA, energy=ff.Smoothness(2, 0.1, broad=(1.0, 0.5))),
    "fault": lambda: fit(
        DATA, faults=shapely.LineString([(0.5, -1), (0.5, 0.7)]), space=ff.Lagrange(2, 0.25)
    ),
    "globe": lambda: fit(
        ff.Values(GLOBE, wave_gradient(POINTS)),
        **{"domain": "globe", "crs": 4326, "space": ff.Lagrange(2, 5e6), "smoothing": 1e11},
    ),
    "multigrid": lambda: fit(
        FLOW, ff.Values(AT[:1] / 2, [[1, 2]], exact=True), energy=STRETCHED, solver="multigrid"
    ),
    "matrix-free": lambda: fit(
        FLOW, energy=ff.DivergenceFree(1, 0.5), solver="matrix-free", smoothing=0.1
    ),
}


def assert_scatter(draws, mean, std):
    """To five standard errors."""
    assert_allclose(draws.std(axis=0), std, rtol=5 / np.sqrt(2 * len(draws)))
    assert np.nanmax(np.abs(draws.mean(axis=0) - mean) / std) < 5 / np.sqrt(len(draws))


@pytest.mark.parametrize(
    "kind",
    [
        *("trimmed_with_walls", "argyris", "tagged_2d", "meshless_flow", "mixed", "slopes"),
        *("components", "div_curl_on_a_map", "transport", *MORE),
    ],
)
def test_draws_scatter_about_the_fit_by_its_std(kind):
    found = MORE[kind]() if kind in MORE else made(kind)
    lower, upper = found.domain.user_box
    at = lower + (upper - lower) * AT
    count = {"multigrid": 200, "matrix-free": 500}.get(kind, COUNT)
    assert_scatter(found.sample(at, count, seed=0), found(at), found.std(at))


@pytest.mark.parametrize("large", [0, np.inf], ids=["cell by cell", "by a factor"])
def test_draws_have_the_covariance_of_a_dense_computation(large, monkeypatch):
    monkeypatch.setattr(samplers, "LARGE", large)
    dense, at = Dense(6, 2, 0.3), AT / 3
    draws = ff.fit(DATA, **fixed(length=0.3)).sample(at, 600, seed=0)
    expected = dense.rows(at) @ dense.covariance(dense.rows(POINTS), 1e-3) @ dense.rows(at).T
    stretched = fit(DATA, energy=STRETCHED)
    assert_scatter(stretched.sample(at, 600, seed=0), stretched(at), stretched.std(at))
    roots = np.sqrt(np.diag(expected))
    assert_allclose(np.corrcoef(draws.T), expected / np.outer(roots, roots), atol=5 / 600**0.5)


def test_draws_keep_exact_data_and_boundary_values():
    edge = np.c_[np.zeros(5), np.linspace(0, 1, 5)]
    found = fit(DATA, ff.Values(AT, wave(AT), exact=True), boundary=ff.Boundary(0.5))
    draws = found.sample(np.r_[AT, edge], 5)
    assert_allclose(draws - np.r_[wave(AT), [0.5] * 5], 0, atol=1e-8)


def test_draws_keep_exact_totals_and_give_the_error_of_others():
    found = ff.fit(ff.Totals(STRIPS, [0.1, 3, 2]), bounds=(0, None), space=ff.Lagrange(1, 0.15))
    sums = found.sample_integrals([*STRIPS, shapely.box(0, 0, 0.5, 0.5)], 20, seed=1)
    assert_allclose(sums[:, :3], [[0.1, 3, 2]] * 20, rtol=1e-8)
    nodes = (np.indices((60, 60)).reshape(2, -1).T + 0.5) / 120
    with pytest.warns(ff.FitWarning, match="cross the bounds"):
        draws = found.sample(nodes, 20, seed=1)
    assert_allclose(sums[:, 3], draws.mean(axis=1) / 4, atol=0.01 * sums[:, 3].std())


def test_a_seed_gives_the_same_fields_at_any_points_and_from_a_file(tmp_path):
    found = fit(DATA, domain=BAY, space=ff.Lagrange(2, 0.3), bounds=(0, 0.7))
    draws = found.sample(probes(), 6, seed=3)
    assert (np.nanmin(draws), np.nanmax(draws)) == (0, 0.7)
    assert_array_equal(np.isnan(draws[0]), np.isnan(found(probes())))
    found.save(tmp_path / "a.fit")
    assert_allclose(
        ff.load(tmp_path / "a.fit").sample(probes()[:9], 2, 3), draws[:2, :9], atol=1e-7
    )
    assert not np.allclose(found.sample(POINTS[:1], 9), found.sample(POINTS[:1], 9))


def test_a_file_of_the_first_version_has_draws_and_residuals():
    found = ff.load(Path(__file__).parents[1] / "saved" / "splines.fit")
    assert_scatter(found.sample(AT, COUNT, seed=0), found(AT), found.std(AT))
    assert np.all(np.abs(found.loo_residuals) > np.abs(found.residuals))
    assert found.noise == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize("kind", ["log", "counts"])
def test_the_chance_of_exceeding_a_level_is_the_share_of_the_draws(kind):
    if kind == "log":
        found = fit(ff.Values(POINTS, np.exp(VALUES)), transform="log", covariates=HEIGHT)
    else:
        found = fit(ff.Counts(POINTS, np.round(3 * np.exp(VALUES))), smoothing=0.1)
    draws, level = found.sample(AT, COUNT, seed=0), 1.02 * found(AT)[0]
    assert_allclose(np.median(draws, axis=0), found(AT), atol=0.15 * found.std(AT).max())
    assert_allclose(np.mean(draws > level, axis=0), found.exceedance(AT, level), atol=0.05)
    assert_array_equal(found.exceedance(AT, -1), 1)


def test_draws_of_a_series_hold_together_in_time():
    points, times = np.tile(POINTS[:20], (6, 1)), np.arange(120) // 20
    values = wave(points) * np.cos(times / 3) + noisy_wave(120)[1] / 10
    data = ff.Values(points, values, time=times, covariates={"x": np.sin(np.arange(120))})
    energy = ff.Smoothness(2, 0.5, duration=3.0, static=(1.0, 0.5))
    found = fit(data, energy=energy)
    at = np.r_[POINTS[:2], AT[[0, 0, 0, 0, 1]]]
    asked = {"time": [2, 3.5, 1.5, 1.5001, 1.9999, 2, 5], "covariates": {"x": 0.5}}
    draws = found.sample(at, COUNT, seed=0, **asked)
    assert_scatter(draws, found(at, **asked), found.std(at, **asked))
    steps = np.diff(draws[:, 2:6]).std(axis=0)
    assert max(steps[0], steps[2]) < 0.05 * steps[1]


def test_bad_requests_are_refused():
    found = made("meshless")
    for ask, cause in (
        (lambda: found.sample(AT, 0), "count must be"),
        (lambda: found.sample(AT, 2, seed=0.5), "seed must be"),
        (lambda: found.sample(probes(2, 6000), 2), "up to 5,000 points"),
        (lambda: found.exceedance(AT, np.nan), "level must be"),
        (lambda: made("slopes").std(AT, noise=True), "has no Values"),
    ):
        with pytest.raises(ff.InputError, match=cause):
            ask()
