"""Boundary conditions that the elements can meet are met exactly, by Lagrange multipliers."""

import numpy as np
import pytest
import shapely
from dense import Dense
from helpers import fixed, noisy_wave, probes, wave
from numpy.testing import assert_allclose

import fem_fit as ff

POINTS, VALUES = noisy_wave()
DATA, AT = ff.Values(POINTS, VALUES), probes()


def west(points):
    return np.isclose(points[:, 0], 0)


def quadratic(points):
    return points[:, 0] * points[:, 1] + points[:, -1] ** 2


@pytest.mark.parametrize("smoothing", [1e-8, 1e-3, 1e3])
@pytest.mark.parametrize(
    "space",
    [ff.Splines(7), ff.Splines(5, 5), ff.BognerFoxSchmit(4), ff.Lagrange(2, 0.2), ff.Argyris(0.4)],
    ids=repr,
)
def test_values_and_slopes_are_met_to_rounding(space, smoothing):
    held = [ff.Boundary(quadratic), ff.Boundary(normal_derivative=lambda p: -p[:, 1], where=west)]
    fit = ff.fit(DATA, boundary=held, **fixed(smoothing=smoothing) | {"space": space})
    sides = np.r_[AT * [0, 1], AT * [1, 0], 1 - AT * [0, 1]]
    rounding = 1e-9 if smoothing > 1e-8 else 1e-6  # so little smoothing leaves cells nearly free
    assert_allclose(fit(sides), quadratic(sides), atol=rounding)
    assert_allclose(fit.gradient(AT * [0, 1])[:, 0], AT[:, 1], atol=30 * rounding)


def test_the_faces_of_a_box_in_3d():
    data = ff.Values(*noisy_wave(dim=3))
    fit = ff.fit(data, boundary=ff.Boundary(quadratic), **fixed(3, cells=4))
    faces = np.concatenate([probes(3) * mask for mask in 1 - np.eye(3)])
    assert_allclose(fit(faces), quadratic(faces), atol=1e-10)


def test_the_field_edf_and_std_are_those_of_a_dense_solution_under_the_constraints():
    dense, side = Dense(6, 2), np.c_[np.zeros(9), np.linspace(0, 1, 9)]
    rows, held = dense.rows(POINTS), dense.rows(side)
    fit = ff.fit(DATA, boundary=ff.Boundary(quadratic, where=west), **fixed())
    coefficients = dense.solve(rows, VALUES, 1e-3, held, quadratic(side))
    covariance, at = dense.covariance(rows, 1e-3, held), dense.rows(AT)
    edf = np.trace(rows @ covariance @ rows.T)
    noise = np.sum((VALUES - rows @ coefficients) ** 2) / (200 - edf)
    assert_allclose(fit(AT), at @ coefficients, atol=1e-10)
    assert fit.edf == pytest.approx(edf, rel=5e-3)  # a finite difference gives it
    assert_allclose(fit.std(AT), np.sqrt(noise * np.sum(at @ covariance * at, axis=1)), rtol=1e-3)


def test_exact_data_on_the_boundary_are_met_where_its_projection_would_miss_them():
    on = AT[:2] * [0, 1]
    exact = ff.Values(on, wave(3 * on), exact=True)
    fit = ff.fit(DATA, exact, boundary=ff.Boundary(lambda p: wave(3 * p)), **fixed(cells=5))
    assert_allclose(fit(on), wave(3 * on), atol=1e-11)
    assert 1e-4 < np.abs(fit(AT * [0, 1]) - wave(3 * AT * [0, 1])).max() < 0.02


def test_a_curve_is_held_exactly_at_its_vertices():
    disc = shapely.Point(0.5, 0.5).buffer(0.75, 6)
    settings = fixed() | {"domain": disc, "space": ff.Lagrange(3, 0.3)}
    fit, ends = ff.fit(DATA, boundary=ff.Boundary(1), **settings), shapely.get_coordinates(disc)
    assert_allclose(fit(ends), 1, atol=1e-10)


@pytest.mark.parametrize(
    "arguments", [{"bounds": (-2, 2)}, {"petsc_options": {"pc_type": "icc"}}], ids=str
)
def test_penalties_give_the_same_field_where_multipliers_cannot_be_used(arguments):
    settings = fixed() | {"boundary": ff.Boundary(wave, where=west)}
    assert_allclose(
        ff.fit(DATA, **settings, **arguments)(AT), ff.fit(DATA, **settings)(AT), atol=1e-5
    )
