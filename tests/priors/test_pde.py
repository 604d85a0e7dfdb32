"""Fits under differential equations and boundary conditions."""

from mpi4py import MPI

import manufactured
import numpy as np
import pasadas_rodriguez as paper
import pytest
import shapely
import ufl
import wells
from dense import Dense
from dolfinx import fem, mesh
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave
from manufactured import gradient, slope, truth
from numpy.testing import assert_allclose

import fem_fit as ff

SQUARE, AT = {"domain": unit_box()}, probes(count=1000)
SPACES = [ff.Splines(12), ff.Lagrange(3, 1 / 8), ff.Argyris(1 / 4)]


def laplace(u, v):
    return ufl.dot(ufl.grad(u), ufl.grad(v))


def west(points):
    return np.isclose(points[:, 0], 0)


@pytest.mark.parametrize("space", manufactured.SPACES)
@pytest.mark.parametrize("operator", manufactured.OPERATORS)
def test_manufactured_solutions_converge(operator, space):
    coarse, fine = manufactured.errors(operator, space)
    assert np.log2(coarse / fine) > manufactured.SPACES[space][2] - 0.1


def test_nielsons_function():
    assert paper.error(paper.galerkin(10)) <= 8.6e-3
    with pytest.warns(ff.FitWarning, match="never negative"):
        printed = paper.as_printed(10)
    assert paper.error(printed) == pytest.approx(0.53, abs=0.01)


def test_theorem_3_more_data_and_theorem_4_more_boundary_points(rng):
    def error(cells, count, energy, boundary_cells):
        points, rim = rng.random((count, 2)), paper.at_edge_nodes(truth, boundary_cells)
        space = ff.BognerFoxSchmit(cells)
        fit = ff.fit(
            ff.Values(points, truth(points)),
            *rim,
            space=space,
            energy=energy,
            smoothing=1e-4 if count > 5 else 1,
            **SQUARE,
        )
        return rms(fit.gradient(AT) - gradient(AT))

    wrong, right = ff.PDE.biharmonic(), manufactured.OPERATORS["biharmonic"]
    more_data = [error(2 * r, 10 * r**2, wrong, 2) for r in (2, 4, 8, 16)]
    more_points = [error(n, 5, right, n) for n in (4, 8, 16, 32)]
    for errors in (more_data, more_points):
        assert np.all(np.divide(errors[:-1], errors[1:]) > 1.8)


@pytest.mark.usefixtures("optimised_forms")
def test_the_wells_demo():
    errors = []
    for seed in range(3):
        spline = ff.fit(wells.survey(seed), domain=wells.FIELD, energy=ff.Smoothness(2))
        errors.append([wells.error(fit) for fit in (*wells.fits(seed).values(), spline)])
    transport, automatic, thin_plate = np.mean(errors, axis=0)
    assert transport < 0.5 * thin_plate and transport < automatic


@pytest.mark.parametrize("space", [*SPACES, ff.Lagrange(1, 1 / 40)], ids=repr)
def test_variable_diffusion_with_a_flux_on_part_of_the_edge(space):
    def k(p):
        return 1 + p[:, 1]

    energy = ff.PDE.elliptic(
        {((1, 0), (1, 0)): k, ((0, 1), (0, 1)): k}, lambda p: (3 * k(p) - 1) * truth(p)
    )
    edge = [
        ff.Boundary(truth, where=west),
        ff.Boundary(normal_derivative=slope, where=lambda p: ~west(p)),
    ]
    fit = ff.fit(energy=energy, boundary=edge, space=space, **SQUARE)
    assert rms(fit(AT) - truth(AT)) < (1e-3 if getattr(space, "degree", 5) == 1 else 2e-5)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_the_residual_of_a_transport_equation(space):
    tensor = np.array([[2, 0.5], [0.5, 1]])
    flow = ff.fit(ff.Values(AT, AT[:, ::-1] * [1, -1]), **fixed())

    def source(p):
        diffusion = (-8 + 1) * truth(p) + gradient(p)[:, 0]
        return -diffusion + np.sum(flow(p) * gradient(p), axis=1) + p[:, 0] * truth(p)

    energy = ff.PDE.residual(tensor, flow, lambda p: p[:, 0], source)
    fit = ff.fit(energy=energy, boundary=ff.Boundary(truth), space=space, **SQUARE)
    assert rms(fit(AT) - truth(AT)) < 1e-4


@pytest.mark.parametrize("space", [ff.Splines(4), ff.Lagrange(2, 1 / 3)], ids=repr)
@pytest.mark.usefixtures("optimised_forms")
def test_transport_in_3d(space):
    def quadratic(p):
        return p[:, 0] ** 2 + p[:, 1] * p[:, 2]

    energy = ff.PDE.residual(0.5, (1, 2, 0), source=lambda p: -1 + 2 * p[:, 0] + 2 * p[:, 2])
    fit = ff.fit(energy=energy, boundary=ff.Boundary(quadratic), domain=unit_box(3), space=space)
    assert_allclose(fit(probes(3)), quadratic(probes(3)), atol=1e-5)


@pytest.mark.parametrize("clamped", [True, False])
@pytest.mark.parametrize("space", [ff.Lagrange(3, 0.1), ff.Argyris(0.15), ff.Splines(40)], ids=repr)
def test_a_round_plate_under_a_load(space, clamped):
    """At rest on its rim it sags five times as far as clamped: a polygon must not lock it."""
    disc, edge = shapely.Point(0, 0).buffer(1, 32), ff.Boundary(0, 0 if clamped else None)
    fit = ff.fit(energy=ff.PDE.biharmonic(64), domain=disc, boundary=edge, space=space)
    assert fit([0, 0]) == pytest.approx(1 if clamped else 5, rel=0.03)


def test_a_robin_term_and_the_users_own_mesh_constants_and_tags():
    square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    facets = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 0))
    tags, x = mesh.meshtags(square, 1, facets, 5), ufl.SpatialCoordinate(square)
    east = fem.Constant(square, 1.0) * ufl.conditional(x[0] > 0.9999, 1, 0)
    energy = ff.PDE(lambda u, v: laplace(u, v) * ufl.dx + east * u * v * ufl.ds(square))
    fit = ff.fit(energy=energy, domain=(square, tags), boundary=ff.Boundary(2, where=5))
    assert_allclose(fit(AT), 2 - AT[:, 0], atol=1e-6)


@pytest.mark.parametrize("space", [None, ff.Splines(8)], ids=repr)
def test_named_facets_of_a_gmsh_file(space, tmp_path):
    (tmp_path / "bar.geo").write_text(
        'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 1, 1};\nPhysical Surface(1) = {1};\n'
        'Physical Curve("hot") = {2};\nPhysical Curve(9) = {4};\n'
    )
    edge = [ff.Boundary(1, where="hot"), ff.Boundary(0, where=[9])]
    fit = ff.fit(energy=ff.PDE(laplace), domain=tmp_path / "bar.geo", boundary=edge, space=space)
    assert_allclose(fit(AT), AT[:, 0], atol=1e-3 if space else 1e-6)


def test_data_a_source_and_multipliers_match_a_dense_solution():
    (points, values), dense, pins = noisy_wave(40), Dense(6, 2), probes(count=3)
    along = np.array([0.6, 0.8])
    fit = ff.fit(
        ff.Values(points, values),
        ff.Values(pins, [1, 2, 3], exact=True),
        ff.Gradients(pins, [0, 1, 0], directions=along, exact=True),
        **fixed() | {"energy": ff.PDE.biharmonic(500)},
    )
    rows = dense.rows(points)
    held = np.vstack([dense.rows(pins), 0.6 * dense.rows(pins, 1) + 0.8 * dense.rows(pins, 0, 1)])
    system = np.block([[rows.T @ rows + 1e-3 * dense.energy, held.T], [held, np.zeros((6, 6))]])
    expected = np.linalg.solve(system, np.r_[rows.T @ values + 0.5 * dense.means, 1, 2, 3, 0, 1, 0])
    assert_allclose(fit(AT), dense.rows(AT) @ expected[:-6], atol=1e-8)
    assert fit.multipliers[0] is None
    assert_allclose(np.r_[fit.multipliers[1:]], expected[-6:], atol=1e-6)


@pytest.mark.parametrize("smoothing", ["reml", "gcv"])
def test_automatic_smoothing_trusts_the_equation_only_if_it_is_right(smoothing, rng):
    points = rng.random((150, 2))
    data = ff.Values(points, truth(points) + rng.normal(0, 0.05, 150))
    settings = SQUARE | {
        "space": ff.Splines(10),
        "boundary": ff.Boundary(truth, slope),
        "smoothing": smoothing,
    }
    right = ff.fit(data, energy=manufactured.OPERATORS["biharmonic"], **settings)
    wrong = ff.fit(data, energy=ff.PDE.biharmonic(500), **settings)
    assert right.edf < 3 < wrong.edf
    assert rms(right(AT) - truth(AT)) < 0.008
    assert rms(wrong(AT) - truth(AT)) < 0.03


@pytest.mark.parametrize("options", [{}, {"smoothing": 1e-9, "energy": ff.Smoothness(2)}], ids=repr)
@pytest.mark.parametrize("space", [ff.Splines(10), ff.Lagrange(2, 0.12)], ids=repr)
@pytest.mark.filterwarnings("ignore::fem_fit.errors.FitWarning")
def test_data_cannot_move_a_held_edge(space, options):
    points, values = noisy_wave(2000)
    fit = ff.fit(
        ff.Values(points, values + 5), boundary=ff.Boundary(5), space=space, **SQUARE, **options
    )
    assert_allclose(fit(np.r_[AT * [0, 1], AT * [1, 0]]), 5, atol=1e-4)
    assert rms(fit(AT / 2 + 0.25) - wave(AT / 2 + 0.25) - 5) < 0.06


def test_vectors_take_a_value_for_each_component():
    fit = ff.fit(boundary=ff.Boundary(lambda p: p * [1, -2]), space=ff.Splines(4), **SQUARE)
    assert_allclose(fit(AT), AT * [1, -2], atol=1e-6)


def test_conditions_that_repeat_each_other_are_harmless():
    rim = AT[:3] * [0, 1]
    settings = SQUARE | {"space": ff.Splines(8), "energy": ff.PDE(laplace, lambda p: 3 * truth(p))}
    edge = [ff.Boundary(truth, where=west), ff.Boundary(truth)]
    pins = ff.Values(rim, truth(rim), exact=True)
    assert rms(ff.fit(pins, pins, boundary=edge, **settings)(AT) - truth(AT)) < 1e-4


def test_sums_of_energies_and_tension_match_a_dense_solution():
    (points, values), dense = noisy_wave(100), Dense(6, 2)
    dense.energy = 0.75 * dense.energy + 25 * Dense(6, 1).energy
    expected = dense.rows(AT) @ dense.solve(dense.rows(points), values, 1e-3)
    for energy in (
        ff.Smoothness(tension=0.25),
        0.75 * ff.Smoothness(2) + ff.Smoothness(1) * 25,
        0.25 * (3 * ff.PDE.biharmonic() + 100 * ff.PDE(laplace)),
    ):
        fit = ff.fit(ff.Values(points, values), **fixed() | {"energy": energy})
        assert_allclose(fit(AT), expected, atol=1e-8)


@pytest.mark.parametrize("space", [ff.Splines(24), ff.Lagrange(3, 0.08)], ids=repr)
@pytest.mark.parametrize("stretch", [np.diag([3, 1.0]), np.array([[2, 1.0], [-0.5, 1]])], ids=str)
def test_anisotropy_is_a_change_of_coordinates(space, stretch):
    (points, values), back = noisy_wave(60), np.linalg.inv(stretch)
    settings = fixed() | {"space": space, "energy": ff.Smoothness(2, 0.3, anisotropy=stretch)}
    fit = ff.fit(ff.Values(points, values), **settings)
    warped = shapely.transform(shapely.box(0, 0, 1, 1), lambda p: p @ back)
    plain = ff.fit(
        ff.Values(points @ back, values),
        domain=warped,
        space=ff.Argyris(0.05),
        energy=ff.Smoothness(2, 0.3),
        smoothing=1e-3 * np.linalg.det(stretch),
    )
    assert_allclose(fit(AT), plain(AT @ back), atol=2e-3)


def solve(form, **options):
    return ff.fit(
        energy=ff.PDE(form, 1),
        **SQUARE | {"space": ff.Lagrange(2, 0.3), "boundary": ff.Boundary(0)} | options,
    )


def held(*conditions, data=()):
    return ff.fit(*data, boundary=conditions, space=ff.Splines(4), **SQUARE)


def skewed(u, v):
    return laplace(u, v) + u.dx(0) * v


REFUSALS = {
    r"PDE\(skewed\) is not symmetric": lambda: solve(skewed),
    "not symmetric": lambda: solve(lambda u, v: u.dx(0) * v),
    "not elliptic": lambda: solve(lambda u, v: laplace(u, v) - 100 * u * v),
    "not linear": lambda: solve(lambda u, v: laplace(u, v) + v),
    "scalar UFL": lambda: solve(lambda u, v: 1.0),
    "plain dx and ds": lambda: solve(lambda u, v: laplace(u, v) * ufl.dx(1)),
    "biharmonic.* more continuity than Lagrange": lambda: ff.fit(
        energy=ff.PDE.biharmonic(), space=ff.Lagrange(1), boundary=ff.Boundary(0), **SQUARE
    ),
    "Neither the data nor": lambda: solve(laplace, boundary=ff.Boundary(normal_derivative=0)),
    "Boundary 1 and Boundary 0 conflict": lambda: held(ff.Boundary(0), ff.Boundary(1, where=west)),
    "Exact data and Boundary 0 conflict": lambda: held(
        ff.Boundary(0), data=[ff.Values([[0, 0.3]], [1], exact=True)]
    ),
    "picks no part": lambda: held(ff.Boundary(0, where=lambda p: p[:, 0] > 2)),
    "tagged mesh": lambda: held(ff.Boundary(0, where=3)),
    "not finite": lambda: held(ff.Boundary(lambda p: p[:, 0] * np.nan)),
    "needs a domain": lambda: ff.fit(ff.Values(AT, wave(AT)), boundary=ff.Boundary(0)),
    "found no data": lambda: ff.fit(**SQUARE),
    "no single solution.*degree 1": lambda: ff.fit(energy=ff.PDE.biharmonic(1.0), **SQUARE),
    "no single solution.*constant": lambda: ff.fit(energy=ff.PDE(laplace, 1.0), **SQUARE),
    "no single solution.*add data": lambda: ff.fit(
        ff.Values(np.empty((0, 2)), []), energy=ff.PDE(laplace), **SQUARE
    ),
    "positive definite": lambda: ff.fit(
        energy=ff.PDE.residual(-1), boundary=ff.Boundary(0), **SQUARE
    ),
    "velocity has shape": lambda: ff.fit(
        energy=ff.PDE.residual(1, 2), boundary=ff.Boundary(0), **SQUARE
    ),
    "cannot be scaled": lambda: ff.Smoothness() + ff.Smoothness(1),
    "from 0 to 1": lambda: ff.Smoothness(tension=2),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()


def test_a_reaction_needs_neither_data_nor_a_boundary():
    energy = ff.PDE(lambda u, v: laplace(u, v) + 2 * u * v, 1.0)
    assert ff.fit(energy=energy, space=ff.Splines(4), **SQUARE)(AT) == pytest.approx(0.5)


def test_layers_and_inward_corners_are_not_for_the_residual():
    def layered(p):
        return np.where(p[:, 0] < 0.5, 1.0, 10.0)

    edge = ff.Boundary(lambda p: p[:, 0], where=lambda p: west(p) | west(1 - p))
    settings = SQUARE | {"boundary": edge, "space": ff.Lagrange(2, 0.25)}
    weak = ff.PDE.elliptic({((1, 0), (1, 0)): layered, ((0, 1), (0, 1)): layered})
    assert ff.fit(energy=weak, **settings)([0.5, 0.5]) == pytest.approx(10 / 11)
    with pytest.raises(ff.InputError, match="diffusivity jumps"):
        ff.fit(energy=ff.PDE.residual(layered), **settings)
    notched = shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1)
    with pytest.warns(ff.FitWarning, match="points inward"):
        ff.fit(energy=ff.PDE.residual(), **settings | {"domain": notched})
