"""Derivatives of ordinary fits, and their errors."""

import numpy as np
import pandas as pd
import pytest
from helpers import fixed, noisy_wave, probes
from numpy.testing import assert_allclose

import fem_fit as ff

POINTS, VALUES = noisy_wave(120)
AT, STEP = probes(2, 6), 1e-4
VECTORS = np.c_[VALUES, VALUES[::-1]]
IN_TIME = ff.Smoothness(2, 0.5, duration=3.0, static=(1.0, 0.01))


def slopes_of_draws(fit, **when):
    """By central differences of 2,000 draws."""
    moves = STEP * np.array([np.eye(2), -np.eye(2)])
    draws = fit.sample(AT[:, None, None] + moves, 2000, seed=5, **when)
    return np.moveaxis(draws[:, :, 0] - draws[:, :, 1], 2, -1) / (2 * STEP)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"transform": "log"},
        {"covariates": {"c": lambda p: np.sin(9 * p[:, 0])}},
        {"energy": IN_TIME},
    ],
    ids=["plain", "transform", "covariate", "series"],
)
def test_the_error_of_a_gradient(changes):
    when = {"time": 1} if "energy" in changes else {}
    data = ff.Values(POINTS, VALUES + 2, time=np.arange(120) % 3 if when else None)
    fit = ff.fit(data, **fixed() | changes)
    expected = slopes_of_draws(fit, **when).std(axis=0)
    assert_allclose(fit.std(AT, of="gradient", **when), expected, rtol=0.2)


def test_the_errors_of_a_divergence_and_a_curl():
    fit = ff.fit(ff.Values(POINTS, VECTORS), **fixed() | {"energy": ff.DivCurl(rho=30)})
    slopes = slopes_of_draws(fit)
    assert_allclose(fit.std(AT, of="divergence"), np.trace(slopes, 0, 2, 3).std(axis=0), rtol=0.2)
    assert_allclose(
        fit.std(AT, of="curl"), (slopes[..., 1, 0] - slopes[..., 0, 1]).std(0), rtol=0.2
    )


def test_on_a_map_errors_are_for_each_metre():
    fit = ff.fit(
        ff.Values(pd.DataFrame(POINTS, columns=["lon", "lat"]), VALUES), **fixed(smoothing=1e7)
    )
    expected = slopes_of_draws(fit).std(axis=0) / 111_000
    assert_allclose(fit.std(AT, of="gradient"), expected, rtol=0.2)


def test_the_hessian_strain_and_flux_of_a_quadratic():
    x, y = POINTS.T
    fit = ff.fit(ff.Values(POINTS, np.c_[x * y, x**2]), **fixed(order=3))
    assert_allclose(fit.hessian([0.3, 0.6]), [[[0, 1], [1, 0]], [[2, 0], [0, 0]]], atol=1e-6)
    assert_allclose(fit.strain([0.3, 0.6]), [[0.6, 0.45], [0.45, 0]], atol=1e-6)
    assert_allclose([fit.flux(), fit.flux("ymin")], [0.5, -1 / 3], atol=1e-6)


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda fit: fit.pressure(AT), "no pressure"),
        (lambda fit: fit.stress(AT), "no stress"),
        (lambda fit: fit.wall_shear(AT), "no wall"),
        (lambda fit: fit.flux(), "needs an edge"),
        (lambda fit: fit.std(AT, of="speed"), "must be one of"),
    ],
)
def test_what_a_fit_lacks_is_named(ask, words):
    with pytest.raises(ff.InputError, match=words):
        ask(ff.fit(ff.Values(POINTS, VECTORS), **fixed() | {"domain": None}))
