"""Splines on unequal cells, and on grids that are turned against the axes."""

from itertools import product
from types import SimpleNamespace

from mpi4py import MPI

import format_reader
import numpy as np
import pytest
import shapely
import ufl
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import NdBSpline

import fem_fit as ff
from fem_fit.backends import assembled
from fem_fit.geometry import Outline
from fem_fit.priors import Seminorm
from fem_fit.spaces import monomial_powers
from fem_fit.support.matrices import to_rows

UNEVEN = [[0, 0.1, 0.15, 0.3, 0.6, 1], [0, 0.4, 0.6, 0.7, 0.75, 0.8, 0.9, 1], [0, 0.3, 1]]
SHEAR = np.array([[0.8, 0.7, 0.1], [0.5, -0.9, 0.2], [0.1, 0.3, 1.1]])  # it also mirrors
SHEARED = ff.Splines(knots=[UNEVEN[0], np.subtract(UNEVEN[1], 0.6)], frame=SHEAR[:2, :2])
GRADED = ff.Splines(knots=UNEVEN[:2])
DISC = shapely.Point(0.5, 0.5).buffer(0.72)


def built(space, domain=None):
    return space.build(SimpleNamespace(domain=domain or unit_box(), comm=MPI.COMM_SELF))


def dense(matrix):
    return to_rows(matrix).toarray()


def values(basis, coefficients, points, derivative=0):
    local = basis.localise(coefficients[:, None])
    return basis.evaluate(basis.find(points)[1], points, derivative, local)[:, 0]


def from_scipy(basis, coefficients):
    """The function of (points, derivative) with these coefficients."""
    degree, knots, dim = basis.degree, [], len(basis.edges)
    for edges in basis.edges:
        beyond = np.outer(np.diff(edges)[[0, -1]], np.arange(1, degree + 1))
        stride = degree - basis.continuity
        line = np.r_[edges[0] - beyond[0, ::-1], edges, edges[-1] + beyond[1]].repeat(stride)
        spare = stride * (degree + 1) - degree - 1
        knots.append(line[spare : len(line) - spare])
    tensor = np.zeros([len(line) - degree - 1 for line in knots])
    tensor[tuple(basis.spline_indices().T)] = coefficients
    spline = NdBSpline(tuple(knots), tensor, degree)

    def at(points, derivative):
        table = np.transpose(
            [
                spline(points @ basis.frame.T, nu=np.bincount(np.array(axes, int), minlength=dim))
                for axes in product(range(dim), repeat=derivative)
            ]
        ).reshape(-1, *[dim] * derivative)
        for _ in range(derivative):
            table = np.tensordot(table, basis.frame, (1, 0))
        return table.reshape(len(points), -1)

    return at


@pytest.mark.parametrize(
    ("dim", "degree", "continuity", "framed"),
    [(2, 3, 2, False), (2, 3, 1, True), (2, 5, 4, True), (3, 3, 2, True)],
)
def test_derivatives_and_energies_are_those_of_scipy(dim, degree, continuity, framed, rng):
    frame = SHEAR[:dim, :dim] if framed else None
    space = ff.Splines(None, degree, continuity, knots=UNEVEN[:dim], frame=frame)
    basis, points = built(space, unit_box(dim)), probes(dim)
    coefficients = rng.normal(size=basis.size)
    exact, cells = from_scipy(basis, coefficients), basis.find(points)[1]
    for derivative in range(3):
        wanted = exact(points, derivative)
        table = basis.tabulate(cells, points, derivative)
        for found in (
            values(basis, coefficients, points, derivative),
            np.einsum("nqj,nj->nq", table, coefficients[basis.cell_dofs[cells]]),
        ):
            assert_allclose(found, wanted, atol=1e-12 * np.abs(wanted).max())

    nodes, shares = np.polynomial.legendre.leggauss(degree + 1)
    nodes = np.array(list(product((nodes + 1) / 2, repeat=dim)))
    shares = np.prod(list(product(shares / 2, repeat=dim)), axis=1)
    low, high = (
        np.column_stack(
            [e[i + k] for e, i in zip(basis.edges, basis.cell_indices().T, strict=True)]
        )
        for k in (0, 1)
    )
    at = (low[:, None] + nodes * (high - low)[:, None]).reshape(-1, dim)
    stretch = np.eye(dim) + 0.4 * rng.normal(size=(dim, dim))
    hessians = exact(at @ np.linalg.inv(basis.frame).T, 2).reshape(len(low), -1, dim, dim)
    by_cell = np.square(stretch @ hessians @ stretch.T).sum(axis=(2, 3)) @ shares
    by_cell *= (high - low).prod(axis=1) / abs(np.linalg.det(basis.frame))
    form, weights = Seminorm(2, tuple(map(tuple, stretch))), rng.lognormal(size=len(low))
    matrices = [to_rows(basis.assemble(form, each)) for each in (None, weights)]
    found = [coefficients @ matrix @ coefficients for matrix in matrices]
    assert_allclose(found, [by_cell.sum(), by_cell @ weights], rtol=1e-11)
    for matrix in matrices:
        assert_array_equal(matrix.indices, to_rows(basis.assemble(Seminorm(0))).indices)


@pytest.mark.parametrize("frame", [None, SHEAR[:2, :2]], ids=["plain", "sheared"])
def test_polynomials_are_exact_and_cost_nothing_on_very_unequal_cells(frame):
    line = np.cumsum(3.0 ** np.abs(np.arange(-9, 9)))
    box = ff.Box([5e5, 4e6], [5e5 + 900, 4e6 + 700])
    centre = box.centre if frame is None else frame @ box.centre
    knots = centre[:, None] + (line - line[9]) / 50
    basis, points = built(ff.Splines(knots=knots, frame=frame), box), box.lower + 700 * probes()
    energy = dense(basis.assemble(Seminorm(3)))
    for powers in monomial_powers(2, 3):
        coefficients = basis.monomial(powers)
        wanted = np.prod(((points - box.centre) / box.extent) ** powers, axis=1)
        assert_allclose(values(basis, coefficients, points)[:, 0], wanted, atol=1e-13)
        if sum(powers) < 3:
            assert np.all(abs(energy @ coefficients) <= 1e-13 * abs(energy) @ abs(coefficients))


def test_a_frame_is_a_change_of_coordinates():
    """Even for a corridor so thin that the energy's terms differ by a factor of 1e24."""
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    frame, (points, data) = np.diag([1e-4, 1]) @ turn, noisy_wave()
    plain = ff.fit(ff.Values(points, data), **fixed(order=3, smoothing=1e-5) | {"space": GRADED})
    back = np.linalg.inv(frame).T
    middle = np.array([0.5, 0.5]) @ back
    basis = built(ff.Splines(knots=UNEVEN[:2], frame=frame), ff.Box(middle - 0.1, middle + 0.1))
    found = dense(basis.assemble(Seminorm(3, tuple(map(tuple, back)))))
    wanted = dense(plain._posterior.field.basis.assemble(Seminorm(3)))
    assert_allclose(1e-4 * found, wanted, atol=1e-10 * wanted.max())


def test_the_grid_ends_on_the_box_or_covers_it():
    space = ff.Splines(knots=[[-1, -0.3, 0.01, 0.3, 0.8, 1.2], [0.4, 0.5]])
    basis = built(space)
    assert space.cells == (5, 1)
    assert repr(space) == "Splines(cells=(5, 1), degree=3, graded)"
    assert_allclose(basis.edges[0], [0, 0.3, 0.8, 1])
    assert_allclose(basis.edges[1], [0, 0.2, 0.4, 0.5, 0.7, 1])
    assert_allclose(built(SHEARED).edges[0], [*UNEVEN[0], 1.8])
    for each in (space, SHEARED, ff.Splines(3), ff.Splines(3, frame=SHEAR[:2, :2])):
        basis = built(each)
        assert each.unknowns(basis) == basis.size
        again = built(ff.Splines(knots=basis.edges, frame=basis.frame))
        assert_array_equal(np.concatenate(again.edges), np.concatenate(basis.edges))


@pytest.mark.parametrize("continuity", [2, 1])
def test_coarser_grids_and_the_hull_hold_the_same_functions(continuity, rng):
    basis = built(ff.Splines(None, 3, continuity, knots=UNEVEN[:2]))
    fine = rng.normal(size=basis.size)
    for line, edges in zip(
        basis.splines, ([0, 0.15, 0.3, 0.6, 1], [0, 0.4, 0.7, 0.8, 1]), strict=True
    ):
        coarse, change = line.coarser(0.35)
        assert_allclose(coarse.edges, edges)
        x = rng.random(50)
        assert_allclose(line.table(x) @ change, coarse.table(x), atol=1e-14)
    wanted = from_scipy(basis, fine)(probes(), 0)
    hull = basis.hull() @ fine
    assert hull.min() < wanted.min() < wanted.max() < hull.max()
    corners = values(basis, fine, np.array([[0.0, 0], [1, 1]]))[:, 0]
    assert_allclose(hull[[0, -1]], corners, atol=1e-13)


@pytest.mark.parametrize(
    ("space", "domain"),
    [(GRADED, unit_box()), (SHEARED, unit_box()), (GRADED, DISC)],
    ids=["graded", "sheared", "trimmed"],
)
def test_a_fit_recovers_a_cubic_and_survives_saving(space, domain, tmp_path):
    def cubic(p):
        return p[:, 0] ** 2 * p[:, 1] + p[:, 1] ** 3

    def slopes(p):
        return np.column_stack([2 * p[:, 0] * p[:, 1], p[:, 0] ** 2 + 3 * p[:, 1] ** 2])

    points, at = np.random.default_rng(0).random((1500, 2)), probes()
    settings = fixed(smoothing=1e-11) | {"space": space, "domain": domain}
    fit = ff.fit(ff.Values(points, cubic(points)), ff.Gradients(points, slopes(points)), **settings)
    assert_allclose(fit(at), cubic(at), atol=1e-8)
    assert_allclose(fit.gradient(at), slopes(at), atol=3e-6)
    assert np.isnan(fit([1.1, 0.01]))
    assert_allclose(fit.integrate([shapely.box(0, 0, 1, 0.5)]), 1 / 24 + 1 / 64, atol=1e-8)
    nodes = fit.function.function_space.tabulate_dof_coordinates()[:, :2]
    inside = unit_box().contains(nodes)
    assert_allclose(fit.function.x.array[inside], cubic(nodes[inside]), atol=1e-5)

    settings["smoothing"], data = 1e-3, ff.Values(*noisy_wave())
    fit = ff.fit(data, **settings)
    fit.save(path := tmp_path / "a.fit")
    loaded, tree = ff.load(path), format_reader.read(path)
    assert tree["version"] == 2
    assert_allclose(format_reader.functions_at(tree, at)[:, 0], fit(at), atol=1e-12)
    assert_allclose(loaded(at), fit(at), atol=1e-12)
    assert_allclose(loaded.std(at), fit.std(at), rtol=1e-8)
    assert_allclose(ff.fit(data, **settings | {"space": loaded.space})(at), fit(at), atol=1e-12)


def test_cubics_converge_at_the_fourth_order_on_a_graded_and_turned_grid():
    points, errors = np.random.default_rng(0).random((20_000, 2)), []
    for cells in (8, 16):
        line = np.sinh(np.linspace(-1, 1, cells + 1)) / np.sinh(1) * 0.7
        space = ff.Splines(knots=[line + 0.7, line + 0.1], frame=[[0.8, 0.6], [-0.6, 0.8]])
        fit = ff.fit(ff.Values(points, wave(points)), **fixed(smoothing=1e-9) | {"space": space})
        errors.append(rms(fit(probes()) - wave(probes())))
    assert 3.7 < np.log2(errors[0] / errors[1]) < 4.6


def test_multigrid_converges_on_very_unequal_cells():
    line = 0.5 + np.sinh(np.linspace(-7, 7, 82)) / np.sinh(7) / 2
    data = ff.Values(*noisy_wave(20_000))
    settings = fixed(smoothing=1e-2) | {"space": ff.Splines(knots=[line, line])}
    fit = ff.fit(data, solver="multigrid", **settings)
    assert fit.info["solver"] == "cg mg" and fit.info["iterations"] < 25
    assert_allclose(fit(probes()), ff.fit(data, solver="direct", **settings)(probes()), atol=1e-6)


def test_the_edf_of_a_dense_site_is_not_taken_from_a_small_even_grid(monkeypatch):
    points, values = noisy_wave(500)
    line = 0.5 + np.sinh(np.linspace(-6, 6, 25)) / np.sinh(6) / 2
    data = ff.Values(0.49 + 0.02 * points, values)
    settings = fixed(smoothing=1e-7) | {"space": ff.Splines(knots=[line, line])}
    exact = ff.fit(data, **settings).edf
    monkeypatch.setitem(assembled.SMALL, 2, 100)
    assert ff.fit(data, **settings).edf == pytest.approx(exact) and exact > 15


def test_equal_cells_are_still_saved_as_version_1(tmp_path):
    ff.fit(ff.Values(*noisy_wave()), **fixed()).save(tmp_path / "a.fit")
    assert format_reader.read(tmp_path / "a.fit")["version"] == 1


def test_a_form_through_dolfinx_is_the_same_energy():
    plate = ff.PDE(lambda u, v: ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v))) * ufl.dx)
    data, settings = ff.Values(*noisy_wave()), fixed() | {"space": SHEARED}
    found = ff.fit(data, **settings | {"energy": plate})
    assert_allclose(found(probes()), ff.fit(data, **settings)(probes()), atol=1e-9)


def test_potentials_bounds_totals_and_edges():
    points, values = noisy_wave()
    settings = fixed(smoothing=1e-6) | {"space": SHEARED}
    flow = ff.fit(ff.Values(points, wave_gradient(points)), **settings | {"energy": ff.CurlFree(2)})
    assert rms(flow(probes()) - wave_gradient(probes())) < 0.02
    field = ff.fit(ff.Values(points, values), bounds=(0, None), **settings)._posterior.field
    assert -1e-9 < field._functions(probes(count=5000), 0, None).min() < 1e-2
    halves = [shapely.box(0, 0, 0.4, 1), shapely.box(0.4, 0, 1, 1)]
    totals = ff.fit(ff.Totals(halves, [1, 3]), **settings | {"energy": ff.Smoothness(1)})
    assert_allclose(totals.integrate(halves), [1, 3])
    held = ff.fit(
        ff.Values(points, values), boundary=ff.Boundary(wave), **fixed() | {"space": GRADED}
    )
    edge = probes() * [1, 0]
    assert_allclose(held(edge), wave(edge), atol=5e-3)


def test_weights_by_cell_on_an_outline(rng):
    basis = built(GRADED, Outline(DISC))
    weights, corners = rng.lognormal(size=len(basis.cell_dofs)), basis.cell_corners()
    square, areas = basis.monomial((2, 0)), shapely.area(shapely.polygons(corners))
    found = square @ dense(basis.assemble(Seminorm(2), weights)) @ square
    assert_allclose(found, (2 / 1.44**2) ** 2 * areas @ weights, rtol=1e-9)
    with pytest.raises(ff.InputError, match="one finite number above 0"):
        basis.assemble(Seminorm(2), -weights)


@pytest.mark.parametrize(
    ("space", "more", "message"),
    [
        ({"knots": [0, 1, 2]}, {}, "for each axis"),
        ({"knots": [[0, 1, 1], [0, 1]]}, {}, "remove repeats"),
        ({"knots": UNEVEN}, {}, "Give 2 for 2D"),
        ({"knots": UNEVEN[:2], "cells": 4}, {}, "Leave out cells"),
        ({"knots": [[5, 6], [0, 1]]}, {}, "own coordinates"),
        ({"cells": 4, "frame": [[1, 2], [2, 4]]}, {}, "regular"),
        ({"cells": 4, "frame": SHEAR}, {}, "Give 2 rows"),
        ({"cells": 4, "frame": SHEAR[:2, :2]}, {"domain": DISC}, "need a Box"),
        ({"cells": 4, "frame": SHEAR[:2, :2]}, {"boundary": ff.Boundary(0)}, "follow the edge"),
        ({"knots": UNEVEN[:2]}, {"solver": "matrix-free"}, "does not support Splines with knots"),
    ],
)
def test_grids_that_are_refused(space, more, message):
    with pytest.raises(ff.InputError, match=message):
        ff.fit(ff.Values(*noisy_wave()), **fixed() | {"space": ff.Splines(**space)} | more)
