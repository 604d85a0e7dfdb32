"""The standard deviation, and resistance to outliers."""

import numpy as np
import pytest
from dense import Dense
from helpers import fixed, noisy_wave, probes, rms, wave, wave_gradient
from numpy.testing import assert_allclose
from scipy import special

import fem_fit as ff


def dense_std(dense, rows, data, smoothing, held=None, targets=()):
    covariance = dense.covariance(rows, smoothing, held)
    residuals = data - rows @ dense.solve(rows, data, smoothing, held, targets)
    noise = residuals @ residuals / (len(data) - np.trace(rows @ covariance @ rows.T))
    at = dense.rows(probes())
    return np.sqrt(noise * np.sum(at @ covariance * at, axis=1))


@pytest.mark.parametrize(("order", "length"), [(1, None), (2, 0.2), (3, None), (3, 0.1)])
def test_std_matches_a_dense_computation(order, length):
    points, values = noisy_wave()
    smoothing, dense = 10.0 ** (1 - 2 * order), Dense(22, order, length)
    fit = ff.fit(ff.Values(points, values), **fixed(2, 22, order, length, smoothing))
    assert_allclose(
        fit.std(probes()), dense_std(dense, dense.rows(points), values, smoothing), rtol=5e-4
    )


def test_std_with_exact_data():
    (points, values), pins, dense = noisy_wave(), probes()[:3] + 0.01, Dense(12, 2)
    fit = ff.fit(
        ff.Values(points, values), ff.Values(pins, wave(pins), exact=True), **fixed(cells=12)
    )
    expected = dense_std(dense, dense.rows(points), values, 1e-3, dense.rows(pins), wave(pins))
    assert_allclose(fit.std(probes()), expected, rtol=5e-4)
    assert np.all(fit.std(pins) < 1e-3 * expected.mean())


@pytest.mark.parametrize("length", [None, 0.3])
def test_std_of_a_field_known_only_by_its_slopes(length, rng):
    points, dense = rng.random((100, 2)), Dense(12, 2, length)
    slopes = wave_gradient(points) + 0.1 * rng.normal(size=(100, 2))
    fit = ff.fit(ff.Gradients(points, slopes), **fixed(cells=12, length=length, smoothing=0.1))
    rows = np.vstack([dense.rows(points, 1), dense.rows(points, 0, 1)])
    expected = dense_std(dense, rows, slopes.T.ravel(), 0.1, dense.means[None], [0])
    assert_allclose(fit.std(probes()), expected, rtol=5e-4)


def test_std_follows_the_sigma_of_each_component(rng):
    points, sigma = rng.random((300, 2)), np.array([0.1, 0.4])
    values = wave(points)[:, None] + sigma * rng.normal(size=(300, 2))
    fit = ff.fit(ff.Values(points, values, sigma=sigma), **fixed(cells=10, smoothing=0.1))
    dense = Dense(10, 2)
    at, rows = dense.rows(probes()), dense.rows(points)
    shapes = [np.sum(at @ dense.covariance(rows / s, 0.1) * at, axis=1) for s in sigma]
    ratios = fit.std(probes()) / np.sqrt(shapes).T
    assert_allclose(ratios, ratios.mean(), rtol=1e-6)
    assert ratios.mean() == pytest.approx(1, abs=0.1)


def test_bands_cover_simulated_fields():
    covered = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        points = rng.random((700, 2))
        r = np.linalg.norm(points[:, None] - points, axis=2) / 0.15 + 1e-9
        truth = np.linalg.cholesky(r * special.k1(r) + 1e-9 * np.eye(700)) @ rng.normal(size=700)
        data = ff.Values(points[:400], truth[:400] + 0.2 * rng.normal(size=400))
        fit = ff.fit(data, domain=ff.Box((-0.2, -0.2), (1.2, 1.2)))
        covered += [*(np.abs(fit(points[400:]) - truth[400:]) < 1.96 * fit.std(points[400:]))]
    assert 0.90 <= np.mean(covered) <= 0.98


def contaminated(values, rng):
    bad = rng.random(len(values)) < 0.05
    gross = rng.choice([-1, 1], values.shape) * rng.uniform(0.5, 20, values.shape)
    return values + (gross.T * bad).T, bad


def test_outliers_are_listed_and_barely_move_the_fit(rng):
    points, values = noisy_wave(600)
    spoilt, bad = contaminated(values, rng)
    clean, fit = ff.fit(ff.Values(points, values)), ff.fit(ff.Values(points, spoilt), robust=True)
    assert rms(fit(probes()) - wave(probes())) < 1.3 * rms(clean(probes()) - wave(probes()))
    assert fit.outliers[bad].all()
    assert fit.outliers[~bad].sum() <= 3
    assert fit.to_dataframe()["outlier"].tolist() == fit.outliers.tolist()
    assert_allclose(fit.std(probes()), clean.std(probes()), rtol=0.3)
    settings = {name: getattr(fit, name) for name in ("energy", "space", "smoothing")}
    again = ff.fit(ff.Values(points, spoilt), robust=True, **settings)
    assert_allclose(again(probes()), fit(probes()), atol=1e-9)


def test_a_vector_is_rejected_whole(rng):
    points = rng.random((500, 2))
    values = wave_gradient(points) + 0.02 * rng.normal(size=(500, 2))
    values[:20] += [3, 0.04]  # the second component alone would pass
    settings = fixed(cells=10, order=3, smoothing=1e-6)
    fit = ff.fit(ff.Values(points, values), robust=True, **settings)
    assert fit.outliers[:20].all()
    assert fit.outliers[20:].sum() <= 3
    without = ff.fit(ff.Values(points[20:], values[20:]), **settings)
    assert rms(fit(probes()) - without(probes())) < 0.002


def test_outliers_keep_their_rows_when_others_are_dropped():
    points, values = noisy_wave(seed=1)
    values[3], values[10] = np.nan, 50
    with pytest.warns(ff.FitWarning, match="Dropped 1 of 200"):
        fit = ff.fit(ff.Values(points, values), robust=True, **fixed())
    assert np.flatnonzero(fit.outliers).tolist() == [10]
    assert np.flatnonzero(np.isnan(fit.residuals)).tolist() == [3]


def test_a_robust_fit_of_constant_data_with_one_spike(rng):
    values = np.r_[9.0, np.full(99, 2.0)]
    fit = ff.fit(ff.Values(rng.random((100, 2)), values), robust=True)
    assert np.flatnonzero(fit.outliers).tolist() == [0]
    assert_allclose(fit(probes()), 2, atol=1e-6)
