"""Lagrange and Argyris elements. Their rates of convergence are among the MPI scenarios."""

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose
from scipy.linalg import eigh

import fem_fit as ff
from fem_fit.geometry import Meshed, Triangulation
from fem_fit.priors import Seminorm
from fem_fit.spaces.simplex import SimplexBasis
from fem_fit.support.matrices import to_rows

SQUARE = shapely.box(0, 0, 1, 1)


@pytest.mark.parametrize(
    ("space", "order", "dim", "tolerance"),
    [
        (ff.Lagrange(1, 0.03), 1, 2, 2e-3),
        (ff.Lagrange(2, 0.04), 2, 2, 5e-4),
        (ff.Lagrange(3, 0.08), 2, 2, 2e-4),
        (ff.Argyris(0.12), 2, 2, 2e-4),
        (ff.Argyris(0.12), 3, 2, 1e-4),
        (ff.Lagrange(3, 0.25), 2, 3, 6e-3),
    ],
    ids=repr,
)
def test_elements_agree_with_splines(space, order, dim, tolerance):
    data = ff.Values(*noisy_wave(dim=dim))
    settings = fixed(dim, 30 if dim == 2 else 6, order, smoothing=10.0 ** (2 - 2 * order))
    splines = ff.fit(data, **settings)
    fit = ff.fit(data, **settings | {"space": space, "domain": SQUARE if dim == 2 else unit_box(3)})
    assert rms(fit(probes(dim)) - splines(probes(dim))) < tolerance
    assert_allclose(
        fit.std(probes(dim)),
        splines.std(probes(dim)),
        rtol=0.25 if order == 1 or dim == 3 else 0.05,
    )


def test_the_gradient_of_an_argyris_fit_does_not_jump():
    jumps = {}
    for space in (ff.Argyris(0.2), ff.Lagrange(3, 0.2)):
        fit = ff.fit(ff.Values(*noisy_wave()), **fixed() | {"domain": SQUARE, "space": space})
        mesh = fit._posterior.field.basis.triangulation
        order = np.argsort(mesh.facets.ravel(), kind="stable")
        shared = np.flatnonzero(np.diff(mesh.facets.ravel()[order]) == 0)
        (first, corner), (second, _) = np.divmod(order[shared], 3), np.divmod(order[shared + 1], 3)
        ends = mesh.points[mesh.cells[first[:, None], (corner[:, None] + [1, 2]) % 3]]
        on_edges = 0.3 * ends[:, 0] + 0.7 * ends[:, 1]
        sides = [fit._field(on_edges, 1, mesh.centroids[cells]) for cells in (first, second)]
        jumps[type(space)] = np.abs(sides[0] - sides[1]).max()
    assert jumps[ff.Argyris] < 1e-11
    assert jumps[ff.Lagrange] > 1e-4


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (3, 2)])
def test_the_penalty_keeps_the_energy_positive_on_thin_cells(dim, degree):
    cells = unit_box(dim).triangulate(None, 1 / 3)
    points = cells.points.copy()
    points[np.isclose(points[:, 0], 1 / 3), 0] = 1e-3
    thin = Triangulation(points, cells.cells)
    basis = SimplexBasis(Meshed(thin), thin, degree, MPI.COMM_SELF)
    energy, mass = (to_rows(basis.assemble(Seminorm(order))).toarray() for order in (2, 0))
    values = eigh(energy, mass, eigvals_only=True)
    assert np.abs(values[: dim + 1]).max() < 10 * np.finfo(float).eps * values[-1]  # rounding
    assert values[dim + 1] > 150  # a free square plate's first is 181


@pytest.mark.parametrize("space", [ff.Lagrange(2, 0.08), ff.Argyris(0.2), ff.Splines(12)], ids=repr)
def test_every_kind_of_observation_on_every_space(space, rng):
    disc = shapely.Point(0.5, 0.5).buffer(0.72)
    points, directions = probes(count=400), rng.normal(size=(400, 2))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    along = np.sum(wave_gradient(points) * directions, axis=1)
    settings = fixed(smoothing=1e-5) | {"domain": disc, "space": space}
    pins = ff.Values(points[:4], wave(points[:4]), exact=True)
    for slopes in (
        ff.Gradients(points, wave_gradient(points)),
        ff.Gradients(points, along, directions=directions),
    ):
        fit = ff.fit(slopes, pins, **settings)
        assert rms(fit(points) - wave(points)) < 5e-3
        assert np.abs(fit.residuals[1]).max() < 1e-9
    vector = ff.fit(ff.Values(points, along, directions=directions), **settings)
    assert rms(vector(points) - wave_gradient(points)) < 0.06


def test_points_on_edges_and_corners_count_once():
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), axis=-1).reshape(-1, 2)
    data = ff.Values(nodes, wave(nodes))
    fit = ff.fit(data, **fixed(order=1, smoothing=1e9) | {"space": ff.Lagrange(1, 0.25)})
    assert_allclose(fit(nodes), wave(nodes).mean(), atol=1e-7)


@pytest.mark.parametrize(
    ("space", "dim", "order", "message"),
    [
        (ff.Lagrange(1), 2, 2, "more continuity"),
        (ff.Lagrange(3), 2, 3, "Argyris"),
        (ff.Argyris(), 3, 2, "In 3D, use Lagrange"),
        (ff.Lagrange(2, 1e-6), 2, 2, "past the limit"),
    ],
)
def test_combinations_that_are_refused(space, dim, order, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.Values(*noisy_wave(dim=dim)), space=space, energy=ff.Smoothness(order))
