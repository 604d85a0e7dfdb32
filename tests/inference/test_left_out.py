"""Leave-one-out residuals against refitting, and the noise against what was simulated."""

import numpy as np
import pytest
import shapely
from helpers import fixed, noisy_wave, probes, wave, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff

pytestmark = pytest.mark.filterwarnings("ignore::fem_fit.FitWarning")
POINTS, VALUES = noisy_wave(40)
FLOW, SIGMA = wave_gradient(POINTS) + VALUES[:, None], 1 + POINTS
X, TIMES = np.sin(np.arange(40.0)), np.arange(40) % 4
STATIONS = np.r_[POINTS[:9].repeat(4, axis=0), POINTS[9:13]]
SERIES = ff.Smoothness(2, 0.5, duration=3.0, static=(1.0, 0.5))
# The observation's points, data and columns, and the settings.
CASES = {
    "sigma": (POINTS, VALUES, {"sigma": SIGMA[:, 0]}, {"energy": ff.Smoothness(2, 0.3)}),
    "components": (POINTS, FLOW, {}, {}),
    "coupled": (POINTS, FLOW, {"sigma": SIGMA}, {"energy": ff.DivergenceFree(2)}),
    "log": (POINTS, np.exp(VALUES), {"covariates": X}, {"transform": "log"}),
    "exact": (POINTS, VALUES, {"exact": True, "covariates": X}, {"space": ff.Splines(9)}),
    "exact flow": (
        POINTS,
        FLOW,
        {"exact": True},
        {"energy": ff.CurlFree(2, 0.5), "space": ff.Splines(12)},
    ),
    "boundary": (POINTS, VALUES, {}, {"boundary": ff.Boundary(0.5)}),
    "meshless": (POINTS, FLOW, {}, {"space": ff.Meshless(), "energy": ff.DivergenceFree(2)}),
    "meshless exact": (POINTS, VALUES, {"exact": True}, {"space": ff.Meshless()}),
    "series": (STATIONS, VALUES, {"time": TIMES}, {"energy": SERIES}),
}


def rows_of(columns, rows):
    some = {name: x[rows] if np.ndim(x) else x for name, x in columns.items()}
    return some | ({"covariates": {"x": some["covariates"]}} if "covariates" in some else {})


@pytest.mark.parametrize("case", CASES)
def test_residuals_match_refitting(case):
    points, data, columns, settings = CASES[case]

    def fit(rows):
        values = ff.Values(points[rows], data[rows], **rows_of(columns, rows))
        return ff.fit(values, **fixed() | settings)

    found = fit(np.arange(40)).loo_residuals
    assert found.shape == data.shape
    for row in (3, 38):
        asked = {k: v for k, v in rows_of(columns, [row]).items() if k in ("time", "covariates")}
        expected = data[row] - fit(np.arange(40) != row)(points[[row]], **asked)[0]
        assert_allclose(found[row], expected, rtol=1e-5)


@pytest.mark.parametrize("space", [ff.Splines(6), ff.Meshless()])
def test_copies_of_a_row_are_left_out_together(space):
    settings, rows = fixed() | {"space": space}, np.r_[:40, :40]
    values = np.where(rows == 7, np.nan, VALUES[rows])
    found = ff.fit(ff.Values(POINTS[rows], values), **settings).loo_residuals
    without = ff.fit(ff.Values(POINTS[rows[rows != 3]], values[rows != 3]), **settings)
    assert_allclose(found[[3, 43]], VALUES[3] - without(POINTS[3]), rtol=1e-6)
    assert np.flatnonzero(np.isnan(found)).tolist() == [7, 47]


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_totals_and_slopes_match_refitting(sigma):
    strips = np.array([shapely.box(i / 4, 0, (i + 1) / 4, 1) for i in range(4)])
    totals, slopes = np.array([0.1, 0.3, 0.2, 0.1]), ff.Gradients(POINTS, FLOW)
    found = ff.fit(ff.Totals(strips, totals, sigma=sigma), slopes, **fixed()).loo_residuals
    without = ff.fit(ff.Totals(strips[1:], totals[1:], sigma=sigma), slopes, **fixed())
    assert_allclose(found[0][0], totals[0] - without.integrate(strips[0]), rtol=1e-6)
    fewer = ff.Gradients(POINTS[1:], FLOW[1:])
    without = ff.fit(ff.Totals(strips, totals, sigma=sigma), fewer, **fixed())
    assert_allclose(found[1][0], FLOW[0] - without.gradient(POINTS[0]), rtol=1e-4)


def test_a_datum_that_nothing_else_predicts_has_no_residual():
    soil = {"soil": ["clay"] + ["sand"] * 39}
    found = ff.fit(ff.Values(POINTS, VALUES, covariates=soil), **fixed()).loo_residuals
    assert np.flatnonzero(np.isnan(found)).tolist() == [0]


@pytest.mark.parametrize("kind", ["counts", "robust"])
def test_reweighted_fits_come_close_to_refitting(kind, rng):
    points, values = noisy_wave(150)
    data = (
        rng.poisson(8 * np.exp(values)) if kind == "counts" else values + 3 * (np.arange(150) == 1)
    )

    def fit(rows):
        if kind == "counts":
            return ff.fit(ff.Counts(points[rows], data[rows], exposure=2), **fixed(smoothing=0.1))
        return ff.fit(ff.Values(points[rows], data[rows]), robust=True, **fixed())

    whole, size = fit(slice(None)), 2 if kind == "counts" else 1
    expected = [data[i] - size * fit(np.arange(150) != i)(points[i]) for i in range(3)]
    # The weights are those of the whole fit, so this is one step of the refitting's iteration.
    assert_allclose(whole.loo_residuals[:3], expected, rtol=0.1, atol=0.1 * whole.noise)


def test_the_noise_is_in_the_units_of_the_data(rng):
    points, at = rng.random((3000, 2)), probes(2, 9)
    errors, sigma = rng.normal(size=(3000, 2)), np.array([0.1, 0.4])
    data = ff.Values(points, wave(points)[:, None] + sigma * errors, sigma=7 * sigma)
    fit = ff.fit(data, **fixed())
    assert_allclose(fit.noise, sigma, rtol=0.05)
    assert_allclose(fit.std(at, noise=True), np.hypot(fit.std(at), fit.noise))
    truth = 50 * np.exp(wave(points))
    for data, settings in (
        (ff.Values(points, truth * np.exp(0.1 * errors[:, 0])), {"transform": "log"}),
        (ff.Counts(points, rng.poisson(truth)), {}),
    ):
        fit = ff.fit(data, **fixed() | settings)
        misses = data.block.data.ravel() - truth
        assert fit.noise == pytest.approx(misses.std(), rel=0.06)
        assert np.std(misses / fit.std(points, noise=True)) == pytest.approx(1, abs=0.06)
    both = ff.fit(ff.Values(POINTS, VALUES), ff.Values(at, wave(at), exact=True), **fixed())
    assert both.noise[0] > both.noise[1] == 0
