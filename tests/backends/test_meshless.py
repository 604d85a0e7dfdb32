"""The exact kernels."""

import dodu_rabut as demo
import numpy as np
import pytest
from helpers import noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space

import fem_fit as ff
from fem_fit.backends.kernels.kernel import Kernel
from fem_fit.spaces import Layout

EXACT = {"space": ff.Meshless()}


@pytest.mark.parametrize(
    ("rho", "expected"),
    [(0.01, (0.284419, 0.160781, -0.089172)), (1, (0.123695, 0.102227, -0.066446))],
)
def test_values_of_an_independent_implementation(rho, expected):
    fit, _ = demo.interpolate(demo.ripple, demo.CUBE, 6, ff.DivCurl(rho))
    assert_allclose(fit([1, 0.5, -0.25]), expected, atol=1e-6)


@pytest.mark.parametrize(("rho", "expected"), [(1e-8, 0.0648), (1, 0.1213), (1e8, 0.5087)])
def test_errors_of_an_independent_implementation(rho, expected):
    assert demo.interpolate(demo.ripple, demo.CUBE, 6, ff.DivCurl(rho))[1] == pytest.approx(
        expected, abs=5e-5
    )


@pytest.mark.parametrize(
    ("dim", "order", "kernel", "constant"),
    [
        (2, 2, "thin_plate_spline", 8 * np.pi),
        (3, 2, "linear", 8 * np.pi),
        (3, 3, "cubic", 96 * np.pi),
    ],
)
@pytest.mark.parametrize("smoothing", [0, 0.01])
def test_scalars_and_rho_1_equal_scipy(dim, order, kernel, constant, smoothing, rng):
    points, values, at = 7 * rng.random((60, dim)), rng.normal(size=(60, dim)), 7 * probes(dim)
    expected = RBFInterpolator(
        points, values, kernel=kernel, degree=order - 1, smoothing=constant * smoothing
    )
    for energy in (ff.Smoothness(order), ff.DivCurl(1, order)):
        fit = ff.fit(ff.Values(points, values), energy=energy, smoothing=smoothing, **EXACT)
        assert_allclose(fit(at), expected(at), atol=1e-7)


@pytest.mark.parametrize("shift", [0, 0.3])
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 3), (3, 2), (3, 3), (4, 3), (4, 4), (5, 3)])
def test_both_parts_of_the_kernel_have_positive_energy(dim, order, shift, rng):
    points = np.repeat(rng.uniform(-1, 1, (45, dim)), dim, axis=0)
    along = np.tile(np.eye(dim), (45, 1))
    monomials = Layout((dim,), True).tabulate_monomials(points, order - 1, 0)[:, :, 0]
    contrasts = null_space(np.einsum("nk,nkp->pn", along, monomials))
    for weights in ((1, 0), (0, 1)):
        gram = Kernel(dim, order, shift, *weights).matrix(points, along, points, along)
        assert np.linalg.eigvalsh(contrasts.T @ gram @ contrasts).min() > 0


@pytest.mark.parametrize("shift", [0, 0.2])
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (3, 2), (4, 3)])
def test_the_limits_are_exact_and_derivatives_match_differences(dim, order, shift, rng):
    data, at = (
        ff.Values(rng.random((50, dim)), rng.normal(size=(50, dim)), exact=True),
        probes(dim, 20),
    )
    for energy in (ff.DivergenceFree(order), ff.CurlFree(order), ff.DivCurl(5, order)):
        fit = ff.fit(data, domain=unit_box(dim), energy=energy, space=ff.Meshless(shift))
        gradient, size = fit.gradient(at), np.abs(fit.gradient(at)).max()
        differences = (
            np.stack([fit(at + h) - fit(at - h) for h in 1e-5 * np.eye(dim)], axis=2) / 2e-5
        )
        assert_allclose(gradient, differences, atol=1e-5 * size)
        assert np.abs(fit.residuals).max() < 1e-7
        assert (np.abs(fit.divergence(at)).max() < 1e-9 * size) == isinstance(
            energy, ff.DivergenceFree
        )
        assert (np.abs(gradient - gradient.mT).max() < 1e-9 * size) == isinstance(
            energy, ff.CurlFree
        )


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_smoothing_edf_and_std_agree_with_elements_on_a_wide_box(criterion):
    data = ff.Values(*noisy_wave(80, 0.2))
    settings = {
        "energy": ff.Smoothness(2),
        "smoothing": criterion,
        "domain": ff.Box((-2, -2), (3, 3)),
    }
    kernels, elements = (
        ff.fit(data, **settings, **EXACT),
        ff.fit(data, **settings, space=ff.Splines(100)),
    )
    assert abs(np.log10(kernels.smoothing / elements.smoothing)) <= 1 / 8
    assert kernels.edf == pytest.approx(elements.edf, rel=0.1)
    assert_allclose(kernels.std(probes()), elements.std(probes()), rtol=0.1)
    assert rms(kernels(probes()) - wave(probes())) < 0.1


def test_the_energies_and_the_ratio(rng):
    points = rng.random((40, 2))
    data = ff.Values(points, wave_gradient(points) + wave(points[:, ::-1])[:, None], exact=True)
    fit = ff.fit(
        data, energy=ff.DivCurl(ratio=2), domain=ff.Box((-4, -4), (5, 5)), space=ff.Meshless()
    )
    assert np.sqrt(fit.info["div_energy"] / fit.info["curl_energy"]) == pytest.approx(2, rel=2e-3)
    axis = 0.5 + 0.3 * np.sinh(np.linspace(-3.4, 3.4, 300))
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    for name, field in (("div_energy", fit.divergence(grid)), ("curl_energy", fit.curl(grid))):
        squares = np.sum(np.square(np.gradient(field, axis, axis)), axis=0)
        assert np.trapezoid(np.trapezoid(squares, axis), axis) == pytest.approx(
            fit.info[name], rel=0.1
        )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ff.Values(*noisy_wave(5001)), {}, "up to 5,000 equations.*finite elements"),
        (ff.Values(*noisy_wave()), {"energy": ff.Smoothness(1)}, "at least 2"),
        (ff.Values(*noisy_wave()), {"robust": True}, "does not support robust"),
        (ff.Gradients(probes(), probes()), {}, "does not support gradients"),
        (ff.Values(*noisy_wave(dim=4)), {"space": None}, "use space=Meshless"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(data, **EXACT | options)
