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
from fem_fit import fitting
from fem_fit.backends import solver
from fem_fit.geometry import mesher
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
    monkeypatch.setattr(fitting, "node_memory", lambda comm: 7e6)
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
        patch.setattr(fitting, "node_memory", lambda comm: 8e9)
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


ANGLES = np.linspace(0, 2 * np.pi, 60, endpoint=False)
RADII = 0.5 + 0.002 * (-1) ** np.arange(60)  # detail that a mesh of larger cells would lose
DISC = shapely.Polygon(0.5 + RADII[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]))


@pytest.mark.filterwarnings("ignore:.*outside")
@pytest.mark.parametrize(
    "more",
    [
        {"domain": DISC},
        {"domain": DISC, "faults": shapely.LineString([(0.5, -1), (0.4, 0.6)])},
        {"space": ff.Lagrange(2, 0.02, frame=[[1, 0.5], [0, 1]])},
    ],
)
def test_a_very_large_mesh_is_subdivided_and_keeps_its_outline(more, monkeypatch, tmp_path):
    data = ff.Values(*noisy_wave())
    settings = fixed(smoothing=0.01) | {"space": ff.Lagrange(2, 0.02)} | more
    plain = ff.fit(data, **settings)
    monkeypatch.setattr(elements, "SUBDIVIDED_FROM", 6000)
    monkeypatch.setattr(mesher, "QUICK", 1000)
    cut = ff.fit(data, **settings)
    counts = [fit.info["unknowns"] for fit in (plain, cut)]
    assert counts[1] != counts[0] == pytest.approx(counts[1], rel=0.25)
    meshes = [fit._posterior.field.basis.triangulation for fit in (plain, cut)]
    assert_allclose(*(np.abs(mesh.signed_volumes).sum() for mesh in meshes))
    assert_allclose(cut(probes()), plain(probes()), atol=0.01)
    cut.save(tmp_path / "cut.fit")
    monkeypatch.undo()
    assert_allclose(ff.load(tmp_path / "cut.fit")(probes()), cut(probes()), atol=1e-12)


def large_fits():
    settings = fixed(smoothing=0.01) | {"domain": DISC, "space": ff.Lagrange(2, 0.02)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elements, "SUBDIVIDED_FROM", 6000)
        patch.setattr(mesher, "QUICK", 1000)
        fits = ff.fit(ff.Values(*noisy_wave()), **settings), flow_fit()
    return np.hstack([np.append(f(probes(f.domain.dim)), f.info["unknowns"]) for f in fits])


@pytest.mark.filterwarnings("ignore:The mesh limits", "ignore:.*outside")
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
