"""Vectors against true north or a grid. Geodesics say where each axis points."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from geopandas import GeoDataFrame
from numpy.testing import assert_allclose
from pyproj import CRS, Geod, Transformer

import fem_fit as ff
from fem_fit.export.bearings import rotations

pytestmark = pytest.mark.usefixtures("folder")
QUICK = "--cells 2 --order 2 --smoothing 1e-3"
POLAR = 4e5 * np.random.default_rng(0).random((40, 2)) + [-2.3e6, 3e5]
ROTATED = CRS.from_cf(
    {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 30.0,
        "grid_north_pole_longitude": -170.0,
    }
)


def azimuths(crs, points, step):
    degrees = Transformer.from_crs(crs, 4326, always_xy=True).transform
    return Geod(ellps="WGS84").inv(*degrees(*points.T), *degrees(*(points + step).T))[0] % 360


def east_and_north(bearings):
    return np.c_[np.sin(np.radians(bearings)), np.cos(np.radians(bearings))]


@pytest.fixture
def flow():
    """Of 10 along the x axis of a polar map."""
    table = pd.DataFrame(POLAR, columns=["x", "y"]).assign(s=10, b=azimuths(3413, POLAR, [1, 0]))
    table[["ue", "vn"]] = table[["u_east", "v_north"]] = 10 * east_and_north(table["b"])
    table.to_csv("a.csv", index=False)
    return table


@pytest.mark.parametrize(
    ("crs", "point"),
    [
        ("EPSG:3031", (10, -20)),
        ("EPSG:2263", (1e6, 2e5)),
        ("EPSG:27572", (9e5, 2.4e6)),
        ("EPSG:2065", (1.05e6, 7e5)),
        ("EPSG:32633+5773", (2e5, 7e6)),
    ],
)
def test_the_axes_point_where_geodesics_say(crs, point):
    points = np.array([point], float)
    expected = [east_and_north(azimuths(crs, points, step))[0] for step in np.eye(2)]
    assert_allclose(rotations(points, crs, "north")[0], expected, atol=1e-3)


def test_bearings_are_turned_in_and_out(flow, run):
    line = f"values a.csv --speed s --bearing b --convention towards --crs EPSG:3413 {QUICK}"
    run(f"{line} --save a.fit --residuals r.csv --std --shape 4 -o a.nc")
    assert_allclose(ff.load("a.fit")(POLAR), [[10, 0]] * 40, atol=1e-4)
    run("eval a.fit a.csv --gradient -o e.csv")
    for table in map(pd.read_csv, ("r.csv", "e.csv")):
        assert_allclose(table[["s_east", "s_north"]], flow[["ue", "vn"]], atol=1e-4)
    grid = xr.load_dataset("a.nc").to_dataframe().reset_index()
    expected = 10 * east_and_north(azimuths(3413, grid[["x", "y"]].to_numpy(), [1, 0]))
    assert_allclose(grid[["s_east", "s_north"]], expected, atol=1e-4)
    assert_allclose(grid[["s_x", "s_y", "curl"]], [[10, 0, 0]] * 16, atol=1e-4)
    assert_allclose(grid["s_east_std"], grid["s_north_std"], rtol=1e-5)
    run(f"{line} --north grid --save a.fit")
    assert_allclose(ff.load("a.fit")(POLAR), flow[["ue", "vn"]], atol=0.05)


def test_an_angle_alone_comes_out_as_it_went_in(flow, run):
    GeoDataFrame(geometry=[shapely.box(-2.3e6, 3e5, -1.9e6, 7e5)], crs=3413).to_file("a.gpkg")
    settings = "--domain a.gpkg --size 2e5 --order 2 --smoothing 1e-3"
    run(f"values a.csv --bearing b {settings} --save a.fit --residuals r.csv")
    assert_allclose(ff.load("a.fit")(POLAR), [[1, 0]] * 40, atol=1e-4)
    flow[["x", "y"]].to_csv("sites.csv", index=False)
    run("eval a.fit sites.csv -o e.csv")
    assert_allclose(
        [pd.read_csv(name)["b"] for name in ("e.csv", "r.csv")], [flow["b"]] * 2, atol=0.01
    )


def test_one_component_along_true_bearings(flow, run):
    looks = np.linspace(0, 350, 40)
    flow.assign(look=looks, r=10 * np.cos(np.radians(looks - flow["b"]))).to_csv("a.csv")
    flags = f"--bearing look --convention towards --crs EPSG:3413 {QUICK}"
    run(f"values a.csv --values r {flags} --save a.fit")
    assert_allclose(ff.load("a.fit")(POLAR), [[10, 0]] * 40, atol=1e-3)


def test_components_are_turned_if_they_are_said_to_be_true(flow, run):
    line = f"values a.csv --crs EPSG:3413 {QUICK} --save a.fit --values"
    assert "--north true" in run(f"{line} u_east,v_north")["warnings"][0]
    run(f"{line} ue,vn --north true")
    assert_allclose(ff.load("a.fit")(POLAR), [[10, 0]] * 40, atol=1e-4)
    data = flow.to_xarray()[["ue", "vn"]]
    data["ue"].attrs["standard_name"] = "eastward_wind"
    data["vn"].attrs["standard_name"] = "northward_wind"
    data.assign(x=("index", POLAR[:, 0]), y=("index", POLAR[:, 1])).to_netcdf("a.nc")
    for flag, first in (("", 10), ("--north grid", flow["ue"][0])):
        assert not run(f"{line} ue,vn {flag}".replace("a.csv", "a.nc"))["warnings"]
        assert ff.load("a.fit")(POLAR[0])[0] == pytest.approx(first, abs=0.05)
    with pytest.warns(ff.FitWarning, match="eastward by its standard name"):
        ff.fit(ff.Values(POLAR, data), crs=3413, space=ff.Splines(2), smoothing=1)


def test_winds_along_a_rotated_grid_at_true_longitudes(run):
    axes = {"rlon": np.linspace(10, 14, 7), "rlat": np.linspace(-2, 2, 7)}
    nodes, dims = np.meshgrid(*axes.values()), ("rlat", "rlon")
    lon, lat = Transformer.from_crs(ROTATED, 4326, always_xy=True).transform(*nodes)
    data = xr.Dataset(
        {"lon": (dims, lon), "lat": (dims, lat), "pole": ((), 0, ROTATED.to_cf())}, axes
    )
    for name, axis, speed in (("u", "x", 10), ("v", "y", 0)):
        about = {"standard_name": f"{axis}_wind", "grid_mapping": "pole"}
        data[name] = dims, speed + 0 * lon, about
    data.to_netcdf("a.nc")
    run(f"values a.nc --values u,v {QUICK} --save a.fit --shape 3 -o out.nc")
    true = 10 * east_and_north(azimuths(ROTATED, np.array([[12.0, 0]]), [1e-4, 0]))
    assert_allclose(ff.load("a.fit")([lon[3, 3], lat[3, 3]]), true[0], atol=0.05)
    middle = xr.load_dataset("out.nc").isel(lon=1, lat=1)
    assert_allclose([middle["u"], middle["v"]], [10, 0], atol=0.05)
    assert (middle["u"].standard_name, "along" in middle["u"].attrs) == ("x_wind", False)
    data.drop_vars("pole").to_netcdf("a.nc")
    assert "curved grid" in run(f"values a.nc --values u,v {QUICK}")["warnings"][0]
