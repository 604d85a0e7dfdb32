"""Where the data lie, by what their file declares. PROJ and GDAL say what is right."""

import json
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from geopandas import GeoDataFrame
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct
from numpy.testing import assert_allclose
from pyproj import CRS, Proj, Transformer
from reading import read

import fem_fit as ff
from fem_fit.io.grid_mappings import mapping_of, system_of
from fem_fit.io.outlines import read_lines, read_outline

pytestmark = pytest.mark.usefixtures("folder")
UNIT = np.random.default_rng(0).random((40, 2))
QUICK = {"space": ff.Splines(2), "energy": ff.Smoothness(2), "smoothing": 1e-3}
FLAGS = "--cells 2 --order 2 --smoothing 1e-3"


def fitted(points, names, **more):
    return ff.fit(ff.Values(pd.DataFrame(points, columns=names), 9 + UNIT[:, 0]), **QUICK, **more)


def in_degrees(crs, *point):
    return Transformer.from_crs(crs, 4326, always_xy=True).transform(*point)


@pytest.mark.parametrize(
    ("names", "size", "crs"),
    [
        (["decimalLongitude", "decimalLatitude"], 10, "EPSG:4326"),
        (["lng", "lat"], 10, "EPSG:4326"),
        (["GPS_LON", "GPS_LAT"], 10, "EPSG:4326"),
        (["Longitude (deg)", "Latitude (deg)"], 10, "EPSG:4326"),
        (["site_lon", "site_lat"], 1e5, None),
        (["delta_lon", "delta_lat"], 10, None),
        (["rlon", "rlat"], 10, None),
        (["lon_rad", "lat_rad"], 1, None),
    ],
)
def test_degrees_by_their_names(names, size, crs):
    assert fitted(UNIT * size, names).crs == crs


def test_names_and_numbers_that_leave_a_doubt():
    with pytest.warns(ff.FitWarning, match="were taken as degrees"):
        fitted(UNIT, ["long_pos", "lat_pos"])
    with pytest.raises(ff.InputError, match="longitude first"):
        fitted(UNIT, ["start_lat", "start_lon"])
    with pytest.raises(ff.InputError, match="in radians"):
        fitted(UNIT, ["lon_rad", "lat_rad"], crs=4326)
    with pytest.warns(ff.FitWarning, match="If they are radians"):
        fitted((UNIT - UNIT.min(0)) / np.ptp(UNIT, 0) * [6.2, 3] - [0, 1.5], ["lon", "lat"])


def test_files_are_joined_whatever_they_call_their_degrees():
    Path("a.csv").write_text("decimalLatitude,decimalLongitude,t\n1,2,3\n")
    Path("b.csv").write_text("lng,lat,t\n4,5,6\n")
    assert_allclose(read("a.csv b.csv").points, [[2, 1], [4, 5]])


def test_radians_are_converted():
    rows = np.c_[UNIT, UNIT[:, 0]]
    np.savetxt("a.csv", rows, delimiter=",", header="lon_rad,lat_rad,t")
    np.savetxt("b.csv", rows, delimiter=",", header="lon (rad),lat (rad),t")
    cells = {f"{a}Cell": ("n", rows[:, i], {"units": "rad"}) for i, a in enumerate(["lon", "lat"])}
    xr.Dataset(cells | {"t": ("n", rows[:, 2])}).to_netcdf("a.nc")
    for name in ("a.csv", "b.csv", "a.nc"):
        assert_allclose((points := read(name).points), np.degrees(UNIT))
        assert "rad" not in points.columns[0]


def test_columns_in_another_unit_than_their_system(run):
    rows = np.c_[UNIT + np.array([500, 4000]), UNIT[:, 0]]
    np.savetxt("a.csv", rows, delimiter=",", header="x_km,y_km,t")
    crs = run(f"values a.csv --crs EPSG:32611 {FLAGS} --save a.fit")["crs"]
    assert_allclose(in_degrees(crs, 500, 4000), in_degrees(32611, 5e5, 4e6))
    for text in ("x_km,y_km\n500.3,4000.5", "x (m),y (m)\n500300,4000500"):
        Path("b.csv").write_text(text)
        run("eval a.fit b.csv -o c.csv")
        assert_allclose(pd.read_csv("c.csv")["t"], 0.3, rtol=1e-6)


@pytest.mark.parametrize(
    ("lower", "side", "named", "is_degrees", "warned"),
    [
        (-30, 70, False, True, False),
        (-10, 20, False, True, True),
        (-1, 2, False, False, True),
        (0, 60, False, False, True),
        (-1, 2, True, True, False),
        (1000, 10, False, False, False),
    ],
)
def test_geojson_about_the_origin(lower, side, named, is_degrees, warned):
    layer = GeoDataFrame({"t": UNIT[:, 0]}, geometry=shapely.points(lower + side * UNIT))
    name = {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}}
    Path("a.geojson").write_text(
        json.dumps((name if named else {}) | json.loads(layer.to_json(drop_id=True)))
    )
    columns = read("a.geojson")
    assert (bool(columns.crs), bool(columns.warnings)) == (is_degrees, warned)
    assert not read("a.geojson --crs none").warnings


def test_a_local_system_is_the_datas_and_another_planet_is_refused():
    for crs in ('LOCAL_CS["site",UNIT["metre",1]]', "IAU_2015:49910"):
        GeoDataFrame(geometry=[shapely.box(0, 0, 2, 1)], crs=crs).to_file(f"{crs[0]}.gpkg")
    assert fitted(UNIT, ["x", "y"], crs=32611, domain="L.gpkg").domain.measure == pytest.approx(2)
    with pytest.raises(ff.InputError, match="no way from"):
        fitted(UNIT, ["x", "y"], crs=32611, domain="I.gpkg")
    with pytest.raises(ff.InputError, match="westwards"):
        fitted(UNIT, ["x", "y"], crs="IAU_2015:49901")


def test_the_curl_on_the_moon():
    points = 10 * UNIT + [0, 40]
    flow = np.c_[np.cos(np.radians(points[:, 1])), np.zeros(40)]
    fit = ff.fit(ff.Values(points, flow), crs="IAU_2015:30100", **QUICK)
    assert fit.curl([5, 45]) == pytest.approx(2**0.5 / 1_737_400, rel=0.01)


def cloud(name, keys):
    header, record = laspy.LasHeader(point_format=1, version="1.2"), GeoKeyDirectoryVlr()
    record.geo_keys = [GeoKeyEntryStruct(key, 0, 1, code) for key, code in keys.items()]
    record.geo_keys_header.number_of_keys = len(keys)
    header.vlrs.append(record)
    points = laspy.LasData(header)
    points.x, points.y, points.z = *(100 * UNIT.T), UNIT[:, 0]
    points.write(name)


def test_geotiff_keys_of_a_point_cloud():
    cloud("a.las", {3072: 26910, 3076: 9003, 4096: 5703, 4099: 9003})
    columns, foot = read("a.las"), 1200 / 3937
    assert_allclose(in_degrees(columns.crs, 5e5 / foot, 5e6 / foot), in_degrees(26910, 5e5, 5e6))
    assert columns.attributes["z"] == {"units": "US_survey_foot"}
    cloud("a.las", {1024: 1, 2048: 4269, 3072: 32767})
    assert (read("a.las").crs, "--crs" in read("a.las").warnings[0]) == (None, True)


def test_tiles_with_and_without_a_datum_of_heights():
    cloud("a.las", {3072: 26910})
    cloud("b.las", {3072: 26910, 4096: 5703})
    cloud("c.las", {3072: 26910, 4096: 5714})
    cloud("d.las", {3072: 26911})
    assert "a.las names no datum of heights" in read("a.las b.las").warnings[0]
    with pytest.raises(ff.InputError, match="heights agree, give --crs"):
        read("a.las b.las c.las")
    assert len(read("b.las c.las --crs EPSG:26910").points) == 80
    with pytest.raises(ff.InputError, match="into one system"):
        read("a.las d.las --crs EPSG:26910")


@pytest.mark.parametrize(
    ("kind", "given", "right"),
    [
        ("albers_conical_equal_area", {"standard_parallel": 30.0}, "aea +lat_1=30 +lat_2=30"),
        ("lambert_conformal_conic", {"standard_parallel": 30.0}, "lcc +lat_1=30 +lat_2=30"),
        ("lambert_conformal_conic", {"standard_parallel": "30, 60"}, "lcc +lat_1=30 +lat_2=60"),
        ("transverse_mercator", {"scale_factor_at_projection_origin": 0.9}, "tmerc +k=0.9"),
        ("stereographic", {"semi_major_axis": 6e6, "inverse_flattening": 0}, "stere +R=6e6"),
        ("stereographic", {"earth_radius": 6371.229}, "stere +R=6371229"),
    ],
)
def test_grid_mappings_that_pyproj_alone_misreads(kind, given, right):
    origin = {"longitude_of_projection_origin": 20.0, "latitude_of_projection_origin": 40.0}
    system = system_of({"grid_mapping_name": kind, **origin, **given})
    expected = Proj(f"+proj={right} +lon_0=20 +lat_0=40 +ellps=WGS84")(25, 45)
    assert_allclose(Proj(system)(25, 45), expected)


@pytest.mark.parametrize(
    ("code", "origin"), [(3413, 90), (3031, -90), (3448, 18), (2263, 40.1667), (27572, None)]
)
def test_written_parameters_are_whole_or_absent(code, origin):
    found = mapping_of(f"EPSG:{code}", 2e5 + 1e4 * UNIT)
    assert CRS(found.pop("crs_wkt")).to_epsg() == code
    assert found.get("latitude_of_projection_origin") == pytest.approx(origin, abs=1e-3)
    assert bool(found) == (origin is not None)


@pytest.mark.parametrize(("west", "pole"), [(-140, -90), (30, 90)])
def test_a_grid_round_a_pole_has_the_pole_and_every_longitude(west, pole):
    points = np.c_[west + 280 * UNIT[:, 0], pole * (0.8 + 0.1 * UNIT[:, 1])]
    grid = fitted(points, ["lon", "lat"]).to_xarray(shape=9)
    assert (np.ptp(grid["lon"].values), pole in grid["lat"]) == (360, True)
    assert np.isfinite(grid["value"].sel(lat=pole)).all()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.bln", '2,1 "North, upper"\r\n0,0\r\n1,1\r\n3 0\r\n2 0 9\r\n3 1 9\r\n4 0 9\r\n'),
        ("a.gmt", "> -Lone\n0 0 5\n1 1 5\n> -Ltwo\n2 0 5\n3 1 5\n4 0 5\n"),
        ("a.txt", "0 0\n1 1\n\n2 0\n3 1\n4 0\n"),
        ("a.txt", "0 0\n1 1\n999 999\n2 0\n3 1\n4 0\n999 999\n"),
        ("a.csv", "x,y,which\n0,0,A\n\n1,1,a\n2,0,B\n3,1,B\n4,0,B\n"),
        ("a.csv", "fault_id,y,x,z\n7,0,0,1\n7,1,1,2\n3,0,2,3\n3,1,3,4\n3,0,4,5\n"),
    ],
)
def test_lines_in_text(name, text):
    Path(name).write_text(text)
    found = [shapely.get_coordinates(line).tolist() for line in read_lines(Path(name), "faults")]
    assert found == [[[0, 0], [1, 1]], [[2, 0], [3, 1], [4, 0]]]


def test_a_vertex_alone_is_not_dropped_in_silence():
    Path("a.txt").write_text(">\n0 0\n1 1\n>\n5 6\n")
    with pytest.warns(ff.FitWarning, match=r"\[5.0, 6.0\] in a.txt is alone"):
        assert len(read_lines(Path("a.txt"), "faults")) == 1


def test_a_blanking_file_as_faults_and_as_an_outline():
    Path("a.bln").write_text("2,1\n0.5,-1\n0.5,2\n")
    settings = QUICK | {"space": ff.Lagrange(2, size=0.5)}
    fit = ff.fit(ff.Values(UNIT, 1.0 * (UNIT[:, 0] > 0.5)), faults="a.bln", **settings)
    assert_allclose(fit([[0.49, 0.5], [0.51, 0.5]]), [0, 1], atol=1e-4)
    Path("a.bln").write_text("4,0\n0,0\n2,0\n0,3\n0,0\n")
    assert read_outline(Path("a.bln")).area == 3
    for text, message in (("3,1\n0,0\n1,1\n", "Cannot read"), ("1,1\n0,0\n0.5,1\n", "line 3")):
        Path("a.bln").write_text(text)
        with pytest.raises(ff.InputError, match=message):
            read_lines(Path("a.bln"), "faults")
