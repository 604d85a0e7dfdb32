"""Triangles and tetrahedra that are refined locally, or that follow a metric."""

from types import SimpleNamespace

from mpi4py import MPI

import format_reader
import numpy as np
import pytest
import shapely
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import eigh

import fem_fit as ff
from fem_fit.geometry import Meshed, Triangulation
from fem_fit.priors import Seminorm
from fem_fit.support.matrices import to_rows

TURN = np.array([[0.6, 0.8], [-0.8, 0.6]])
ALONG = np.linspace(0, 1, 41)
# A section in units of its length and its depth, with a sea bed.
SECTION = np.vstack([np.column_stack([ALONG, 0.3 * np.sin(4 * ALONG) ** 2]), [[1, 1], [0, 1]]])


def built(space, domain):
    return space.build(SimpleNamespace(domain=domain, comm=MPI.COMM_SELF, polygons=[]))


def near(basis, point, reach):
    return np.linalg.norm(basis.cell_corners().mean(axis=1) - point, axis=1) < reach


def quality(mesh):
    """The smallest ratio of a cell's volume to that of a cube on its longest edge."""
    return (np.abs(mesh.signed_volumes) / mesh.edge_lengths.max(axis=1) ** mesh.dim).min()


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_is_local_and_conforming_and_keeps_tags(dim):
    mesh = unit_box(dim).divided(np.full(dim, 4))
    domain = Meshed(Triangulation(mesh.points, mesh.cells, 1 + (mesh.centroids[:, 0] > 0.5)))
    space, spot = ff.Lagrange(1), np.array([0.48, 0.31, 0.2][:dim])
    basis = built(space, domain)
    for _ in range(3):
        space = space.refined(basis, np.arange(len(basis.cell_dofs)) == basis.find(spot[None])[1])
        basis = built(space, domain)
    fine = basis.triangulation
    volumes = np.abs(fine.signed_volumes)
    assert volumes[basis.originals[basis.find(spot[None])[1]]] < 1.01 * volumes.max() / 8**dim
    assert len(fine.cells) == space.refinements[-1].cells < 4 * len(mesh.cells)
    assert space.unknowns(basis) == len(fine.cells) // (2 if dim == 2 else 5)
    assert_allclose(volumes.sum(), 1)
    assert_array_equal(fine.tags, 1 + (fine.centroids[:, 0] > 0.5))
    middles = fine.points[fine.outer_facets()[0]].mean(axis=1)  # a hanging node would add some
    assert np.isin(middles, [0, 1]).any(axis=1).all()
    assert quality(fine) > quality(mesh) / 4
    assert space.refined(basis, np.zeros(len(fine.cells), bool)) is space
    assert not space.opened().refinements and not space.sized(basis, 100).refinements
    with pytest.raises(ff.InputError, match="True or False for each"):
        space.refined(basis, np.arange(3))


@pytest.mark.parametrize(
    "space", [ff.Lagrange(2, 0.2), ff.Argyris(0.4, frame=[[1, 0.1], [0, 1.5]])], ids=repr
)
def test_refinement_resolves_a_dense_site_and_survives_saving(space, rng, tmp_path):
    def site(points):
        return wave(points) + np.exp(-np.sum((points - 0.4) ** 2, axis=1) / 0.02**2)

    points = np.vstack([rng.random((300, 2)), rng.normal(0.4, 0.04, (1500, 2))])
    at, settings = rng.normal(0.4, 0.02, (30, 2)), fixed(smoothing=1e-7)

    def fitted(space, rows=slice(None)):
        return ff.fit(ff.Values(points[rows], site(points[rows])), **settings | {"space": space})

    fit = coarse = fitted(space)
    for reach in (0.25, 0.14, 0.09, 0.05):
        fit = fitted(
            fit.space.refined(
                fit._posterior.field.basis, near(fit._posterior.field.basis, 0.4, reach)
            )
        )
    assert rms(fit(at) - site(at)) < 5e-3 < 0.1 < rms(coarse(at) - site(at))
    assert fit.info["unknowns"] < 20 * coarse.info["unknowns"]  # 256 times, if it were everywhere

    fit.save(path := tmp_path / "a.fit")
    loaded, tree = ff.load(path), format_reader.read(path)
    assert tree["version"] == 2
    assert_allclose(format_reader.functions_at(tree, at[:5])[:, 0], fit(at[:5]), atol=1e-9)
    assert_allclose(loaded(at), fit(at), atol=1e-12)
    assert_allclose(loaded.std(at), fit.std(at), rtol=1e-6)
    again = fitted(loaded.space, rng.permutation(len(points)))
    for name in ("points", "cells"):
        assert_array_equal(
            *(getattr(f._posterior.field.basis.triangulation, name) for f in (fit, again))
        )


@pytest.mark.parametrize(
    ("make", "turn"),
    [
        (lambda **frame: ff.Lagrange(2, 0.08, **frame), np.eye(2)),
        (lambda **frame: ff.Lagrange(3, 0.15, **frame), TURN),
        (lambda **frame: ff.Argyris(0.2, **frame), TURN),
    ],
    ids=["quadratic", "cubic turned", "Argyris turned"],
)
def test_a_long_section_in_its_frame_is_a_square_one(make, turn):
    """400 km by 150 m. The fit in plain units is the same problem on the same mesh."""
    shape, (points, values) = shapely.Polygon(SECTION), noisy_wave(400)
    inside = shapely.contains_xy(shape, points)
    # The vertices test the points that the simplified mesh leaves out.
    points, values, at = points[inside], values[inside], SECTION * 0.999998 + 1e-6
    at = np.vstack([points, at[shapely.contains_xy(shape, at)]])
    smoothing, metres = 1e-3, np.diag([4e5, 150]) @ turn
    plain = ff.fit(
        ff.Values(points, values),
        domain=shape,
        space=make(),
        energy=ff.Smoothness(2),
        smoothing=smoothing,
    )
    fit = ff.fit(
        ff.Values(points @ metres, values),
        domain=shapely.Polygon(SECTION @ metres),
        space=make(frame=np.linalg.inv(metres).T),
        energy=ff.Smoothness(2, anisotropy=metres),
        smoothing=smoothing / (4e5 * 150),
    )
    assert fit.info["unknowns"] == plain.info["unknowns"]
    assert_allclose(fit(at @ metres), plain(at), atol=1e-6)
    assert_allclose(fit.gradient(at @ metres) @ metres.T, plain.gradient(at), atol=1e-5)
    assert rms(plain(points) - wave(points)) < 0.02


@pytest.mark.parametrize(
    ("frame", "size"),
    [
        (np.diag([1.0, 4.0]), 0.4),
        (np.diag([1.0, 8.0]) @ TURN, 0.6),
        (np.array([[1, 1, 0], [0, 1, 0.5], [0, 0, 2]]), 0.6),
    ],
    ids=["stretched", "turned", "3D"],
)
def test_a_box_in_a_frame_has_good_cells_and_a_positive_energy(frame, size, rng):
    dim, space = len(frame), ff.Lagrange(2, size, frame=frame)
    basis = built(space, unit_box(dim))
    mesh = basis.triangulation
    assert_allclose(np.abs(mesh.signed_volumes).sum(), 1, rtol=1e-12)
    assert 0.7 < np.median(mesh.in_frame(frame).edge_lengths) / size < 1.3
    assert 0.5 < basis.domain.cell_count(None, size, frame) / len(mesh.cells) < 2
    form = Seminorm(2, tuple(map(tuple, np.linalg.inv(frame).T)))
    mass, square = to_rows(basis.assemble(Seminorm(0))).toarray(), basis.monomial((2, 0, 0)[:dim])
    volumes = np.abs(mesh.signed_volumes[basis.originals])
    for weights in (np.ones(len(volumes)), 10 ** rng.uniform(0, 3, len(volumes))):
        energy = to_rows(basis.assemble(form, weights)).toarray()
        values = eigh(energy, mass, eigvals_only=True)
        assert np.abs(values[: dim + 1]).max() < 1e-13 * values[-1] < 1e-3 * values[dim + 1]
        exact = 4 * np.sum(np.linalg.inv(frame)[0] ** 2) ** 2 * volumes @ weights
        assert_allclose(square @ energy @ square, exact, rtol=1e-7)


def test_a_users_mesh_keeps_its_shape_in_a_frame():
    domain, frame = Meshed(unit_box().divided(np.array([3, 3]))), np.diag([1.0, 10.0])
    assert built(ff.Lagrange(1, frame=frame), domain).triangulation is domain.mesh
    halved = built(ff.Lagrange(1, 1.5, frame=frame), domain).triangulation
    assert_array_equal(halved.points, domain.mesh.refined(2).points)


def test_totals_in_a_frame():
    regions = [shapely.box(0, 0, 0.9, 1), shapely.box(0.9, 0, 1, 0.1), shapely.box(0.9, 0.1, 1, 1)]
    space = ff.Lagrange(1, 0.5, frame=np.diag([1.0, 3.0]) @ TURN)
    fit = ff.fit(ff.Totals(regions, [1, 0.1, 0.2]), space=space, energy=ff.Smoothness(1))
    assert_allclose(fit.integrate(regions), [1, 0.1, 0.2])
    assert np.isfinite(fit(probes())).all()
