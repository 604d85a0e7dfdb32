"""With all settings given, the fit is the minimiser that the docs define."""

import numpy as np
import pytest
from dense import Dense
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

import fem_fit as ff


@pytest.mark.parametrize("length", [None, 0.3])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_values_match_a_dense_solution(order, length, rng):
    points, values = noisy_wave()
    sigma, smoothing = rng.uniform(0.5, 2, 200), 10.0 ** (1 - 2 * order)
    fit = ff.fit(ff.Values(points, values, sigma=sigma), **fixed(2, 6, order, length, smoothing))
    dense = Dense(6, order, length)
    rows = dense.rows(points) / sigma[:, None]
    coefficients = dense.solve(rows, values / sigma, smoothing)
    assert_allclose(fit(probes()), dense.rows(probes()) @ coefficients, atol=1e-9)
    assert_allclose(
        fit.gradient(probes())[:, 1], dense.rows(probes(), 0, 1) @ coefficients, atol=1e-8
    )
    assert_allclose(fit.residuals, values - dense.rows(points) @ coefficients, atol=1e-9)
    assert fit.edf == pytest.approx(np.trace(dense.hat(rows, smoothing)), rel=2e-3)


@pytest.mark.parametrize("length", [None, 0.3])
def test_a_mix_of_noisy_exact_and_directed_data_matches_a_dense_solution(length, rng):
    (points, values), at, pins = noisy_wave(60), rng.random((40, 2)), rng.random((7, 2))
    directions, slopes = rng.normal(size=(40, 2)), rng.normal(size=40)
    fit = ff.fit(
        ff.Values(points, values, sigma=0.5),
        ff.Gradients(at, slopes, directions=directions, sigma=4),
        ff.Values(pins[:5], [1, 2, 0, 1, 3], exact=True),
        ff.Gradients(pins[5:], [[1, 2], [3, 4]], exact=True),
        **fixed(length=length),
    )
    dense = Dense(6, 2, length)
    dx, dy = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T[:, :, None]
    rows = np.vstack(
        [dense.rows(points) / 0.5, (dx * dense.rows(at, 1) + dy * dense.rows(at, 0, 1)) / 4]
    )
    held = np.vstack([dense.rows(pins[:5]), dense.rows(pins[5:], 1), dense.rows(pins[5:], 0, 1)])
    data = np.r_[values / 0.5, slopes / 4]
    coefficients = dense.solve(rows, data, 1e-3, held, [1, 2, 0, 1, 3, 1, 3, 2, 4])
    assert_allclose(fit(probes()), dense.rows(probes()) @ coefficients, atol=1e-7)


@pytest.mark.parametrize("length", [None, 0.3])
def test_gradients_alone_give_a_field_of_zero_mean(length):
    points = probes(count=80)
    fit = ff.fit(ff.Gradients(points, wave_gradient(points)), **fixed(length=length))
    dense = Dense(6, 2, length)
    rows = np.vstack([dense.rows(points, 1), dense.rows(points, 0, 1)])
    coefficients = dense.solve(rows, wave_gradient(points).T.ravel(), 1e-3, dense.means[None], [0])
    assert_allclose(fit(probes()), dense.rows(probes()) @ coefficients, atol=1e-9)


def test_components_are_fitted_as_they_would_be_alone(rng):
    points, values = rng.random((100, 2)), rng.normal(size=(100, 3))
    for sigma in (np.ones(3), np.array([1, 2, 5])):
        fit = ff.fit(ff.Values(points, values, sigma=sigma), **fixed())
        assert fit.info["unknowns"] == 81 * (3 if np.ptp(sigma) else 1)
        for i in range(3):
            alone = ff.fit(ff.Values(points, values[:, i], sigma=sigma[i]), **fixed())
            assert_allclose(fit(probes())[:, i], alone(probes()), atol=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_components_along_directions_recover_a_linear_vector_field(dim, rng):
    points, directions, matrix = (
        rng.random((150, dim)),
        rng.normal(size=(150, dim)),
        rng.random((dim, dim)),
    )
    along = np.sum((points @ matrix + 1) * directions, axis=1) / np.linalg.norm(directions, axis=1)
    fit = ff.fit(ff.Values(points, along, directions=directions), **fixed(dim, 2))
    assert_allclose(fit(probes(dim)), probes(dim) @ matrix + 1, atol=1e-9)
    assert_allclose(fit.gradient(probes(dim))[0], matrix.T, atol=1e-8)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("space", "order"),
    [
        (ff.Splines(3, degree=1), 1),
        (ff.BognerFoxSchmit(2), 2),
        (ff.Splines(3), 2),
        (ff.Splines(3), 3),
    ],
)
def test_polynomials_below_the_order_survive_any_smoothing(dim, space, order, rng):
    def polynomial(p):
        return 2 + (1 + p @ [1, -2, 0.5][:dim]) ** (order - 1) + (order > 2) * p[:, 0] * p[:, 1]

    points = rng.random((60, dim))
    for smoothing in (1e-4, 1e4):
        settings = fixed(dim, order=order, smoothing=smoothing) | {"space": space}
        fit = ff.fit(ff.Values(points, polynomial(points)), **settings)
        assert_allclose(fit(probes(dim)), polynomial(probes(dim)), atol=1e-9)


@pytest.mark.parametrize(
    ("dim", "degree", "continuity", "cells"),
    [(2, 1, 0, 8), (2, 2, 1, 8), (2, 3, 2, 8), (2, 3, 1, 8), (2, 5, 4, 4), (3, 2, 1, 4)],
)
def test_errors_fall_at_the_theoretical_rate(dim, degree, continuity, cells, rng):
    points, errors = rng.random((30_000, dim)), []
    for n in (cells, 2 * cells):
        settings = fixed(dim, order=1, smoothing=0) | {"space": ff.Splines(n, degree, continuity)}
        fit, at = ff.fit(ff.Values(points, wave(points)), **settings), probes(dim, 3000)
        errors.append([rms(fit(at) - wave(at)), rms(fit.gradient(at) - wave_gradient(at))])
    assert_allclose(np.log2(np.divide(*errors)), [degree + 1, degree], atol=0.45)


@pytest.mark.parametrize("exact", [False, True])
def test_a_wide_box_approaches_the_thin_plate_spline(exact):
    points, values = noisy_wave(30, 0 if exact else 0.05)
    settings = fixed(cells=150) | {"domain": ff.Box((-2, -2), (3, 3))}
    fit = ff.fit(ff.Values(points, values, exact=exact), **settings)
    kernel = RBFInterpolator(points, values, smoothing=0 if exact else 8 * np.pi * 1e-3)
    assert rms(fit(probes()) - kernel(probes())) < 3e-3


def test_an_iterative_solver_gives_the_direct_answer():
    data = ff.Values(*noisy_wave())
    fit = ff.fit(data, **fixed(), petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    assert fit.info["solver"] == "cg jacobi"
    assert_allclose(fit(probes()), ff.fit(data, **fixed())(probes()), atol=1e-8)


def test_shapes_of_queries_and_nan_outside():
    fit = ff.fit(ff.Values(*noisy_wave()), **fixed())
    assert fit([0.5, 0.5]).shape == ()
    assert fit(np.full((4, 5, 2), 0.5)).shape == (4, 5)
    assert fit.gradient(np.empty((0, 2))).shape == (0, 2)
    queries = [[0, 0], [1, 1], [1.001, 0.5], [np.nan, 0.5], [np.inf, 0]]
    for method in (fit, fit.std):
        assert np.isnan(method(queries)).tolist() == [False, False, True, True, True]


def test_the_dolfinx_function_is_the_same_field():
    import ufl
    from dolfinx import fem

    points = probes()
    fit = ff.fit(ff.Values(points, points[:, 0] * points[:, 1]), **fixed(order=3))
    integral = fem.assemble_scalar(fem.form(fit.function**2 * ufl.dx))
    assert integral == pytest.approx(1 / 9, abs=1e-10)


def test_inputs_are_not_changed():
    points, values = noisy_wave()
    points.flags.writeable = values.flags.writeable = False
    fit = ff.fit(ff.Values(points, values + 100), domain=unit_box(), space=ff.Splines(5))
    assert rms(fit(probes()) - 100 - wave(probes())) < 0.03
