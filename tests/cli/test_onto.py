"""--onto leaves a layer's own columns as they were, or says what its format made of them."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from numpy.testing import assert_allclose
from pyproj import CRS

import fem_fit as ff
from fem_fit.cli import main, totals

WEST, SOUTH = np.array([[1, 0, 1, 0], [1, 1, 0, 0]]) * 1000 + [[500_000], [4_000_000]]
SQUARES = shapely.box(WEST, SOUTH, WEST + 1000, SOUTH + 1000)
PROPERTIES = {
    "key": [617700169958293503, None, -617700169958031359, 7],
    "open": [True, None, False, True],
    "when": ["2020-01-01T12:00:00+02:00", "2020-06-01T00:00:00.250-05:30", None,
        "2021-01-01T08:00:00Z"],
    "day": ["2020-01-31", None, "1999-12-01", "2001-02-03"],
    "tags": [["a", "b"], [], None, ["é"]],
    "more": [{"a": [1, 2]}, None, {"b": "c"}, {}],
    "code": ["007", "", None, "x"],
    "geom": [0.1, 1e-20, None, 1 / 3],
    "fid": [5, 5, 6, 6],
}  # fmt: skip


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A density of 1 to the square kilometre."""
    data = ff.Totals(SQUARES, pd.Series(np.ones(4), name="population_2020"))
    path = tmp_path_factory.mktemp("onto") / "a.fit"
    ff.fit(data, crs=32618, space=ff.Splines(2)).save(path)
    return path


@pytest.fixture
def onto(saved, run, folder):
    return lambda source, target: run(f"eval {saved} --onto {source} -o {target}")["warnings"]


def layer(shapes=SQUARES, **columns):
    return gpd.GeoDataFrame(columns or {"n": range(len(shapes))}, geometry=shapes, crs=32618)


def awkward(**more):
    tree = json.loads(layer().to_crs(4326).to_json())
    for i, feature in enumerate(tree["features"]):
        feature["id"] = 10 * (i + 1)
        feature["properties"] = {name: cells[i] for name, cells in (PROPERTIES | more).items()}
    Path("in.geojson").write_text(json.dumps(tree))


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return [*map(list, zip(*database.execute(sql), strict=True))]


def test_geojson_keeps_everything(onto):
    awkward()
    assert onto("in.geojson", "out.geojson") == []
    found = [f["properties"] for f in json.loads(Path("out.geojson").read_text())["features"]]
    for name, cells in (PROPERTIES | {"id": [10, 20, 30, 40]}).items():
        assert [row[name] for row in found] == cells
    assert_allclose([row["population_2020"] for row in found], 1, rtol=1e-3)


def test_a_column_of_numbers_and_words_is_named(onto):
    awkward(mixed=[1, "NA", 3, 4])
    (warning,) = onto("in.geojson", "out.geojson")
    assert "column mixed mixes" in warning


def test_a_geopackage_keeps_all_but_lists_and_says_so(onto):
    awkward()
    (warning,) = onto("in.geojson", "first.gpkg")
    assert "column tags" in warning
    assert onto("first.gpkg", "out.gpkg") == []
    for name in ("key", "open", "day", "code", "geom", "fid"):
        assert query("out.gpkg", f'select "{name}" from out') == [PROPERTIES[name]]
    ids, times = query("out.gpkg", 'select id, "when" from out')
    assert ids == [10, 20, 30, 40]
    assert [t and t.replace(".000", "") for t in times] == PROPERTIES["when"]


def test_csv_keeps_whole_numbers_zones_and_lists(onto):
    awkward()
    onto("in.geojson", "out.csv")
    row = pd.read_csv("out.csv", dtype=str).iloc[0]
    assert (row["key"], row["when"]) == ("617700169958293503", PROPERTIES["when"][0])
    assert json.loads(row["tags"]) == ["a", "b"]


def test_flatgeobuf_keeps_the_order_and_rows_with_no_shape(onto):
    layer([*SQUARES, None]).to_file("in.gpkg")
    assert onto("in.gpkg", "out.fgb") == []
    found = gpd.read_file("out.fgb")
    assert found["n"].tolist() == [0, 1, 2, 3, 4]
    assert_allclose(found["population_2020"], [1, 1, 1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("name", ["out.shp", "OUT.SHP"])
def test_a_shapefile_names_what_it_cut_and_leaves_no_old_index(name, onto):
    layer(population_2010=[1, 2, 3, 4], text=["x" * 300, *"abc"]).to_file("in.gpkg")
    layer().to_crs(4326).to_file(f"{name[:3]}.shp", SPATIAL_INDEX="YES")
    Path(f"{name[:3]}.shp").rename(name)
    renamed, cut = onto("in.gpkg", name)
    first, _, last = pyogrio.read_info(name)["fields"]
    assert f"population_2010 is {first}, population_2020 is {last}" in renamed
    assert "column text" in cut
    window = (500_100, 4_000_100, 500_200, 4_000_200)
    assert gpd.read_file(name, bbox=window)[first].tolist() == [4]
    assert len(list(Path().iterdir())) == 6


@pytest.mark.parametrize("suffix", [".gpkg", ".geojson", ".shp", ".fgb"])
def test_a_system_with_no_code_is_kept_or_converted(suffix, onto):
    own = CRS("+proj=laea +lon_0=-75 +lat_0=36 +datum=WGS84")
    layer().to_crs(own).to_file("in.gpkg")
    warnings = onto("in.gpkg", f"out{suffix}")
    assert any("converted" in warning for warning in warnings) == (suffix == ".geojson")
    assert_allclose(gpd.read_file(f"out{suffix}").to_crs(32618).bounds, layer().bounds, atol=1e-3)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (shapely.GeometryCollection([SQUARES[3], shapely.Point(5e5, 4e6)]), "Cannot write out.shp"),
        (shapely.Point(5e5, 4e6), "must be polygons"),
    ],
)
def test_what_cannot_be_done_is_found_before_the_fit(last, words, folder, monkeypatch, capsys):
    layer().to_file("old.gpkg")
    layer([*SQUARES[:3], last]).to_file("new.gpkg")
    monkeypatch.setattr(totals, "fit", None)
    assert main(["totals", "old.gpkg", "--values", "n", "--onto", "new.gpkg", "-o", "out.shp"]) == 1
    error = capsys.readouterr().err
    assert words in error and error.count("\n") == 1
    assert sorted(path.name for path in folder.iterdir()) == ["new.gpkg", "old.gpkg"]
