"""Positions that are not two plain numbers in each row: angles, stations and lines."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from reading import read

from fem_fit import InputError

pytestmark = pytest.mark.usefixtures("folder")
PARTS = [((3, 30, 15), (40, 5, 30)), ((0, 45, 0), (41, 0, 45)), ((112, 1, 30), (9, 59, 15))]
PLACES = np.array(PARTS) @ [1, 1 / 60, 1 / 3600] * [-1, 1]
ODV = """//<Version>ODV Spreadsheet V4.6</Version>
//
Cruise|Station|Type|Longitude [degrees_east]|Latitude [degrees_north]|Bot. Depth [m]|\
Depth [m]:PRIMARYVAR:DOUBLE|QV:ODV|Temperature [degC]|QV:ODV
C1|1|B|5.5|41|2000|0|0|20|0
||||||50|0|15|8
//<History>edited</History>
||||||100|0
C1|2|B|6.5|42||0|0|21|0
||||||50|0|16|0
"""


def spelt(form):
    def angle(parts, letter):
        d, m, s = parts
        numbers = {"d": d, "m": m, "s": s, "M": m + s / 60, "D": d + m / 60 + s / 3600}
        return form.format(h=letter, sign="-" * (letter == "W"), **numbers)

    return [f"{angle(lon, 'W')}@{angle(lat, 'N')}@{i}.5" for i, (lon, lat) in enumerate(PARTS)]


def save(header, rows, delimiter=","):
    Path("a.csv").write_text("\n".join([header, *rows]).replace("@", delimiter))


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "form",
    [
        "{d}°{m:02d}'{s:04.1f}\"{h}",
        '"{d}° {m}\' {s}"" {h}"',
        "{d}º{m}\u2032{s}\u2033 {h}",
        "{h}{d} {M:.3f}",
        "{d} {m} {s} {h}",
        "{d}:{m:02d}:{s:02d}{h}",
        "{sign}{d}:{m:02d}:{s:02d}",
        "{sign}{d}°{M:.2f}'",
        "{d}d{m}m{s}s{h}",
        "{d}-{m:02d}-{s:02d}{h}",
        "{D:.9f}{h}",
        "{sign}{D:.9f}°",
    ],
)
def test_degrees_minutes_and_seconds(form, delimiter):
    save("Longitude@Latitude@v", spelt(form), delimiter)
    columns = read("a.csv")
    assert_allclose(columns.points, PLACES, atol=1e-8)
    assert_array_equal(columns.values["v"], [0.5, 1.5, 2.5])
    assert read("a.csv --where 'longitude > -1'").lines.tolist() == [3]


def test_hemispheres_tell_unnamed_columns_apart():
    rows = ["@".join(np.array(row.split("@"))[[1, 0, 2]]) for row in spelt("{d}°{m}'{s}\"{h}")]
    for header in ("", "a@b@v"):
        save(header, rows)
        columns = read("a.csv")
        assert_allclose(columns.points, PLACES)
        assert columns.crs == "EPSG:4326"
    with pytest.raises(InputError, match="--coords 'b,a'"):
        read("a.csv --coords a,b")


@pytest.mark.parametrize("cell", ["3°75'W", "3°30'N", "3.5°30'W", "0033015W", "3°30'O"])
def test_what_is_no_longitude_is_refused(cell):
    save("lon@lat@v", ["1@2@3", f"{cell}@40@5", "2@3@4"])
    with pytest.raises(InputError, match="line 3"):
        read("a.csv")


def test_watts_are_not_west():
    save("x@y@power", ["1@2@3", "4@5@12.5 W", "2@3@4"])
    with pytest.raises(InputError, match=r"line 3.*decimal degrees"):
        read("a.csv")


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("lon_deg@lon_min@lon_sec@lat_deg@lat_min@lat_sec@v", "{sign}{d}@{m}@{s}"),
        ("LonD@LonM@EW@LatD@LatM@NS@v", "{d}@{M}@{h}"),
        ("lon_d@lon_m@lat_d@lat_m@v", "{sign}{d}@{M}"),
        ("lon@side@lat@half@v", "{D}@{h}"),
        ("Longitude (°W)@Latitude (°N)@v", "{D}"),
    ],
)
def test_parts_of_an_angle_in_other_columns_or_in_the_header(header, form):
    save(header, spelt(form))
    columns = read("a.csv")
    assert_allclose(columns.points, PLACES)
    assert (list(columns.values), bool(columns.warnings)) == (["v"], True)
    assert next(iter(columns.points)).lower() in ("lon", "lond", "longitude")


@pytest.mark.parametrize("delimiter", "\t;")
def test_every_row_of_a_station_has_its_position(delimiter):
    Path("odv.txt").write_text(ODV.replace("|", delimiter))
    columns = read("odv.txt --values temperature --coords longitude,latitude,depth")
    assert columns.points.to_numpy().tolist() == [
        *([5.5, 41, depth] for depth in (0, 50, 100)),
        *([6.5, 42, depth] for depth in (0, 50)),
    ]
    assert_array_equal(columns.values.to_numpy()[:, 0], [20, 15, np.nan, 21, 16])
    assert columns.lines.tolist() == [4, 5, 7, 8, 9]
    (advice,) = columns.warnings
    good = read(f"odv.txt --values temperature --where depth==50 {advice.partition('add ')[2]}")
    assert (good.values.to_numpy().tolist(), good.warnings) == ([[16]], ())
    assert "All 3 values of Depth" in read("odv.txt --values temperature").warnings[1]
    bottom = read("odv.txt --values 'Bot. Depth'").values.to_numpy()[:, 0]
    assert_array_equal(bottom, [2000] * 3 + [np.nan] * 2)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet"])
def test_lines_give_their_vertices(name):
    ring, pair = [(0, 0), (4, 0), (0, 3), (0, 0)], [[(5, 5), (6, 6)], [(7, 7), (8, 9)]]
    shapes = [shapely.LineString(ring), shapely.MultiLineString(pair)]
    layer = gpd.GeoDataFrame({"elev": [10, 20]}, geometry=shapes, crs=32611)
    (layer.to_parquet if "parquet" in name else layer.to_file)(name)
    columns = read(f"{name} --groups feature")
    assert_array_equal(columns.points, [*ring[:3], *pair[0], *pair[1]])
    assert_array_equal(columns.values["elev"], [10] * 3 + [20] * 4)
    assert columns.groups.tolist() == [*"1112222"]


def test_heights_of_lines_and_their_own_attributes():
    shapes = shapely.linestrings([[(0, 0, 5), (1, 0, 6)], [(2, 2, 7), (3, 3, 8)]])
    gpd.GeoDataFrame(geometry=shapes, crs=32611).to_file("a.gpkg")
    assert_array_equal(read("a.gpkg").values["z"], [5, 6, 7, 8])
    middles = {"mx": [0.5, 2.5], "my": [0, 2.5], "v": [1, 2]}
    gpd.GeoDataFrame(middles, geometry=shapes, crs=32611).to_file("b.gpkg")
    assert_array_equal(read("b.gpkg --coords mx,my --values v").values["v"], [1, 2])
    gpd.GeoDataFrame(middles, geometry=shapely.buffer(shapes, 1), crs=32611).to_file("c.gpkg")
    with pytest.raises(InputError, match="fem-fit totals") as caught:
        read("c.gpkg")
    assert "--coords" not in str(caught.value)


def test_long_keys_beside_a_null_and_old_encodings():
    keys = pd.array([617700169958293503, None, 617700169958293504], "Int64")
    points = shapely.points(np.eye(3)[:, :2])
    table = {"key": keys, "v": [1, 2, 3], "name": ["Zürich", "b", "c"]}
    layer = gpd.GeoDataFrame(table, geometry=points, crs=32611)
    layer.to_file("a.gpkg")
    assert read("a.gpkg --values v --groups key").groups[2] == "617700169958293504"
    layer.to_file("a.shp", encoding="cp1252")
    Path("a.cpg").unlink()
    assert read("a.shp --values v --groups name").groups[0] == "Zürich"


@pytest.mark.parametrize("part", ["a.shp", "a.shx", "a.dbf", "a.fgb", "a.gpkg"])
def test_a_cut_layer_is_refused(part, rng):
    name = part if part in ("a.fgb", "a.gpkg") else "a.shp"
    points = shapely.points(rng.random((50, 2)))
    gpd.GeoDataFrame({"v": rng.random(50)}, geometry=points, crs=32611).to_file(name)
    whole = Path(part).read_bytes()
    for lost in (len(whole) // 4, 80, 8):
        Path(part).write_bytes(whole[:-lost])
        with pytest.raises(InputError, match="Cannot read"):
            read(name)
