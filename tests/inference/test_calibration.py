"""Intervals in the gaps between lines of data."""

import numpy as np
import pandas as pd
import pytest
from helpers import fixed, noisy_wave, probes
from layouts import SURVEYS
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.saving import archive


@pytest.fixture(scope="module")
def lines():
    survey = SURVEYS["flight_lines"](0)
    return survey, ff.fit(ff.Values(survey.points, survey.values))


def test_held_out_gaps_widen_the_intervals_until_they_cover_the_truth(lines):
    survey, fit = lines
    scores = np.abs(fit(survey.test) - survey.truth) / fit.std(survey.test)
    before, after = np.mean(scores * fit.std_factor < 1.96), np.mean(scores < 1.96)
    assert 0.9 < after < 0.98
    assert abs(after - 0.95) < abs(before - 0.95)
    assert f"multiplied by {fit.std_factor:g}" in fit.summary()


def test_a_saved_fit_keeps_the_factor(lines, tmp_path):
    survey, fit = lines
    fit.save(tmp_path / "lines.fit")
    assert_allclose(ff.load(tmp_path / "lines.fit").std(survey.test), fit.std(survey.test), 1e-5)


def test_scattered_data_get_no_factor():
    assert ff.fit(ff.Values(*noisy_wave())).std_factor == 1


def test_long_tails_of_the_noise_are_not_blamed_on_the_field(rng):
    """The field is known far better than any datum, even in the gaps between the clusters."""
    points = np.repeat(rng.random((40, 2)), 25, axis=0) + rng.normal(0, 0.01, (1000, 2))
    errors = rng.normal(0, np.where(rng.random(1000) < 0.2, 1, 0.2))
    assert 1 < ff.fit(ff.Values(points, points.sum(axis=1) + errors)).std_factor < 1.5


def test_a_given_factor_scales_the_errors_of_the_field_and_not_the_noise():
    data, at = ff.Values(*noisy_wave()), probes(count=20)
    plain, wide = (ff.fit(data, **fixed(), std_factor=factor) for factor in (None, 2))
    assert_allclose(wide(at), plain(at))
    assert_allclose(wide.std(at), 2 * plain.std(at))
    assert_allclose(wide.std(at, noise=True), np.hypot(wide.std(at), plain.noise))
    narrow, broad = (each.sample(at, 3, seed=0) - each(at) for each in (plain, wide))
    assert_allclose(broad, 2 * narrow, atol=1e-12)


@pytest.mark.parametrize("factor", [0, -1, np.nan, "auto"])
def test_a_bad_factor_is_refused(factor):
    with pytest.raises(ff.InputError, match="std_factor"):
        ff.fit(ff.Values(*noisy_wave()), std_factor=factor)


def test_settings_carry_the_factor(run, folder):
    points, values = noisy_wave()
    pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "z": values}).to_csv("a.csv", index=False)
    line = "values a.csv --coords x,y --values z"
    run(f"{line} --order 2 --cells 5 --smoothing 0.01 --std-factor 1.5 --save a.fit")
    assert archive.read(folder / "a.fit")["version"] == 2  # a reader of version 1 would skip it
    assert run(f"{line} --settings a.fit")["std_factor"] == 1.5
    assert run(f"{line} --settings a.fit --std-factor 1")["std_factor"] == 1
