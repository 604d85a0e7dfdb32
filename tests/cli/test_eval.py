"""`--save` and `fem-fit eval`."""

import shutil
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from helpers import noisy_wave, wave_gradient
from kinds_of_fit import STRIPS
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.io.gis import read_features

QUICK = "--cells 5 --order 2 --smoothing 0.001"
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    points, values = noisy_wave()
    table = pd.DataFrame(np.c_[points, values, wave_gradient(points)], columns=[*"xyhuv"])
    table.to_csv("in.csv", index=False)
    assert "h.fit" in run(f"values in.csv --values h {QUICK} --save h.fit")["files"]


@pytest.mark.filterwarnings("ignore::fem_fit.errors.FitWarning")
def test_points_keep_their_columns_and_are_counted(run):
    Path("sites.csv").write_text(
        "code;Y;X;H;ok\n007;0,5;0,25;a, b;1\n8;9;9;;1\n9;;0,5;;1\n1;0;0;;0"
    )
    info = run("eval h.fit sites.csv --std --gradient --where ok>0 -o out.csv")
    found, fit, at = pd.read_csv("out.csv", dtype={"code": str}), ff.load("h.fit"), [0.25, 0.5]
    assert list(found) == ["code", "Y", "X", "H", "ok", "h_fit", "h_std", "dh_dx", "dh_dy"]
    assert found.iloc[0, :4].tolist() == ["007", 0.5, 0.25, "a, b"]
    assert_allclose(found.iloc[0, 5:].astype(float), [fit(at), fit.std(at), *fit.gradient(at)])
    assert found.iloc[1:, 5:].isna().all(axis=None)
    counts = [info["evaluated"][key] for key in ("points", "outside", "missing", "filtered")]
    assert counts == [3, 1, 1, 1] and "1 of 3 points are outside" in info["warnings"][0]


def test_vectors_at_points_without_a_header(run):
    run(f"values in.csv --values u,v --curl-free {QUICK} --save flow.fit")
    np.save("at.npy", at := noisy_wave(5)[0])
    run("eval flow.fit at.npy --gradient -o out.csv")
    found, fit = pd.read_csv("out.csv"), ff.load("flow.fit")
    assert_allclose(found[["u", "v"]], fit(at))
    assert_allclose(found[["dv_dx", "dv_dy"]], fit.gradient(at)[:, 1])


@pytest.mark.parametrize("command", ["values in.csv --values h", "gradients in.csv --values u,v"])
def test_grids_are_those_of_the_fitting_command(command, run):
    grid = "--std --spacing 0.25 --region 0,1,0,0.5"
    first = run(f"{command} {QUICK} {grid} -o first.nc --save a.fit --residuals first.csv")
    second = run(f"eval a.fit {grid} -o second.nc --residuals second.csv")
    xr.testing.assert_allclose(xr.load_dataset("first.nc"), xr.load_dataset("second.nc"))
    assert_allclose(pd.read_csv("second.csv").iloc[:, 1:], pd.read_csv("first.csv").iloc[:, 1:])
    assert second["edf"] == first["edf"]


def test_outliers_of_several_observations(run):
    shutil.copy(SAVED / "distributed.fit", "a.fit")
    run("eval a.fit --outliers out.csv")
    assert list(pd.read_csv("out.csv")["row"] - 1) == [
        *np.flatnonzero(ff.load("a.fit").outliers[0])
    ]


def test_points_are_brought_into_the_fits_crs(run):
    table = pd.read_csv("in.csv")
    table[["x", "y"]] = [5e5, 5e6] + 1e3 * table[["x", "y"]]
    table.to_csv("utm.csv", index=False)
    run(f"values utm.csv --values h --crs EPSG:32631 {QUICK} --smoothing 1e3 --save a.fit")
    lon, lat = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(table.x, table.y)
    pd.DataFrame({"Latitude": lat, "Longitude": lon}).to_csv("degrees.csv", index=False)
    run("eval a.fit degrees.csv -o out.csv")
    assert_allclose(pd.read_csv("out.csv")["h"], ff.load("a.fit")(table[["x", "y"]]), atol=1e-6)


def test_totals_move_onto_regions_as_in_the_totals_command(run):
    halves = np.array([shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)])
    for name, shapes, counts in (("old", STRIPS, [1.0, 4, 2]), ("new", halves, [0, 0])):
        layer = geopandas.GeoDataFrame({"people": counts}, geometry=shapes, crs=32631)
        layer.to_file(f"{name}.gpkg")
    run("totals old.gpkg --values people --cells 6 --save a.fit --onto new.gpkg -o first.csv")
    info = run("eval a.fit --onto new.gpkg -o second.gpkg -o density.nc --shape 5")
    second = read_features(Path("second.gpkg")).table
    assert_allclose(second["people_fit"], pd.read_csv("first.csv")["people_fit"])
    assert info["total_onto"] == pytest.approx(7)
    assert float(xr.load_dataset("density.nc")["people"].sum()) == pytest.approx(7)
    run("eval h.fit --onto new.gpkg -o third.csv")
    assert_allclose(pd.read_csv("third.csv")["h_total"], ff.load("h.fit").integrate(halves))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("values in.csv --values absent --save no/a.fit", "no folder"),
        ("gradients in.csv --values absent --save a.nc", "end its name in .fit"),
        ("totals h.fit --values absent --save h.fit", "an input file"),
        ("eval in.csv", "not a saved fit"),
        ("eval h.fit in.csv", "Add -o"),
        ("eval h.fit in.csv -o in.csv", "an input file"),
        ("eval h.fit in.csv -o out.nc", "end its name in one of .csv"),
        ("eval h.fit in.csv -o out.csv --shape 9", "--shape does not apply"),
        ("eval h.fit in.csv -o out.csv --coords y,x", "in the fit's order"),
        ("eval h.fit in.csv -o out.csv --coords x,y,h", "Name 2 different"),
        ("eval h.fit in.csv -o out.csv --crs EPSG:4326", "no crs"),
        ("eval h.fit -o out.csv --gradient", "for a table of points"),
        ("eval h.fit -o out.gpkg", "--onto"),
        ("eval h.fit --outliers out.csv", "--robust"),
        ("eval edge.fit -o out.nc --std", "boundary conditions"),
    ],
)
def test_bad_requests_get_one_line(line, words, capsys):
    shutil.copy(SAVED / "function_on_the_edge.fit", "edge.fit")
    assert main(line.split()) == 1
    error = capsys.readouterr().err
    assert words in error and error.count("\n") == 1
    assert not list(Path().glob("out.*"))
