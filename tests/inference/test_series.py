"""Series in time, against dense kriging with the same covariance."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import shapely
from dense import Dense
from helpers import probes, rms, unit_box, wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.backends import Solver
from fem_fit.backends.series.marginal import SeriesMarginal
from fem_fit.inference.selection.hyperparameters import Scales, hyperparameters

RNG = np.random.default_rng(0)
STATIONS = RNG.random((25, 2))
DAYS = np.array([0, 1, 2, 4.5, 5, 9])
STATION, FRAME = np.nonzero(RNG.random((25, 6)).argsort(axis=1) < 4)
POINTS, TIMES, X = STATIONS[STATION], DAYS[FRAME], RNG.normal(size=len(FRAME))
VALUES = wave(POINTS) * np.cos(TIMES / 3) + 0.3 * X + RNG.normal(0, 0.1, len(X))


def settled(kind=ff.Smoothness, smoothing=1e-3):
    energy = kind(order=2, length=0.5, duration=3.0, static=(0.7, 0.5))
    return {"domain": unit_box(), "space": ff.Splines(5), "energy": energy, "smoothing": smoothing}


def covariance(first, first_times, second, second_times):
    lags = np.abs(first_times[:, None] - second_times)
    dense, same = Dense(5, 2, 0.5), np.all(first[:, None] == second, axis=2)
    in_space = dense.rows(first) @ np.linalg.solve(1e-3 * dense.proper, dense.rows(second).T)
    return (np.exp(-lags / 3) + 0.7) * in_space + 0.5 * same


def test_a_series_is_kriging_in_space_and_time(tmp_path):
    sigma = np.linspace(1, 2, len(X))
    data = ff.Values(POINTS, VALUES, sigma=sigma, time=TIMES, covariates={"x": X})
    fit, at = ff.fit(data, **settled()), np.r_[STATIONS, probes()]
    when, x = np.r_[DAYS, np.linspace(0, 9, len(at) - 6)], np.linspace(-1, 1, len(at))
    drift, new_drift = np.c_[X, X * 0 + 1], np.c_[x, x * 0 + 1]
    inverse = np.linalg.inv(covariance(POINTS, TIMES, POINTS, TIMES) + np.diag(sigma**2))
    spread = np.linalg.inv(drift.T @ inverse @ drift)
    left = inverse - inverse @ drift @ spread @ drift.T @ inverse
    beta, rest = spread @ drift.T @ inverse @ VALUES, np.sum(sigma**2 * np.diag(left))
    variance = np.sum((sigma * (left @ VALUES)) ** 2) / rest
    cross = covariance(at, when, POINTS, TIMES)
    beyond = new_drift - cross @ inverse @ drift
    errors = covariance(at, when, at, when) - cross @ inverse @ cross.T + beyond @ spread @ beyond.T

    fit.save(tmp_path / "a.fit")
    for each in (fit, ff.load(tmp_path / "a.fit")):
        known = {"time": when, "covariates": {"x": x}}
        assert_allclose(each(at, **known), new_drift @ beta + cross @ left @ VALUES, atol=1e-8)
        assert_allclose(each.std(at, **known), np.sqrt(variance * np.diag(errors)), rtol=1e-7)
        assert_allclose(each.effects.loc["x"], [beta[0], np.sqrt(variance * spread[0, 0])], 1e-7)
        assert each.edf == pytest.approx(len(X) - rest, rel=1e-7)
    assert_allclose(fit.residuals, sigma**2 * (left @ VALUES), atol=1e-8)
    one, known = fit.at(3.2), {"covariates": {"x": x}}
    assert_allclose(one(at, **known), fit(at, time=3.2, **known), atol=1e-12)
    assert_allclose(one.std(at, **known), fit.std(at, time=3.2, **known), atol=1e-12)


@pytest.mark.parametrize("rho", [None, 3.0])
def test_the_gradient_of_the_likelihood_is_its_slope(rho, monkeypatch):
    monkeypatch.setattr("fem_fit.backends.series.marginal.ROUGH", (0, 100))
    data, kind = (np.c_[VALUES, X], partial(ff.DivCurl, rho)) if rho else (VALUES, ff.Smoothness)
    model = ff.fit(ff.Values(POINTS, data, time=TIMES), **settled(kind))._posterior.model
    names = ("length", "static", "duration", "anisotropy", *["rho"] * bool(rho))
    free = hyperparameters(model.energy, names, Scales(np.eye(2)))
    nearby = [each.moved(model.prior, 1e-5) for each in free]
    with Solver.named().problem(model) as problem:
        marginal = SeriesMarginal(problem)
        *ahead, here = (marginal.solve(prior)[1] for prior in (*nearby, model.prior))
        found = marginal.derivatives(nearby)
    slopes = [
        [t.log_determinant - here.log_determinant, t.objective - here.objective] for t in ahead
    ]
    assert_allclose(np.c_[found.determinant, found.objective], slopes, rtol=1e-2)


def test_the_coupling_follows_the_data():
    rng, points, times = np.random.default_rng(1), np.tile(STATIONS, (16, 1)), np.arange(400) // 25
    shapes, noise = np.c_[wave(points), wave(points[:, ::-1]), points], rng.normal(0, 0.05, 400)
    slow, fast = (
        ff.fit(ff.Values(points, np.sum(shapes * weights, axis=1) + noise, time=times))
        for weights in (np.sin(times[:, None] / 9 + [0, 1, 2, 3]), rng.normal(size=(16, 4))[times])
    )
    assert slow.energy.duration > 10 and fast.energy.duration < 1
    again = {key: getattr(fast, key) for key in ("domain", "energy", "space", "smoothing")}
    values = fast(points, time=times) + fast.residuals
    same = ff.fit(ff.Values(points, values, time=times), **again)
    assert_allclose(same(points, time=times), fast(points, time=times), atol=1e-8)


def test_dates_are_days_and_a_missing_day_is_filled():
    days = np.where(TIMES == 4.5, 4, TIMES)
    dates = pd.Timestamp("2024-02-27") + pd.to_timedelta(days, "D")
    dated, plain = (ff.fit(ff.Values(POINTS, VALUES, time=t), **settled()) for t in (dates, days))
    assert_allclose(dated(STATIONS, time="2024-03-01"), plain(STATIONS, time=3), atol=1e-10)
    assert list(dated.times) == list(pd.date_range("2024-02-27", "2024-03-07"))
    before, gap, after = (plain.std(STATIONS, time=t).mean() for t in (5, 7, 9))
    assert gap > 1.2 * max(before, after)
    assert "6 frames from 2024-02-27 to 2024-03-07" in dated.summary()
    for time, words in ((None, "Say when"), (3, "times are dates"), ("2024-04-01", "outside")):
        with pytest.raises(ff.InputError, match=words):
            dated(STATIONS, time=time)


def test_a_flow_has_no_divergence_at_any_time():
    flow = np.c_[np.sin(POINTS[:, 1] + TIMES / 4), np.cos(POINTS[:, 0] - TIMES / 4)]
    fit = ff.fit(ff.Values(POINTS, flow, time=TIMES), **settled(ff.DivergenceFree, 1e-6))
    when = np.linspace(0, 9, len(probes()))
    assert np.abs(fit.divergence(probes(), time=when)).max() < 1e-10
    assert rms(fit.residuals) < 0.01 < np.abs(fit.curl(probes(), time=when)).mean()


def test_counts_and_robust_fits_have_times_too():
    counts = np.random.default_rng(0).poisson(1000 * np.exp(VALUES - 0.3 * X))
    data = ff.Counts(POINTS, counts, exposure=1000, time=TIMES)
    logs = ff.Values(POINTS, np.log(counts / 1000), sigma=counts**-0.5, time=TIMES)
    rate, plain = (ff.fit(each, **settled()) for each in (data, logs))
    assert_allclose(rate(STATIONS, time=2), np.exp(plain(STATIONS, time=2)), rtol=2e-3)
    spiked = VALUES - 0.3 * X + 5 * (np.arange(len(X)) == 9)
    assert ff.fit(ff.Values(POINTS, spiked, time=TIMES), robust=True, **settled()).outliers[9]


def test_a_track_whose_times_all_differ_is_pooled_into_frames():
    times = np.linspace(0, 9, 1200)
    points = 0.5 + 0.45 * np.c_[np.sin(31 * times), np.sin(47 * times)]
    fit = ff.fit(ff.Values(points, wave(points) * np.cos(times / 3), time=times), **settled())
    assert 250 < fit.info["frames"] <= 300 and rms(fit.residuals) < 0.01


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (0, None), "space": ff.Splines(60)}, "27,783 unknowns or more, of 20,000"),
        ({"space": ff.Meshless()}, "does not support space=Meshless"),
        ({"solver": "multigrid"}, "automatic solver"),
    ],
)
def test_what_a_series_cannot_do_is_refused(options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.fit(ff.Values(POINTS, VALUES, time=TIMES), **settled() | options)


def test_times_must_be_given_with_all_the_data_and_differ():
    timed = ff.Values(POINTS, VALUES, time=TIMES)
    for data, options, words in (
        ([timed, ff.Totals([shapely.box(0, 0, 1, 1)], [1])], {}, "with a time"),
        ([ff.Values(POINTS, VALUES, time=0 * TIMES)], {}, "at one time"),
        ([ff.Values(POINTS, VALUES)], settled(), "for data with a time"),
    ):
        with pytest.raises(ff.InputError, match=words):
            ff.fit(*data, **options)


@pytest.mark.parametrize("place", ["outline", "globe", "solid", "winds"])
def test_other_domains_have_series_too(place):
    rng, times = np.random.default_rng(2), np.arange(600) // 150
    points, energy = rng.random((600, 2 + (place == "solid"))), ff.Smoothness
    options = {"space": ff.Splines(3), "smoothing": 1e-5}
    values, length = np.sin(3 * points[:, 0] + times / 3) + points[:, -1], 1.0
    if place == "outline":
        options |= {"domain": shapely.Point(0.5, 0.5).buffer(0.72), "space": ff.Lagrange(2, 0.2)}
    elif place != "solid":
        points = np.degrees(np.c_[2 * np.pi * points[:, 0], np.arcsin(2 * points[:, 1] - 1)])
        (lon, lat), length = np.radians(points.T), 6e6
        options = {"crs": 4326, "space": ff.Lagrange(2, 2.5e6), "smoothing": 1e9}
        values = np.cos(lat) * np.sin(lon + times / 3)
        if place == "winds":  # a rotation about an axis that itself turns
            values = np.c_[-np.sin(lat) * np.cos(lon + times / 3), np.sin(lon + times / 3)]
    energy = energy(2, length, duration=5.0, static=(1.0, 0.1))
    seen = slice(None, None, 2)
    fit = ff.fit(ff.Values(points[seen], values[seen], time=times[seen]), energy=energy, **options)
    assert rms(fit(points[1::2], time=times[1::2]) - values[1::2]) < 0.03
    assert np.all(fit.std(points[:5], time=1.5) > 0)


def test_data_that_never_change_are_reproduced():
    fit = ff.fit(ff.Values(POINTS, 7 + 2 * X, time=TIMES, covariates={"x": X}))
    assert_allclose(fit(probes(), time=2.5, covariates={"x": 1}), 9, atol=1e-8)
    assert_allclose(ff.fit(ff.Values(POINTS, 7 + 0 * X, time=TIMES))(probes(), time=3), 7)


def test_the_summary_names_the_solver_in_space():
    fit = ff.fit(ff.Values(POINTS, VALUES, time=TIMES), **settled())
    assert "solver multifrontal cholesky in space" in fit.summary()


def showers(hours):
    """Rain at 40 gauges, most of which are dry at any time."""
    hour, points = (
        np.arange(hours).repeat(40),
        np.tile(np.random.default_rng(1).random((40, 2)), (hours, 1)),
    )
    centre = np.c_[0.2 + 0.15 * (hour % 5), 0 * hour + 0.5]
    return ff.Values(
        points, (20 * np.exp(-30 * np.sum((points - centre) ** 2, axis=1))).round(1), time=hour
    )


@pytest.mark.parametrize(
    ("hours", "advice", "remedy"),
    [(4, r"bounds=\(0, None\)", {"bounds": (0, None)}), (200, "sqrt", {"transform": "sqrt"})],
)
def test_the_advice_keeps_rain_from_going_negative(hours, advice, remedy):
    options = settled(smoothing=1e-6) | {"space": ff.Splines(9)}
    with pytest.warns(ff.FitWarning, match=f"never negative.*{advice}"):
        ff.fit(showers(hours), **options)
    fit = ff.fit(showers(hours), **options, **remedy)
    assert min(fit(probes(count=2000), time=time).min() for time in (0, 1.5, 3)) >= 0
    assert rms(fit.residuals) < 0.1


def test_a_long_series_with_bounds_is_told_its_size_and_a_remedy():
    with pytest.raises(ff.InputError, match=r"40,200 unknowns or more, of 20,000.*transform="):
        ff.fit(showers(200), bounds=(0, None))


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (None, 0.8)},
        {"groups": "blocks"},
        {"energy": ff.Smoothness(tension=0.3)},
        {"energy": ff.PDE.biharmonic()},
        {"boundary": ff.Boundary(normal_derivative=0)},
        {"exact": True},
    ],
    ids=lambda options: repr(*options.values())[:20],
)
def test_the_settings_of_a_series_are_chosen_with_other_features(options):
    rng, points, times = np.random.default_rng(3), np.tile(STATIONS, (6, 1)), np.arange(150) // 25

    def truth(points, times):
        return (
            0.8
            * np.cos(np.pi * points[:, 0])
            * np.cos(np.pi * points[:, 1] / 1.2)
            * np.cos(times / 4)
        )

    options, data = (
        dict(options),
        [ff.Values(points, rng.normal(truth(points, times), 0.02), time=times)],
    )
    if options.pop("exact", False):
        data.append(ff.Values(probes()[:3], truth(probes()[:3], 2), time=[2, 2, 2], exact=True))
    fit = ff.fit(*data, domain=unit_box(), space=ff.Splines(6), **options)
    assert rms(fit(probes(), time=3) - truth(probes(), 3)) < 0.04
    assert fit.energy.duration > 5
