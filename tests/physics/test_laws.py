"""Fits under a law, against the analytic solutions of `benchmarks/physics_problems.py`."""

import numpy as np
import physics_problems as problems
import pytest
import shapely
import ufl
from helpers import probes, rms, unit_box
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.backends.laws import backend

GIVEN = {"length": 1.5, "decay": 4, "slack": 0}


def holed(p, scale=1):
    shape = shapely.box(*p.lower, *p.upper) - shapely.Point(0, 0).buffer(1, quad_segs=64)
    return shapely.transform(shape, lambda xy: scale * xy)


def round_a_cylinder(scale=1.0, viscosity=1.0, **changes):
    """From exact velocities, with lengths in another unit."""
    p = problems.cylinder(0)
    data = ff.Values(
        scale * p.data["points"], scale * problems._cylinder_velocity(p.data["points"])
    )
    options = {
        "domain": holed(p, scale),
        "energy": ff.Flow(viscosity, 0, **GIVEN | {"length": 1.5 * scale}),
        "boundary": ff.NoSlip("holes"),
        "space": ff.Lagrange(3, 0.8 * scale),
        "smoothing": 1e-7,
    }
    return p, ff.fit(data, **options | changes)


@pytest.fixture(scope="module")
def cylinder():
    return round_a_cylinder()


def test_shear_pressure_and_force_on_a_cylinder(cylinder):
    p, fit = cylinder
    wall = p.at["wall_shear"]
    scores = p.score(
        wall_shear=np.sum(fit.wall_shear(wall) * wall[:, ::-1] * [-1, 1], axis=1),
        pressure=fit.pressure(p.at["pressure"]),
        force=fit.force(),
    )
    assert max(scores.values()) < 0.03, scores
    assert abs(fit.flux()) < 1e-3 * abs(fit.flux("xmax"))
    assert abs(fit.pressure(p.at["pressure"]).mean()) < 0.02 * p.truth["pressure"].std()


def test_millimetres_give_what_metres_do(cylinder):
    (p, metres), millimetres = cylinder, round_a_cylinder(1e3, 1e-3)[1]  # of grams
    at = p.at["pressure"][::20]
    assert_allclose(millimetres.pressure(1e3 * at), 1e-3 * metres.pressure(at), atol=1e-7)
    assert_allclose(millimetres.force(), metres.force(), atol=1e-4)


def test_a_saved_law_gives_all_again(cylinder, tmp_path):
    p, fit = round_a_cylinder(boundary=ff.NoSlip(lambda xy: np.hypot(*xy.T) < 1.1))
    fit.save(tmp_path / "a.fit")
    loaded, at = ff.load(tmp_path / "a.fit"), p.at["wall_shear"]
    for ask in (
        lambda f: f.pressure(at),
        lambda f: f.wall_shear(at),
        lambda f: f.std(at, of="wall_shear"),
        lambda f: f.force(std=True),
    ):
        assert_allclose(ask(loaded), ask(fit), rtol=1e-5, atol=1e-9)
        assert_allclose(ask(cylinder[1]), ask(fit), rtol=1e-5, atol=1e-9)


def test_errors_are_those_of_least_squares(rng):
    """So stiff a prior leaves only planes, whose slopes have the errors of least squares."""
    points = rng.random((60, 2))
    data = ff.Values(points, rng.normal(points @ [1, 2], 0.01))
    law = ff.Harmonic(length=100, decay=3, slack=0)
    fit = ff.fit(data, domain=unit_box(), energy=law, space=ff.Lagrange(2, 0.5), smoothing=1e-4)
    design = np.c_[points, np.ones(60)]
    expected = fit.noise * np.linalg.inv(design.T @ design).diagonal()[:2] ** 0.5
    assert_allclose(fit.std([0.3, 0.6], of="gradient"), expected, rtol=0.01)
    assert_allclose(fit.sample(probes(2, 5), 2000, 0).std(axis=0), fit.std(probes(2, 5)), rtol=0.1)


def kovasznay(size, **changes):
    p = problems.wake(0)
    wall = ff.NoSlip(velocity=problems._wake_velocity)
    options = {"domain": ff.Box(p.lower, p.upper), "space": ff.Lagrange(2, size), "boundary": wall}
    fit = ff.fit(energy=ff.Flow(1 / 40), **options | changes)
    return p.score(velocity=fit(p.at["velocity"]), pressure=fit.pressure(p.at["pressure"]))


def test_navier_stokes_converges_at_the_rate_of_its_elements():
    coarse, fine = kovasznay(0.25), kovasznay(0.125)
    assert coarse["velocity"] > 6 * fine["velocity"] and coarse["pressure"] > 3 * fine["pressure"]
    assert fine["pressure"] < 0.02


def test_iterations_that_do_not_settle_are_said(monkeypatch):
    monkeypatch.setattr(backend, "MOST_STEPS", 2)
    with pytest.warns(ff.FitWarning, match="did not settle"):
        kovasznay(0.25)


def test_an_automatic_flow_finds_its_noise_and_can_be_repeated():
    p = problems.wake(3)
    data, box = ff.Values(p.data["points"], p.data["velocity"]), ff.Box(p.lower, p.upper)
    fit = ff.fit(data, domain=box, energy=ff.Flow(1 / 40), max_unknowns=2000)
    at = p.at["pressure"]
    assert p.score(pressure=fit.pressure(at))["pressure"] < 0.1 and fit.energy.slack == 0
    assert_allclose(fit.noise, p.known["sigma_velocity"], rtol=0.2)
    again = ff.fit(data, domain=box, energy=fit.energy, space=fit.space, smoothing=fit.smoothing)
    assert_allclose(again(at), fit(at), atol=1e-3)


def test_the_strain_at_a_free_hole():
    p = problems.plate(0)
    fit = ff.fit(
        ff.Values(*p.data.values()),
        domain=holed(p),
        energy=ff.Elastic(0.3, young=7, **GIVEN),
        boundary=ff.Traction(0, "holes"),
        space=ff.Lagrange(3, 0.6),
        smoothing=1e-4,
    )
    assert max(p.score(**{name: fit.strain(at) for name, at in p.at.items()}).values()) < 0.06
    assert fit.stress([0, 1 + 1e-9])[0, 0] == pytest.approx(3 * 7, rel=0.05)  # Kirsch's factor


@pytest.mark.parametrize("dim", [2, 3])
def test_a_bar_under_a_traction(dim):
    """In a section of a long body, the third axis is held."""
    sides, pull = np.eye(dim), ff.Traction(2 * np.eye(dim)[0], "xmax")
    strains = np.r_[1, -0.25, -0.25] / 2 if dim == 3 else np.r_[0.9375, -0.3125] / 2
    walls = [ff.NoSlip("xmin", lambda p: p * strains), pull, ff.Traction(0)]
    solid = ff.Elastic(0.25, young=4, plane="strain")
    fit = ff.fit(domain=unit_box(dim), energy=solid, boundary=walls, space=ff.Lagrange(1, 0.5))
    assert_allclose(fit.strain(np.full(dim, 0.4)), sides * strains, atol=1e-9)
    assert_allclose(fit.force("xmin"), 2 * sides[0], atol=1e-9)


def test_a_harmonic_vector_is_found_inside_from_the_faces(rng):
    def field(x):
        return (x - 2) / np.linalg.norm(x - 2, axis=1, keepdims=True) ** 3

    rays = rng.normal(size=(80, 3))
    faces = 0.5 + rays / np.abs(rays).max(axis=1, keepdims=True) / 2
    options = {"domain": unit_box(3), "space": ff.Lagrange(3, 0.5), "smoothing": 1e-6}
    fit = ff.fit(ff.Values(faces, field(faces)), energy=ff.Harmonic(**GIVEN), **options)
    assert rms(fit(probes(3)) - field(probes(3))) < 0.01 * rms(field(probes(3)))


@pytest.mark.parametrize("mixed", [False, True])
def test_a_users_form_takes_the_same_path(mixed, rng):
    def solid(u, v):  # Poisson's ratio 0
        return ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))) * ufl.dx

    def stokes(u, v, p, q):
        return 2 * solid(u, v) - (p * ufl.div(v) + q * ufl.div(u)) * ufl.dx

    points = rng.random((15, 2))
    data = ff.Values(points, rng.normal(points[:, ::-1], 0.01))
    options = {"domain": unit_box(), "space": ff.Lagrange(2, 0.4)}
    ours, theirs = (
        ff.fit(data, energy=law, **options)
        for law in ((ff.PDE(stokes), ff.Flow(1, 0)) if mixed else (ff.PDE(solid), ff.Elastic(0)))
    )
    assert_allclose(ours(probes()), theirs(probes()), atol=1e-4)


def test_voxels_in_a_pipe_give_its_shear_on_the_true_wall(tmp_path):
    (geo := tmp_path / "pipe.geo").write_text(
        'SetFactory("OpenCASCADE");\nCylinder(1) = {0,0,0, 0,0,1.5, 1};\nMesh.MeshSizeMax = 0.45;\n'
    )

    def speed(x):
        return np.maximum(1 - np.sum(x[..., :2] ** 2, axis=-1), 0)

    voxels = np.mgrid[-0.75:1:0.5, -0.75:1:0.5, 0.25:1.5:0.5].reshape(3, -1).T
    voxels = voxels[speed(voxels) > 0]
    means = speed(voxels[:, None] + np.mgrid[(slice(-0.225, 0.25, 0.05),) * 3].reshape(3, -1).T)
    fit = ff.fit(
        ff.Values(voxels, np.outer(means.mean(axis=1), [0, 0, 1]), footprint=0.5),
        domain=geo,
        energy=ff.Flow(1, 0, **GIVEN),
        boundary=[ff.Boundary(where=["zmin", "zmax"]), ff.NoSlip()],
        space=ff.Lagrange(2, 10),
        smoothing=1e-5,
    )
    wall = np.c_[np.cos(np.arange(20)), np.sin(np.arange(20)), np.linspace(0.3, 1.2, 20)]
    assert np.abs(fit(wall)).max() < 0.02 and np.isnan(fit(1.1 * wall)).all()
    assert rms(fit.wall_shear(wall) - [0, 0, 2]) < 0.05
    assert fit.flux("zmax") == pytest.approx(np.pi / 2, rel=0.02)


def test_data_that_contradict_a_law_get_the_plain_fit(tmp_path, rng):
    points = rng.random((150, 2))
    data = ff.Values(points, rng.normal(np.sin(4 * points), 0.02))  # which has sources
    with pytest.warns(ff.FitWarning, match="contradict Flow"):
        fit = ff.fit(data, domain=unit_box(), energy=ff.Flow(1, 0), max_unknowns=1000)
    fit.save(tmp_path / "a.fit")
    assert_allclose(fit(probes()), ff.fit(data, domain=unit_box())(probes()), atol=1e-8)
    assert_allclose(ff.load(tmp_path / "a.fit").pressure(probes()), fit.pressure(probes()))


def test_a_robust_law_names_its_outliers(rng):
    points = rng.random((100, 2))
    values = rng.normal(points[:, 0] * points[:, 1], 0.01) + (np.arange(100) < 3)
    options = {"energy": ff.Harmonic(), "space": ff.Lagrange(2, 0.3), "robust": True}
    fit = ff.fit(ff.Values(points, values), **options)
    assert fit.outliers[:3].all() and rms(fit(probes()) - probes().prod(axis=1)) < 0.01


def test_the_pressure_of_a_whirl_from_its_accelerations(tmp_path, rng):
    points = rng.uniform(-1, 1, (200, 2))
    spin = ff.Values(points, rng.normal(points[:, ::-1] * [-2, 2], 0.01))
    pull = ff.Accelerations(points, rng.normal(-4 * points, 0.2))
    fit = ff.fit(spin, pull, domain=ff.Box([-1, -1], [1, 1]), energy=ff.Flow(0.1, density=3))
    fit.save(tmp_path / "a.fit")
    at = probes(2, 30)
    errors = fit.pressure(at) - 6 * (np.sum(at**2, axis=1) - 2 / 3)
    assert rms(errors) < 3 * rms(fit.std(at, of="pressure")) < 0.3
    assert_allclose(ff.load(tmp_path / "a.fit").stress(at), fit.stress(at), atol=1e-9)


def test_a_diffusivity_is_estimated_with_its_error(rng):
    points = rng.random((60, 2))
    rate = 2.5 - np.hypot(2.5, 5)  # of a wave in a unit wind, if the diffusivity is 0.2
    values = rng.normal(np.exp(rate * points[:, 0]) * np.cos(5 * points[:, 1]), 0.005)
    law = ff.PDE.residual("auto", velocity=[1, 0])
    fit = ff.fit(
        ff.Values(points, values), domain=unit_box(), energy=law, space=ff.Lagrange(3, 0.3)
    )
    estimate, error = fit.coefficients.loc["diffusivity"]
    assert abs(estimate - 0.2) < 4 * error < 0.08


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda _: ff.Flow(), "dynamic viscosity"),
        (lambda _: ff.Flow(1, -1), "density"),
        (lambda _: ff.Elastic(0.5), "Poisson's ratio"),
        (lambda d: ff.fit(d, energy=ff.Flow(1), bounds=(0, 1)), "does not take bounds"),
        (lambda d: ff.fit(ff.Values(d.positions, np.arange(9)), energy=ff.Flow(1)), r"\(N, 2\)"),
        (lambda d: ff.fit(d, ff.Accelerations(d.positions, d.positions)), "need energy=Flow"),
        (lambda d: ff.fit(ff.Values(d.positions, np.arange(9), footprint=1)), "under a law"),
        (lambda d: ff.fit(d, domain=unit_box(), boundary=ff.Traction(0)), "needs a stress"),
        (lambda d: ff.fit(d, energy=ff.PDE(lambda u, v: u[0].dx(0) * v[0].dx(0))), "not determine"),
        (lambda _: ff.fit(domain=unit_box(), energy=ff.Harmonic()), "condition on all"),
        (
            lambda _: ff.fit(
                domain=unit_box(),
                energy=ff.Flow(1, 0),
                boundary=ff.NoSlip(velocity=lambda p: p),
                space=ff.Lagrange(2, 0.5),
            ),
            "cannot be compressed",
        ),
    ],
)
def test_errors_name_their_cause(make, words):
    with pytest.raises(ff.InputError, match=words):
        make(ff.Values(probes(2, 9), probes(2, 9)))


@pytest.mark.parametrize(
    "energy",
    [
        ff.PDE.biharmonic(),
        ff.PDE(lambda u, v: ufl.inner(ufl.grad(ufl.grad(u)), ufl.grad(ufl.grad(v)))),
    ],
)
def test_gradients_alone_under_an_equation_have_a_mean_of_0(energy):
    data = ff.Gradients(probes(), 2 * probes() * [1, -1])
    fit = ff.fit(data, domain=unit_box(), energy=energy, space=ff.Splines(3), smoothing=1e-6)
    assert_allclose(fit(probes()), probes() ** 2 @ [1, -1], atol=1e-4)


def test_a_closed_edge_that_the_data_contradict_is_named(rng):
    points = rng.uniform(0.1, 0.9, (40, 2))
    data = ff.Values(points, rng.normal(points**2 @ [1, -1] + points[:, 0], 0.005))
    options = {"domain": unit_box(), "energy": ff.PDE.residual(), "space": ff.Splines(8)}
    with pytest.warns(ff.FitWarning, match=r"boundary=Boundary\(\)"):
        ff.fit(data, **options)
    fit = ff.fit(data, **options | {"energy": ff.Harmonic(), "space": ff.Lagrange(2, 0.3)})
    assert rms(fit(probes()) - probes() ** 2 @ [1, -1] - probes()[:, 0]) < 0.01
