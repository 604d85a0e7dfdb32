"""Masks, fading, draws and probabilities in files, and the errors of totals."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import pyvista
import shapely
import xarray as xr
from helpers import fixed, noisy_wave, probes
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.export import mask

POINTS, VALUES = noisy_wave(400)
KEPT = POINTS.sum(axis=1) < 1.2  # so one corner is empty
POINTS, VALUES = POINTS[KEPT], VALUES[KEPT]


@pytest.fixture(scope="module")
def fit():
    return ff.fit(ff.Values(POINTS, VALUES), **fixed())


def nodes_of(grid):
    return grid["value"].to_dataframe().reset_index()[["x", "y"]].to_numpy()


def test_a_mask_blanks_what_passes_its_limits(fit):
    whole = fit.to_xarray(shape=21, std=True)
    far = cdist(nodes_of(whole), POINTS).min(axis=1).reshape(21, 21) > 0.1
    vague = whole["value_std"].to_numpy() > 0.04
    assert whole["value"].notnull().all() and far.any() and (vague != far).any()
    for given, blank in (
        ("distance=0.1", far),
        ({"std": 0.04}, vague),
        ("std=.04, distance=.1", far | vague),
    ):
        assert_array_equal(
            fit.to_xarray(shape=21, mask=given)["value"], whole["value"].where(~blank)
        )
    automatic = fit.to_xarray(shape=21, mask=True)["value"].isnull()
    assert automatic[-1, -1] and not automatic[:10, :10].any()


def test_distances_on_a_map_take_a_unit_and_many_points_are_thinned(monkeypatch):
    monkeypatch.setattr(mask, "MANY", 10)
    fit = ff.fit(ff.Values(POINTS, VALUES), crs=4326, **fixed(smoothing=1e7) | {"domain": None})
    grid = fit.to_xarray(shape=21, mask="distance=20km")["value"].to_dataframe().reset_index()
    kilometres = 111 * cdist(grid[["lon", "lat"]], POINTS).min(axis=1)
    assert (
        grid["value"][kilometres > 21].isna().all() and grid["value"][kilometres < 19].notna().all()
    )


def test_meshes_and_contours_leave_the_blank_parts_out(fit, folder):
    for name in ("a.vtu", "a.vtp"):
        fit.write(name, shape=30, mask="distance=0.1")
        assert 0.05 < cdist(pyvista.read(name).points[:, :2], POINTS).min(axis=1).max() < 0.11


def test_pictures_fade_the_empty_corner_unless_told_not_to(fit):
    faded, bold = (fit.plot(mask=given).axes[0].images for given in (None, False))
    opacity = faded[-1].get_array()[..., 3]
    pyplot.close("all")
    assert len(bold) == 1 and opacity[-1, -1] > 0.7 and not opacity[:100, :100].any()


def test_the_note_on_fading_is_below_the_map(fit):
    axes = fit.plot().axes[0]
    axes.figure.draw_without_rendering()
    (note,) = (text.get_window_extent() for text in axes.texts if "faded" in text.get_text())
    pyplot.close("all")
    assert 0 <= note.y0 < note.y1 <= axes.xaxis.label.get_window_extent().y0


@pytest.mark.parametrize("sides", [(6, 6), (12, 4), (4, 4, 4)])
def test_a_coarse_lattice_is_remote_only_beyond_its_edge(sides):
    """Its values are unrelated, so their correlation halves well within one of its cells."""
    points = np.argwhere(np.ones(sides)) * [2.0, 1.0, 1.0][: len(sides)]
    data = ff.Values(points, np.random.default_rng(0).normal(size=len(points)), exact=True)
    wide = ff.Box(points.min(axis=0), 2 * points.max(axis=0))
    fit = ff.fit(data, domain=wide, energy=ff.Smoothness(2), space=ff.Meshless())
    blank = fit.to_xarray(shape=25, mask=True)["value"].isnull().to_numpy()
    assert blank.flat[-1] and not blank[(slice(13),) * len(sides)].any()


def test_the_gaps_between_clusters_stay_remote():
    rng = np.random.default_rng(0)
    points = np.argwhere(np.ones((4, 4))).repeat(12, axis=0) + rng.normal(0, 0.03, (192, 2))
    data = ff.Values(points, rng.normal(size=192), exact=True)
    fit = ff.fit(
        data, domain=ff.Box([-1, -1], [4, 4]), energy=ff.Smoothness(2), space=ff.Meshless()
    )
    blank = fit.to_xarray(shape=11, mask=True)["value"].isnull()
    assert blank.sel(x=1.5, y=1.5) and not blank.sel(x=1, y=1)


def test_bad_options_are_refused(fit):
    for options, cause in (
        ({"mask": "far"}, "not understood"),
        ({"mask": 0.5}, "not understood"),
        ({"mask": "std=-1"}, "not understood"),
        ({"mask": "distance=2km"}, "no known unit"),
        ({"noise": True}, "Ask for that too"),
        ({"seed": 1}, "is for `sample`"),
    ):
        with pytest.raises(ff.InputError, match=cause):
            fit.to_xarray(shape=3, **options)


def test_the_command_line_writes_draws_chances_and_errors(fit, folder, run, capsys):
    fit.save("a.fit")
    flags = "--std --noise --exceedance -0.5 --sample 2 --seed 4 --mask distance=0.1"
    run(f"eval a.fit {flags} -o a.nc --shape 9 --loo-residuals loo.csv")
    pd.DataFrame(probes(2, 30), columns=["x", "y"]).to_csv("at.csv", index=False)
    assert not run(f"eval a.fit at.csv {flags} -o b.csv")["warnings"]
    for table in (xr.load_dataset("a.nc").to_dataframe().reset_index(), pd.read_csv("b.csv")):
        assert table["value"].isna().any()
        table = table.dropna()
        at = table[["x", "y"]].to_numpy()
        assert_allclose(table["value_std"], fit.std(at, noise=True), rtol=1e-5)
        chance = stats.norm.sf(-0.5, fit(at), fit.std(at))
        assert_allclose(table["value_above_minus_0p5"], chance, atol=1e-5)
        assert_allclose(table["value_draw_2"], fit.sample(at, 2, seed=4)[1], atol=1e-5)
    assert_allclose(pd.read_csv("loo.csv")["value_residual"], fit.loo_residuals, atol=1e-6)
    assert main(["eval", "a.fit", "--sample", "2"]) == 1 and "Add -o" in capsys.readouterr().err


def test_the_total_over_a_tiny_region_has_the_error_of_its_point(fit, folder, run):
    fit.save("a.fit")
    squares = [shapely.box(x, x, x + 0.001, x + 0.001) for x in (0.3, 0.9)]
    geopandas.GeoSeries(squares, crs=32614).to_file("zones.gpkg")
    info = run("eval a.fit --onto zones.gpkg --std -o out.csv")
    errors = pd.read_csv("out.csv")["value_total_std"]
    assert_allclose(errors, 1e-6 * fit.std([[0.3, 0.3], [0.9, 0.9]]), rtol=0.18)
    assert info["total_onto_std"] == pytest.approx(np.hypot(*errors), rel=0.1)
