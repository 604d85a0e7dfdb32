"""Multigrid on meshes, and with constraints, against the direct solver."""

import os
import sys

import numpy as np
import pytest
import shapely
from census import districts
from helpers import mpirun, noisy_wave, probes, unit_box, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff

POINTS, VALUES = noisy_wave(1000)
POINTS, VALUES = (each[np.abs(POINTS[:, 0] - 0.5) > 0.002] for each in (POINTS, VALUES))
PLANE, PINS = ff.Values(POINTS, VALUES), ff.Values(probes(count=9), np.ones(9), exact=True)
# The gap is far narrower than a cell, and the teeth need cells far smaller than the rest.
TEETH = [(x, 1 + 0.004 * (i % 2)) for i, x in enumerate(np.linspace(1, 0.9, 40))]
SLIT = shapely.Polygon([(0, 0), (1, 0), *TEETH, (0, 1)]) - shapely.box(0.499, -1, 0.501, 0.7)


def on_mesh(size=0.06, degree=2, order=2, **more):
    space, energy = ff.Lagrange(degree, size), ff.Smoothness(order)
    return {"domain": SLIT, "space": space, "energy": energy, "smoothing": 0.01} | more


CASES = {
    "order 2": ([PLANE], on_mesh(), 25),
    "order 1": ([PLANE], on_mesh(0.04, 1, 1), 15),
    "tetrahedra": ([ff.Values(*noisy_wave(500, dim=3))], on_mesh(0.25, domain=unit_box(3)), 30),
    "coupled": ([ff.Values(POINTS, wave_gradient(POINTS), sigma=[1, 2])], on_mesh(0.1), 25),
    "exact": ([PLANE, PINS], on_mesh(), 90),
    "exact on a grid": ([PLANE, PINS], on_mesh(domain=unit_box(), space=ff.Splines(40)), 90),
    "totals": ([ff.Totals(*districts(30))], on_mesh(0.04, 1, 1, domain=None), 90),
    "noisy totals": (
        [ff.Totals(*districts(30), sigma=0.01)],
        on_mesh(0.04, 1, 1, domain=None, smoothing=1.0),
        90,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_gives_the_field_of_the_direct_solver(name):
    data, settings, most = CASES[name]
    direct, fit = (
        ff.fit(*data, solver=s, bounds=(None, None), **settings) for s in ("direct", "multigrid")
    )
    assert fit.info["solver"].endswith(" mg") and fit.info["iterations"] <= most
    expected = direct(at := probes(direct.domain.dim))
    assert_allclose(fit(at), expected, atol=1e-7 * np.nanmax(np.abs(expected)))
    assert fit.edf == pytest.approx(direct.edf, rel=0.25)


def iterations(size):
    fit = ff.fit(PLANE, solver="multigrid", **on_mesh(size))
    assert fit.info["solver"] == "cg mg"
    return fit.info["iterations"], fit(probes())


def iterations_in_3d():
    data, settings, _ = CASES["tetrahedra"]
    settings = settings | {"space": ff.Lagrange(2, 1 / 6)}
    return ff.fit(*data, solver="multigrid", **settings).info["iterations"]


def test_iterations_grow_neither_with_the_mesh_nor_with_the_ranks(tmp_path):
    (coarse, _), (fine, field) = iterations(0.06), iterations(0.03)
    assert fine <= 1.3 * coarse
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = mpirun(3, "-m", "mpi4py", __file__, tmp_path / "found.npy", env=paths)
    assert done.returncode == 0, done.stderr
    found = np.load(tmp_path / "found.npy")
    assert_allclose(found[:2], [iterations_in_3d(), fine], atol=1)
    assert_allclose(found[2:], field, atol=1e-7)


def test_a_stall_with_no_room_for_a_factor_is_an_error(monkeypatch):
    from fem_fit.system import capacity

    monkeypatch.setattr(capacity, "can_factorise", lambda model: False)
    with pytest.raises(ff.SolverError, match="did not converge"):
        ff.fit(PLANE, petsc_options={"ksp_max_it": 2}, **on_mesh())


if __name__ == "__main__":
    from mpi4py import MPI

    # With the smoothing left open, each rank holds the whole of so small a system.
    data, settings, most = CASES["totals"]
    given, small = (
        ff.fit(*data, solver="multigrid", **settings | {"smoothing": s}) for s in (1.0, "auto")
    )
    assert given.info["solver"] == "minres mg" and given.info["iterations"] <= most
    assert_allclose(given(probes()), small(probes()), atol=1e-7)
    found = np.r_[iterations_in_3d(), *iterations(0.03)]
    if not MPI.COMM_WORLD.rank:
        np.save(sys.argv[1], found)
