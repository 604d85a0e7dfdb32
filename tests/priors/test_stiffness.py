"""A factor on the energy that varies over the domain."""

import numpy as np
import pytest
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave
from numpy.testing import assert_allclose

import fem_fit as ff

DATA = ff.Values(*noisy_wave())


@pytest.mark.parametrize("space", [ff.Splines(6), ff.Lagrange(2, 0.2), ff.Argyris(0.4)], ids=repr)
def test_an_even_stiffness_is_a_factor_on_the_smoothing(space):
    stiff = ff.Smoothness(2, 0.4, stiffness=np.full((2, 3), 5))
    fit = ff.fit(DATA, **fixed() | {"energy": stiff, "space": space})
    plain = ff.fit(DATA, **fixed(length=0.4, smoothing=5e-3) | {"space": space})
    assert_allclose(fit(probes()), plain(probes()), atol=1e-7)


@pytest.mark.parametrize("space", [ff.Splines(40), ff.Lagrange(2, 0.025)], ids=repr)
def test_a_membrane_is_steep_where_it_is_soft(space):
    """With the stiffness exp(2x), the slope is proportional to exp(-2x)."""
    ends = ff.Boundary(lambda p: p[:, 0], where=lambda p: np.abs(p[:, 0] - 0.5) > 0.5 - 1e-9)
    energy = ff.Smoothness(1, stiffness=np.exp([[0], [2]]))
    fit = ff.fit(boundary=ends, domain=unit_box(), energy=energy, space=space)
    assert_allclose(fit(probes()), np.expm1(-2 * probes()[:, 0]) / np.expm1(-2), atol=0.005)


def test_a_front_gets_one_that_helps_and_comes_back_from_a_file(rng, tmp_path):
    def field(p):
        return wave(p) + 2 * np.tanh((np.linalg.norm(p, axis=1) - 0.7) / 0.03)

    points, at = rng.random((1500, 2)), probes(count=3000)
    data = ff.Values(points, rng.normal(field(points), 0.15))
    fit, even = ff.fit(data), ff.fit(data, energy=ff.Smoothness(stiffness=[[1]]))
    assert rms(fit(at) - field(at)) < 0.9 * rms(even(at) - field(at))
    assert "stiffness=<33 x 33 factors" in fit.info["energy"] and "stiffness" in fit.summary()
    fit.save(tmp_path / "front.fit")
    loaded = ff.load(tmp_path / "front.fit")
    again = ff.fit(data, energy=loaded.energy, space=loaded.space, smoothing=loaded.smoothing)
    assert_allclose(again(at), fit(at), atol=1e-8)
    assert_allclose(loaded.std(at[:20]), fit.std(at[:20]), rtol=1e-6)


def test_a_field_that_is_alike_everywhere_gets_none():
    assert ff.fit(DATA).energy.stiffness is None


@pytest.mark.parametrize(
    ("message", "stiffness", "settings"),
    [
        ("above 0", [[1, 0]], {}),
        ("one axis for each", [1, 2], {}),
        ("needs 2 axes", np.ones((2, 2, 2)), {}),
        ("a stiffness that varies", [[1, 2]], {"solver": "matrix-free"}),
        ("a stiffness that varies", [[1, 2]], {"space": ff.Meshless()}),
    ],
)
def test_refusals(message, stiffness, settings):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(DATA, **fixed() | {"energy": ff.Smoothness(2, stiffness=stiffness)} | settings)
