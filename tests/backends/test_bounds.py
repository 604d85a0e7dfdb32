"""Fits within bounds are true constrained minima."""

import numpy as np
import osqp
import pytest
import shapely
from census import districts
from dense import Dense
from helpers import fixed, noisy_wave, probes, unit_box
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.interpolate import BSpline

import fem_fit as ff

EVERYWHERE = np.random.default_rng(1).random((20_000, 2))


def quadratic_programme(hessian, rhs, rows, lower, upper):
    solver = osqp.OSQP()
    matrices = sparse.csc_matrix(hessian), -rhs, sparse.csc_matrix(rows), lower, upper
    solver.setup(*matrices, eps_abs=1e-11, eps_rel=1e-11, max_iter=10**6, verbose=False)
    return solver.solve(raise_error=True).x


def test_problem_two_meets_its_optimality_conditions_and_an_outside_solver():
    """With the paper's matrices: its five-point stencil, and tents integrated by cells."""
    n, totals = 12, np.array([4, 0.02, 0.3])
    weights = np.r_[0.5, np.ones(n - 1), 0.5]
    differences = np.diff(np.eye(n + 1), axis=0)
    line = differences.T @ differences
    a = np.kron(line, np.diag(weights)) + np.kron(np.diag(weights), line)
    spans, e = [(6, 6, 12, 12), (0, 0, 6, 12), (6, 0, 12, 6)], np.zeros((3, n + 1, n + 1))
    for tents, (x0, y0, x1, y1) in zip(e, spans, strict=True):
        for (i, j), sixths in {(0, 0): 2, (1, 1): 2, (0, 1): 1, (1, 0): 1}.items():
            tents[x0 + i : x1 + i, y0 + j : y1 + j] += sixths / (6 * n**2)
    e = e.reshape(3, -1).T
    regions = shapely.box(*np.transpose(spans) / n)
    settings = {"domain": unit_box(), "space": ff.Lagrange(1, 1 / n), "smoothing": 1}
    fit = ff.fit(ff.Totals(regions, totals), bounds=(0, None), **settings)
    d = fit(np.argwhere(np.ones((n + 1, n + 1))) / n)

    slack = a @ d + e @ fit.multipliers  # the paper's (3.15), with its gamma of the other sign
    assert 20 < np.sum(d < 1e-10) < len(d) - 20
    assert d.min() >= 0 and slack.min() > -1e-8
    assert np.abs(d * slack).max() < 1e-8
    assert_allclose(e.T @ d, totals, rtol=1e-10)
    rows, zeros = np.vstack([e.T, np.eye(len(d))]), np.zeros(len(d))
    outside = quadratic_programme(
        a, zeros, rows, np.r_[totals, zeros], np.r_[totals, zeros + np.inf]
    )
    assert_allclose(d, outside, atol=1e-6)


@pytest.mark.parametrize(("order", "length"), [(2, None), (3, 0.4)])
def test_two_bounds_on_noisy_values_match_an_outside_solver(order, length):
    (points, values), dense = noisy_wave(), Dense(6, order, length)
    settings = fixed(order=order, length=length, smoothing=1e-4)
    fit = ff.fit(ff.Values(points, values), bounds=(-0.1, 0.6), **settings)
    x, knots = np.linspace(0, 1, 50), np.clip(np.arange(-3, 10) / 6, 0, 1)
    clamped = np.linalg.lstsq(BSpline(knots, np.eye(9), 3)(x), dense.line(x))[0]
    rows, limits = dense.rows(points), np.outer([-0.1, 0.6], np.ones(81))
    hessian = rows.T @ rows + 1e-4 * dense.energy
    expected = quadratic_programme(hessian, rows.T @ values, np.kron(clamped, clamped), *limits)
    assert_allclose(fit(EVERYWHERE), dense.rows(EVERYWHERE) @ expected, atol=1e-6)


@pytest.mark.parametrize(
    ("space", "order"),
    [
        (ff.Lagrange(1, 0.1), 1),
        (ff.Lagrange(2, 0.15), 2),
        (ff.Argyris(0.3), 2),
        (ff.Splines(30), 2),
    ],
    ids=repr,
)
def test_the_field_itself_is_within_bounds_and_zero_totals_are_empty(space, order):
    cells, totals = districts()
    totals[totals.argmin()] = 0
    fit = ff.fit(
        ff.Totals(cells, totals), bounds=(0, None), space=space, energy=ff.Smoothness(order)
    )
    assert_allclose(fit.integrate(cells), totals, rtol=1e-8, atol=1e-13)
    fit._posterior.field.bounds = None  # without the last guard against rounding
    assert fit(EVERYWHERE).min() > -1e-11


def test_bounds_that_the_fit_keeps_anyway_change_nothing():
    data = ff.Values(probes(), probes()[:, 0])
    assert_allclose(ff.fit(data, bounds=(0, 1), **fixed())(EVERYWHERE), EVERYWHERE[:, 0], atol=1e-9)


def test_interpolation_of_zeros_and_bounds_in_3d(rng):
    points = rng.random((12, 3))
    values = np.maximum(points[:, 0] - 0.5, 0) ** 2
    settings = fixed(3) | {"space": ff.Lagrange(2, 0.2)}
    fit = ff.fit(ff.Values(points, values, exact=True), bounds=(0, None), **settings)
    assert np.abs(fit.residuals).max() < 1e-10
    assert fit(probes(3, 3000)).min() >= 0


VALUES = ff.Values(*noisy_wave())
REFUSALS = {
    "lower first": lambda: ff.fit(VALUES, bounds=(1, 0)),
    "two numbers": lambda: ff.fit(VALUES, bounds=0),
    "scalar field": lambda: ff.fit(ff.Values(probes(), probes()), bounds=(0, 1)),
    "level open": lambda: ff.fit(ff.Gradients(probes(), probes()), bounds=(0, 1)),
    "does not support bounds": lambda: ff.fit(VALUES, bounds=(0, 1), space=ff.Meshless()),
    "row 1 of observation 1": lambda: ff.fit(
        VALUES, ff.Values(probes()[:2], [0.5, -1], exact=True), bounds=(0, None), **fixed(cells=20)
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("energy", [None, ff.Smoothness(2)], ids=repr)
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_bound_in_the_empty_margin_does_not_tilt_the_field(energy, noise, rng):
    points = rng.random((200, 2))
    data = ff.Values(points, points[:, 0] + noise * rng.normal(size=200))
    fit = ff.fit(data, bounds=(0, 1), energy=energy, space=ff.Splines(24))
    assert (
        np.sqrt(np.mean((fit(probes()) - probes()[:, 0]) ** 2)) < 0.01
    )  # tilted, it is 0.02 to 0.08


def test_an_edge_that_steps_from_one_bound_to_the_other():
    edge = ff.Boundary(lambda p: np.isclose(p[:, 1], 1) * 1.0)
    fit = ff.fit(boundary=edge, bounds=(0, 1), **fixed(cells=20, order=1))
    assert fit([0.5, 0.5]) == pytest.approx(0.25, abs=0.01)
