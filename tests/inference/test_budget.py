"""The automatic mesh stays within its budget and the machine's memory."""

import os
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely
from helpers import fixed, mpirun, noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.arguments import build
from fem_fit.backends import solver
from fem_fit.inference.selection import flows, meshing
from fem_fit.spaces import elements


def rough(points):
    return wave(6 * points) + 0.3 * wave(22 * points)


POINTS = np.random.default_rng(0).random((5000, 2))
DETAIL = ff.Values(POINTS, np.random.default_rng(1).normal(rough(POINTS), 0.02))


def limited(**options):
    with pytest.warns(ff.FitWarning) as caught:
        fit = ff.fit(DETAIL, energy=ff.Smoothness(2), **options)
    assert any("--max-unknowns" in str(each.message) for each in caught)
    return fit


@pytest.mark.filterwarnings("ignore:The mesh limits")
def test_a_larger_budget_gives_a_finer_mesh():
    small, large = (
        limited(max_unknowns=700),
        ff.fit(DETAIL, energy=ff.Smoothness(2), max_unknowns=4e3),
    )
    assert small.info["unknowns"] < 800 and 1500 < large.info["unknowns"] <= 4000
    errors = [rms(fit(probes()) - rough(probes())) for fit in (small, large)]
    assert errors[1] < errors[0] / 2


def test_the_memory_lowers_the_budget(monkeypatch):
    monkeypatch.setattr(build, "node_memory", lambda comm: 7e6)
    assert limited(max_unknowns=1e6).info["unknowns"] < 850


def flow(p):
    return np.sin(9 * p[:, [2, 0, 1]]) + np.cos(8 * p[:, [1, 2, 0]])


@cache
def flow_fit(bytes_each=flows.BYTES):
    """With all sizes scaled down. The data have no noise, so they ask for almost no smoothing."""
    points = np.random.default_rng(0).random((4000, 3))
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(meshing.SIZES, (3, True), replace(meshing.SIZES[3, True], last=1600))
        patch.setattr(solver, "WITH_POTENTIALS", 1e6)
        patch.setattr(build, "node_memory", lambda comm: 8e9)
        patch.setattr(flows, "BYTES", bytes_each)
        return ff.fit(ff.Values(points, flow(points)), energy=ff.DivergenceFree(2))


@pytest.mark.filterwarnings("ignore:The mesh limits")
def test_a_rough_flow_gets_a_grid_as_fine_as_the_memory_allows():
    ample, scant = fits = flow_fit(), flow_fit(2e6)
    assert ample.info["solver"] == "cg matrix-free" and ample.info["iterations"] < 500
    assert scant.info["unknowns"] <= 2000 and scant.info["limited_by_mesh"]
    errors = [rms(fit(probes(3)) - flow(probes(3))) for fit in fits]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("given", [0, 20, "many", np.inf, True])
def test_a_budget_must_be_a_number_of_unknowns(given):
    with pytest.raises(ff.InputError, match="max_unknowns"):
        ff.fit(DETAIL, max_unknowns=given)


def test_a_subdivided_mesh_gives_about_the_same_field_and_is_saved(tmp_path):
    data, settings = (
        ff.Values(*noisy_wave()),
        fixed(smoothing=0.01) | {"domain": shapely.box(0, 0, 1, 1)},
    )
    plain, cut = (
        ff.fit(data, **settings | {"space": ff.Lagrange(2, 0.08, subdivisions=n)}) for n in (1, 3)
    )
    assert cut.info["unknowns"] == pytest.approx(plain.info["unknowns"], rel=0.5)
    assert rms(cut(probes()) - plain(probes())) < 0.01
    cut.save(tmp_path / "cut.fit")
    again = ff.fit(data, **settings | {"space": ff.load(tmp_path / "cut.fit").space})
    assert_allclose(again(probes()), cut(probes()), atol=1e-9)


def test_a_mesh_that_would_keep_gmsh_busy_names_the_remedy(monkeypatch):
    monkeypatch.setattr(elements, "MESHED_AT_ONCE", 100)
    data, settings = ff.Values(*noisy_wave()), fixed() | {"space": ff.Lagrange(2, 0.08)}
    ff.fit(data, **settings)  # a box needs no Gmsh
    with pytest.warns(ff.FitWarning, match="subdivisions=2"):
        ff.fit(data, **settings | {"domain": shapely.box(0, 0, 1, 1)})


def large_fits():
    space, square = ff.Lagrange(2, 0.03, subdivisions=2), shapely.box(0, 0, 1, 1)
    settings = fixed(smoothing=0.01) | {"domain": square, "space": space}
    fits = ff.fit(ff.Values(*noisy_wave()), **settings), flow_fit()
    return np.hstack([np.append(f(probes(f.domain.dim)), f.info["unknowns"]) for f in fits])


@pytest.mark.filterwarnings("ignore:The mesh limits")
def test_large_meshes_are_the_same_on_two_ranks(tmp_path):
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = mpirun(2, "-m", "mpi4py", __file__, tmp_path / "found.npy", env=paths)
    assert done.returncode == 0, done.stderr
    assert_allclose(np.load(tmp_path / "found.npy"), large_fits(), atol=1e-4)


if __name__ == "__main__":
    from mpi4py import MPI

    found = large_fits()
    if not MPI.COMM_WORLD.rank:
        np.save(sys.argv[1], found)
