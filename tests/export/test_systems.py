"""Every output lies where it belongs, as GDAL and VTK read it."""

from pathlib import Path
from xml.etree.ElementTree import parse

import numpy as np
import pytest
import pyvista
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import CRS, Transformer
from reading import read

import fem_fit as ff

pytestmark = pytest.mark.usefixtures("folder")
QUICK = {"space": ff.Splines(2), "energy": ff.Smoothness(2), "smoothing": 1e-3}
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lon_p=0 +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
UNIT = np.random.default_rng(0).random((30, 2))
# Each system, with the corner and the side of a square in it.
SYSTEMS = {
    "rotated pole": (ROTATED, (-5, -5), 10),
    "sphere": ("+proj=longlat +R=6371229", (10, 50), 2),
    "across the seam": ("EPSG:4326", (175, 50), 10),
    "near its origin": ("EPSG:3035", (200, 200), 100),
    "US feet": ("EPSG:2263", (1e6, 2e5), 1e4),
    "kilometres": ("+proj=utm +zone=18 +datum=WGS84 +units=km", (200, 4000), 100),
    "100 kilometres": ("+proj=utm +zone=18 +datum=WGS84 +to_meter=100000", (2, 40), 1),
    "no code": ("+proj=laea +lon_0=12 +lat_0=47 +x_0=400 +ellps=GRS80", (0, 0), 1e4),
    "own datum": ("+proj=utm +zone=32 +ellps=intl +towgs84=-87,-98,-121", (5e5, 5e6), 1e4),
    "no CF name": ("+proj=eqearth +lon_0=20 +datum=WGS84", (0, 1e6), 1e5),
    "satellite": ("+proj=geos +h=35786023 +lon_0=-75 +sweep=x +ellps=GRS80", (1e6, 2e6), 1e5),
    "with heights": ("EPSG:7415", (1e5, 4e5), 1e4),
    "westing": ("EPSG:2053", (1e4, 3e6), 1e4),
}


def fitted(crs, corner, side):
    corner = np.array(corner, float)
    data = ff.Values(corner + side * UNIT, UNIT @ [1, 2])
    return ff.fit(data, crs=crs, **QUICK), ff.Box(corner + 0.3 * side, corner + 0.7 * side)


@pytest.mark.parametrize("name", SYSTEMS)
def test_grids_keep_their_system(name):
    crs = SYSTEMS[name][0]
    fit, region = fitted(*SYSTEMS[name])
    for path in ("a.tif", "a.nc"):
        fit.write(path, shape=3, region=region)
        with rasterio.open(path) as file:
            theirs, middle = file.crs.to_wkt(version="WKT2_2019"), file.xy(0, 0)
        ours = read(path)
        for system, place in (
            (theirs, middle),
            (ours.crs, ours.points.to_numpy()[6 * ("nc" in path)]),
        ):
            found = Transformer.from_crs(system, 4326, always_xy=True).transform(*place)
            corner = region.lower[0], region.upper[1]
            right = Transformer.from_crs(crs, 4326, always_xy=True).transform(*corner)
            assert_allclose(found, right, atol=1e-7, rtol=0, err_msg=path)
    assert {path.name for path in Path().iterdir()} <= {"a.tif", "a.tif.aux.xml", "a.nc"}


def test_a_rotated_pole_is_named_so_and_does_not_outlive_its_file():
    fit, _ = fitted(*SYSTEMS["rotated pole"])
    grid = fit.to_xarray(shape=3)
    assert [grid[a].standard_name for a in ("rlon", "rlat")] == ["grid_longitude", "grid_latitude"]
    fit.write("a.tif", shape=3)
    fitted(*SYSTEMS["US feet"])[0].write("a.tif", shape=3)
    with rasterio.open("a.tif") as file:
        assert file.crs.to_epsg() == 2263


def test_true_longitudes_are_turned_for_a_rotated_fit(run):
    fit, _ = fitted(*SYSTEMS["rotated pole"])
    fit.save("a.fit")
    Path("sites.csv").write_text("lon,lat\n18,50.75\n")
    run("eval a.fit sites.csv -o out.csv")
    assert_allclose(np.loadtxt("out.csv", delimiter=",", skiprows=1)[2], fit([0, 0]))
    assert run("eval a.fit --shape 3 -o grid.csv -o grid.nc")["without_crs"] == ["grid.csv"]


def test_the_false_origin_is_in_the_unit_of_the_axes():
    grid = fitted(*SYSTEMS["kilometres"])[0].to_xarray(shape=3)
    assert (grid.x.units, grid.crs.false_easting) == ("km", pytest.approx(500))


@pytest.mark.parametrize("units", [None, "km", "m"])
def test_gdal_leaves_a_plain_grid_where_it_is(units):
    about = {"units": units} if units else {}
    points = xr.Dataset({a: ("i", 200 + 100 * UNIT[:, i], about) for i, a in enumerate("xy")})
    fit = ff.fit(ff.Values(points, UNIT[:, 0]), domain=ff.Box((200, 200), (300, 300)), **QUICK)
    fit.write("a.nc", shape=11)
    with rasterio.open("a.nc") as file:
        assert (tuple(file.bounds), file.crs) == ((195, 195, 305, 305), None)


def test_meshes_name_their_system():
    fit, region = fitted(*SYSTEMS["no code"])
    for path in ("a.vtu", "a.pvtu", "a.xdmf"):
        fit.write(path, shape=3, region=region)
    found = [pyvista.read(path).field_data["CRS"][0] for path in ("a.vtu", "a.pvtu")]
    found += [parse("a.xdmf").find(".//Information").get("Value"), read("a.vtu").crs]
    assert [CRS(str(text)) for text in found] == [CRS(SYSTEMS["no code"][0])] * 4


@pytest.mark.parametrize(
    ("lower", "upper"),
    [((10, 50), (20, 55)), ((170, -20), (200, 10)), ((-10, 50, 0), (20, 55, 100))],
)
def test_a_box_in_degrees_fills_its_grid(lower, upper, rng):
    points = rng.uniform(lower, upper, (40, len(lower)))
    fit = ff.fit(ff.Values(points, points[:, 1]), crs=4326, domain=ff.Box(lower, upper), **QUICK)
    fit.save("a.fit")
    for each in (fit, ff.load("a.fit")):
        grid = each.to_xarray(shape=13)
        assert_allclose([grid.lon[[0, -1]], grid.lat[[0, -1]]], np.c_[lower, upper][:2], atol=1e-9)
        assert not grid["value"].isnull().any()
