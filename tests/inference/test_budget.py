"""The automatic mesh stays within its budget and the machine's memory."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from helpers import fixed, noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit import fitting
from fem_fit.backends import solver
from fem_fit.inference.selection import flows, meshing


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


@pytest.mark.filterwarnings("ignore:The mesh limits")
def test_a_rough_flow_gets_a_grid_as_fine_as_the_memory_allows(monkeypatch):
    """All the sizes are scaled down."""
    monkeypatch.setitem(meshing.SIZES, (3, True), replace(meshing.SIZES[3, True], last=1600))
    monkeypatch.setattr(solver, "WITH_POTENTIALS", 1e6)
    monkeypatch.setattr(fitting, "node_memory", lambda comm: 8e9)

    def flow(p):
        return np.sin(9 * p[:, [2, 0, 1]]) + np.cos(8 * p[:, [1, 2, 0]])

    points, fits = np.random.default_rng(0).random((4000, 3)), []
    data = ff.Values(points, flow(points))  # with no noise, it asks for almost no smoothing
    for each in (flows.BYTES, 2e6):
        monkeypatch.setattr(flows, "BYTES", each)
        fits.append(ff.fit(data, energy=ff.DivergenceFree(2)))
    ample, scant = fits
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
