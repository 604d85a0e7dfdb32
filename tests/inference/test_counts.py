"""Counts, against a dense maximum of the penalised likelihood; and transforms."""

import numpy as np
import pytest
import shapely
from dense import Dense
from helpers import fixed, noisy_wave, probes, wave
from numpy.testing import assert_allclose
from scipy import optimize, special

import fem_fit as ff

RNG = np.random.default_rng(0)
POINTS, SIZES, X = RNG.random((300, 2)), RNG.integers(5, 60, 300), RNG.normal(size=300)
PREDICTOR = wave(POINTS) + 0.4 * X - 1
EVENTS, SUCCESSES = (
    RNG.poisson(SIZES * np.exp(PREDICTOR)),
    RNG.binomial(SIZES, special.expit(PREDICTOR)),
)


@pytest.mark.parametrize(
    ("name", "counts", "cumulant", "inverse"),
    [
        ("exposure", EVENTS, np.exp, np.exp),
        ("trials", SUCCESSES, lambda x: np.logaddexp(0, x), special.expit),
    ],
)
def test_the_fit_maximises_the_penalised_likelihood(name, counts, cumulant, inverse, tmp_path):
    data = ff.Counts(POINTS, counts, covariates={"x": X}, **{name: SIZES})
    fit, dense = ff.fit(data, **fixed(cells=4, smoothing=0.02)), Dense(4, 2)
    rows, energy = np.c_[dense.rows(POINTS), X], np.pad(0.02 * dense.energy, (0, 1))

    def hessian(c):
        slopes = (inverse(rows @ c + 1e-5) - inverse(rows @ c - 1e-5)) / 2e-5
        return rows.T @ ((SIZES * slopes)[:, None] * rows) + energy

    best = optimize.minimize(
        lambda c: SIZES @ cumulant(rows @ c) - counts @ rows @ c + c @ energy @ c / 2,
        np.zeros(len(energy)),
        jac=lambda c: rows.T @ (SIZES * inverse(rows @ c) - counts) + energy @ c,
        hess=hessian,
        method="trust-exact",
    ).x
    # The prior of half an event, among thousands, makes the difference.
    assert_allclose(fit(POINTS, covariates={"x": X}), inverse(rows @ best), rtol=3e-3)
    assert_allclose(fit.residuals, counts - SIZES * fit(POINTS, covariates={"x": X}), atol=1e-9)
    laplace = np.sqrt(fit.info["dispersion"] * np.linalg.inv(hessian(best))[-1, -1])
    assert_allclose(fit.effects.loc["x"], [best[-1], laplace], rtol=3e-3)
    fit.save(tmp_path / "a.fit")
    loaded, at = ff.load(tmp_path / "a.fit"), {"points": probes(), "covariates": {"x": 0.3}}
    assert_allclose([loaded(**at), loaded.std(**at)], [fit(**at), fit.std(**at)], rtol=1e-7)


def test_overdispersion_is_found_and_the_intervals_of_the_rate_cover():
    rng = np.random.default_rng(1)
    means = SIZES * np.exp(wave(POINTS))
    fit = ff.fit(ff.Counts(POINTS, rng.negative_binomial(means / 3, 1 / 4), exposure=SIZES))
    assert fit.info["dispersion"] == pytest.approx(4, rel=0.25)
    assert np.mean(np.abs(fit(POINTS) - means / SIZES) < 1.96 * fit.std(POINTS)) > 0.9
    assert list(fit.to_xarray(shape=3)) == ["rate"]


@pytest.mark.parametrize(
    ("counts", "sizes", "words", "expected"),
    [
        (0 * SIZES, {"exposure": SIZES}, "Every count is 0", 0.5 / SIZES.sum()),
        (0 * SIZES, {"trials": SIZES}, "Every count is 0", 0.5 / SIZES.sum()),
        (SIZES, {"trials": SIZES}, "Every trial is a success", 1 - 0.5 / SIZES.sum()),
    ],
)
def test_counts_with_no_pattern_end_at_half_an_event(counts, sizes, words, expected):
    with pytest.warns(ff.FitWarning, match=words):
        fit = ff.fit(ff.Counts(POINTS, counts, **sizes))
    assert_allclose(fit(POINTS), expected, rtol=1e-4)
    assert np.isfinite(fit.std(POINTS)).all()


@pytest.mark.parametrize("covariates", [None, {"x": X}])
def test_perfect_separation_ends_with_a_warning(covariates):
    present = X > 0 if covariates else POINTS[:, 0] > 0.5
    with pytest.warns(ff.FitWarning, match="separates"):
        fit = ff.fit(ff.Counts(POINTS, present, trials=1, covariates=covariates))
    chances = fit(POINTS, covariates=covariates)
    assert np.abs(chances - present).mean() < 0.05


def test_a_level_with_no_events_is_named():
    side = np.where(X > 1, "ice", "sea")
    data = ff.Counts(POINTS, EVENTS * (X <= 1), exposure=SIZES, covariates={"side": side})
    with pytest.warns(ff.FitWarning, match="Where side is ice, every count is 0"):
        fit = ff.fit(data, **fixed(smoothing=0.02))
    assert fit(POINTS, covariates={"side": "ice"}).max() < 1e-3


@pytest.mark.parametrize(
    ("counts", "sizes", "words"),
    [
        ([1, -1, 2], {}, "count is negative in row 1"),
        ([1, 5, 2], {"trials": 4}, "more successes than trials in row 1"),
        ([1, 0.5, 2], {"trials": 4}, "not a whole number"),
        ([1, 1, 2], {"exposure": [1, 0, 1]}, "no exposure in row 1"),
        ([1, 1, 2], {"exposure": [1, -9, 1]}, "exposure is negative"),
        ([1, 1, 2], {"exposure": 1, "trials": 3}, "not both"),
    ],
)
def test_impossible_counts_are_refused(counts, sizes, words):
    with pytest.raises(ff.InputError, match=words):
        ff.Counts(POINTS[:3], counts, **sizes)


@pytest.mark.filterwarnings("ignore:The data are never negative")
@pytest.mark.parametrize(
    ("name", "link", "inverse"),
    [("log", np.log, np.exp), ("sqrt", np.sqrt, lambda x: np.maximum(x, 0) ** 2)],
)
def test_a_transform_is_the_fit_of_the_transformed_data(name, link, inverse):
    points, values = noisy_wave()
    values, at = inverse(values), probes()
    fit = ff.fit(ff.Values(points, values), transform=name, **fixed())
    plain = ff.fit(ff.Values(points, link(values)), **fixed())
    assert_allclose(fit(at), inverse(plain(at)), atol=1e-10)
    assert_allclose(fit.residuals, values - fit(points), atol=1e-10)
    ends = [inverse(plain(at) + sign * plain.std(at)) for sign in (1, -1)]
    assert_allclose(fit.std(at), (ends[0] - ends[1]) / 2, atol=1e-8)
    step = [1e-6, 0]
    assert_allclose(fit.gradient(at)[:, 0], (fit(at + step) - fit(at - step)) / 2e-6, atol=1e-4)
    nodes = np.stack(np.meshgrid(*[np.arange(0.5, 200) / 200] * 2), -1)
    assert fit.integrate(shapely.box(0, 0, 1, 1)) == pytest.approx(fit(nodes).mean(), rel=1e-3)
    assert "medians" in fit.summary()


def test_zeros_under_a_logarithm_get_a_shift_that_follows_the_unit():
    points, values = noisy_wave()
    rain = np.maximum(values, 0) ** 2
    mm, m = (
        ff.fit(ff.Values(points, rain * unit), transform="log", **fixed()) for unit in (1, 1e-3)
    )
    logs = np.log(rain[rain > 0])
    assert mm.info["shift"] == pytest.approx(np.exp(logs.mean() - 2 * logs.std()), rel=0.01)
    assert_allclose(mm(probes()), 1e3 * m(probes()), atol=1e-9)
    assert mm(probes()).min() == 0
    with pytest.raises(ff.InputError, match="negative value"):
        ff.fit(ff.Values(points, values), transform="log")


def test_bounds_are_in_the_units_of_the_data():
    points, values = noisy_wave()
    fit = ff.fit(ff.Values(points, np.exp(values)), transform="log", bounds=(0, 1.5), **fixed())
    assert 1.45 < fit(points).max() < 1.5 + 1e-12


def test_intervals_of_rates_cover_nine_tenths_and_not_all():
    """Each field is drawn from the prior, so that the intervals have a true level."""
    rng, dense, covered = np.random.default_rng(3), Dense(4, 2), []
    values, vectors = np.linalg.eigh(0.05 * dense.energy)
    for _ in range(12):
        field = vectors[:, 3:] / np.sqrt(values[3:]) @ rng.normal(size=len(values) - 3)
        rates = np.exp(dense.rows(POINTS) @ field)
        data = ff.Counts(POINTS, rng.poisson(SIZES * rates), exposure=SIZES)
        fit = ff.fit(data, **fixed(cells=4, smoothing=0.05))
        covered += [np.abs(fit(POINTS) - rates) < 1.96 * fit.std(POINTS)]
    assert 0.9 < np.mean(covered) < 0.98
