"""Each warning names its cause, and following its advice helps."""

import numpy as np
import pandas as pd
import pytest
from helpers import noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose

import fem_fit as ff

ORIGIN = np.array([512_000, 5_403_000])


def with_a_stray():
    points, values = noisy_wave()
    return np.insert(2000 * points + ORIGIN, 17, 0, axis=0), np.insert(values, 17, 0.3)


def test_a_stray_position_is_named_and_does_not_wreck_the_rest():
    points, values = with_a_stray()
    with pytest.warns(ff.FitWarning, match=r"stray position in row 17: \(0, 0\)"):
        fit = ff.fit(ff.Values(points, values))
    mended = ff.fit(ff.Values(np.delete(points, 17, axis=0), np.delete(values, 17)))
    assert_allclose(fit(2000 * probes() + ORIGIN), mended(2000 * probes() + ORIGIN), atol=1e-8)
    assert np.flatnonzero(np.isnan(fit.residuals)).tolist() == [17]


def test_the_command_gives_the_line_of_a_stray(run, folder):
    points, values = with_a_stray()
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).to_csv("s.csv", index=False)
    assert "stray position in line 19: (0, 0)" in run("values s.csv")["warnings"][0]


def test_a_remote_station_is_no_stray():
    points, values = noisy_wave()
    assert np.isfinite(ff.fit(ff.Values(np.r_[points, [[6, 5]]], np.r_[values, 0])).residuals).all()


def test_a_collapsed_field_says_so_and_exact_data_mend_it():
    points = probes(count=500)

    def eddies(p):
        return np.prod(np.cos(900 * p), axis=1)

    with pytest.warns(ff.FitWarning, match="collapsed to a constant.*exact=True"):
        flat = ff.fit(ff.Values(points, eddies(points)))
    exact, near = ff.fit(ff.Values(points, eddies(points), exact=True)), points + 1e-4
    assert rms(exact(near) - eddies(near)) < 0.5 * rms(flat(near) - eddies(near))


@pytest.mark.parametrize("seed", range(3))
def test_a_few_gauges_are_not_taken_for_noise(seed):
    points = np.random.default_rng(seed).uniform(0, 100, (5, 2))
    rain = 120 * np.exp(-np.sum((points - [35, 60]) ** 2, axis=1) / (2 * 25**2))
    assert np.ptp(ff.fit(ff.Values(points, rain))(points)) > 0.5 * np.ptp(rain)


@pytest.mark.parametrize("advice", [{"energy": ff.Smoothness(1)}, {"bounds": (0, 1)}], ids=str)
def test_an_overshoot_says_so_and_each_advice_mends_it(advice, rng):
    def shelf(p):
        return np.clip(p[:, 0] / 0.05, 0, 1)

    points = np.r_[rng.random((150, 2)) * [0.05, 1], rng.random((60, 2)) * [0.05, 1] + [0.95, 0]]
    data = ff.Values(points, rng.normal(shelf(points), 0.003).clip(0, 1))
    settings = {"energy": ff.Smoothness(2)}
    with pytest.warns(ff.FitWarning, match="beyond their range.*order=1.*bounds"):
        stiff = ff.fit(data, **settings)
    errors = [
        rms(f(probes()) - shelf(probes())) for f in (stiff, ff.fit(data, **settings | advice))
    ]
    assert errors[1] < 0.3 * errors[0]


def test_a_fit_worse_than_the_neighbours_says_so_and_the_defaults_mend_it():
    points, values = noisy_wave(400, 0.01)
    with pytest.warns(ff.FitWarning, match="worse than its neighbours.*automatic"):
        given = ff.fit(ff.Values(points, values), energy=ff.Smoothness(2), smoothing=100)
    fits = given, ff.fit(ff.Values(points, values))
    errors = [rms(fit(probes()) - wave(probes())) for fit in fits]
    assert errors[1] < 0.1 * errors[0]


def test_a_mesh_that_is_too_coarse_along_a_road_is_not_taken_for_tracks(rng):
    along = np.tile(np.linspace(0, 1, 600), 3)
    points = np.c_[along, np.repeat([0, 0.02, 0.04], 600)]
    truth = np.sin(150 * along)
    data, energy = ff.Values(points, rng.normal(truth, 0.02)), ff.Smoothness(2)
    with pytest.warns(ff.FitWarning) as caught:
        coarse = ff.fit(data, space=ff.Splines((40, 2)), energy=energy)
    assert [str(warning.message)[:24] for warning in caught] == ["The mesh limits this fit"]
    finer = ff.fit(data, space=ff.Splines((400, 2)), energy=energy)
    assert rms(finer(points) - truth) < 0.1 * rms(coarse(points) - truth)


def crossing_tracks(rng, offset):
    ends = rng.random((24, 2, 2))
    ends[::2, :, 0], ends[1::2, :, 1] = (0, 1), (0, 1)
    points = np.concatenate([np.linspace(a, b, 80) for a, b in ends])
    errors = np.repeat(rng.normal(0, offset, 24), 80) + rng.normal(0, 0.005, len(points))
    return ff.Values(points, wave(points) + errors), np.repeat(np.arange(24), 80)


def test_offsets_by_track_are_not_fitted_and_groups_give_an_honest_error(rng):
    data, labels = crossing_tracks(rng, 0.05)
    with pytest.warns(ff.FitWarning, match="correlated along tracks.*groups="):
        plain = ff.fit(data)
    grouped = ff.fit(data, groups=labels)
    errors = [rms(fit(probes()) - wave(probes())) for fit in (plain, grouped)]
    assert errors[0] < 0.04  # following the offsets gives over 0.05
    assert errors[1] < errors[0]
    assert grouped.cv_error == pytest.approx(0.055, rel=0.3)


def test_tracks_with_independent_errors_draw_no_warning(rng):
    assert rms(ff.fit(crossing_tracks(rng, 0)[0])(probes()) - wave(probes())) < 0.003
