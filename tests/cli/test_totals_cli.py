"""`fem-fit totals`, on census files as they come."""

import json

import geopandas
import numpy as np
import pytest
import shapely
from census import THREE
from numpy.testing import assert_allclose

from fem_fit.cli import main

KEYS = ["01001", "01003", "10001"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shapes = shapely.transform(THREE, lambda p: 1000 * p + [5e5, 4e6])
    columns = {
        "fips": KEYS,
        "name": ["Ash", "Birch", "Cedar"],
        "pop": [4, 8, 2],
        "debt": [1, -1, 1],
    }
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=32618).to_file("in.gpkg")

    def run(*flags, file="in.gpkg"):
        status = main(["totals", str(file), "--json", *map(str, flags)])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else err

    return run


@pytest.mark.parametrize("name", ["out.gpkg", "out.shp", "out.geojson"])
@pytest.mark.usefixtures("coarse_grids")
def test_counts_move_onto_regions_in_another_crs(run, name):
    halves = [shapely.box(5e5 + x, 4e6, 5e5 + x + 500, 4e6 + 1000) for x in (0, 500)]
    geopandas.GeoDataFrame({"side": ["west", "east"]}, geometry=halves, crs=32618).to_crs(
        4326
    ).to_file("halves.gpkg")
    info = run("--values", "POP", "--size", 100, "--onto", "halves.gpkg", "-o", name, "-o", "d.nc")
    result = geopandas.read_file(name)
    assert (info["total"], info["bounds"]) == (14, [0, None])
    assert result["side"].tolist() == ["west", "east"] and result.crs.to_epsg() == 4326
    assert_allclose(result["pop"], [8, 6], rtol=1e-4)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("fips,n\n10001,2\n1003,8\n1001,4\n99,5\n", []),
        ("state;county;n\n1;1;4\n1;3;8\n10;1;2\n10;0;5\n", ["--table-key", "state,county"]),
    ],
)
def test_keys_that_lost_their_zeros_are_joined(run, tmp_path, text, flags):
    (tmp_path / "n.csv").write_text(text)
    info = run(
        "--table",
        "n.csv",
        "--key",
        "fips",
        "--values",
        "n",
        "--size",
        125,
        *flags,
        "--onto",
        "in.gpkg",
        "-o",
        "o.gpkg",
    )
    assert_allclose(geopandas.read_file("o.gpkg")["n"], [4, 8, 2])
    assert "1 rows" in info["warnings"][0] and "total of 5" in info["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--values", "debt"], "region 2 (Birch)"),
        (["--values", "pop", "-o", "x.gpkg"], "--onto"),
        (["--values", "pop", "--onto", "in.gpkg", "-o", "in.gpkg"], "input file"),
        (["--values", "n", "--table", "n.csv"], "needs --key"),
        (["--values", "n", "--table", "n.csv", "--key", "fips"], "line 3 repeats the key"),
        (["--values", "n", "--table", "n.csv", "--key", "name", "--table-key", "fips"], "No key"),
    ],
)
def test_refusals(run, tmp_path, flags, message):
    (tmp_path / "n.csv").write_text("fips,n\n1001,2\n01001,3\n")
    assert message in run(*flags)


def test_a_shapefile_that_is_cut_short_is_refused(run, tmp_path):
    geopandas.read_file("in.gpkg").to_file("in.shp")
    (tmp_path / "in.shp").write_bytes((tmp_path / "in.shp").read_bytes()[:-100])
    assert "cut short" in run("--values", "pop", file="in.shp")


@pytest.mark.parametrize(
    ("name", "column", "total"),
    [("nc-births/sids2.shp", "SID74", 667), ("ny8-tracts/NY8_utm18.gpkg", "POP8", 1_057_673)],
)
def test_real_files_keep_every_total(run, data_folder, name, column, total):
    info = run("--values", column, "--residuals", "r.csv", file=data_folder / name)
    rows = np.loadtxt("r.csv", delimiter=",", skiprows=1)
    assert info["total"] == total
    assert np.all(np.abs(rows[:, -1]) <= 1e-8 * rows[:, -2] + 1e-10)
