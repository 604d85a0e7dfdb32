"""Lengths with units, and regions."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from helpers import fixed, noisy_wave
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main

POINTS, VALUES = noisy_wave(60)
FIT = "values t.csv --values v --order 2 --smoothing 1 --cells 3"
pytestmark = pytest.mark.usefixtures("folder")


def table(names, corner=(0, 0), side=1e4):
    points = corner + side * POINTS
    points[:, 0] -= 360 * (names.startswith("lon") & (points[:, 0] > 180))
    pd.DataFrame(np.c_[points, VALUES], columns=[*names.split(), "v"]).to_csv("t.csv", index=False)


def steps(path):
    grid = xr.load_dataset(path)
    return [float(grid[name].diff(name)[0]) for name in next(iter(grid.values())).dims[::-1]]


@pytest.mark.parametrize(
    ("names", "flags", "metres"),
    [
        ("x y", "--crs EPSG:32632", 1),
        ("x y", "--crs EPSG:2263", 1200 / 3937),
        ("x_km y_km", "", 1000),
        ("x_km y_km", "--crs EPSG:32632", 1000),
    ],
)
def test_lengths_are_counted_in_the_unit_of_the_coordinates(names, flags, metres, run):
    table(names, side=1e4 / metres)
    info = run(f"{FIT} {flags} --length 2nmi --spacing 0.5km,400m -o a.nc --save a.fit")
    assert info["length"] == pytest.approx(3704 / metres)
    assert_allclose(steps("a.nc"), np.array([500, 400]) / metres)
    run("eval a.fit --spacing 1mi -o a.nc")
    assert_allclose(steps("a.nc"), 1609.344 / metres)


def test_lengths_among_degrees(run):
    table("lon lat", (10, 59.5), 1)
    assert run(f"{FIT} --length 30km --spacing 5km -o a.nc --save a.fit")["length"] == 30_000
    (east, north), earth = steps("a.nc"), pyproj.Geod(ellps="WGS84")
    apart = [earth.inv(10, 60, 10 + east, 60)[2], earth.inv(10, 60, 10, 60 + north)[2]]
    assert_allclose(apart, 5000, rtol=0.01)
    run("eval a.fit --spacing 6arcmin,0.05 -o a.nc")
    assert_allclose(steps("a.nc"), [0.1, 0.05])


def test_totals_in_degrees_count_in_kilometres(run):
    squares = [shapely.box(x, 50, x + 1, 51) for x in (5, 6)]
    geopandas.GeoDataFrame({"n": [3, 4]}, geometry=squares, crs=4326).to_file("a.gpkg")
    assert run("totals a.gpkg --values n --size 40000m")["settings"]["space"]["size"] == 40


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--length 3km", "or give --crs"),
        ("--crs EPSG:32632 --spacing 1deg", "in degrees"),
        ("--crs EPSG:32632 --length 3parsecs", "does not know the unit parsecs"),
        ("--crs EPSG:32632 --spacing 1km,1km,1km", "or 2 of them"),
        ("--region 150,-150,0,1", "lower"),
    ],
)
def test_what_has_no_meaning_is_refused(flags, words, capsys):
    table("x y")
    assert main(f"{FIT} {flags} -o a.nc".split()) == 1
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(("west", "first"), [(175, 170), (160, 170), (-178, -190)])
def test_a_region_runs_east_across_180(west, first, run):
    table("lon lat", (west, 0), 12)
    flags = "--region 170,-170,0,10 --spacing 1 -o a.nc --levels 0 -o a.gpkg --save a.fit"
    assert not run(f"{FIT} {flags}")["warnings"]
    grid = xr.load_dataset("a.nc")["v"].sel(lat=5)
    assert list(grid["lon"]) == list(range(first, first + 21)) and grid.notnull().sum() > 2
    assert_allclose(grid, ff.load("a.fit")(np.c_[np.arange(170, 191), np.full(21, 5)]))
    assert west == 160 or len(geopandas.read_file("a.gpkg"))


def test_a_region_that_misses_the_domain_gets_a_warning():
    fit, swapped = ff.fit(ff.Values(POINTS, VALUES), **fixed()), ff.Box([40, 0], [41, 1])
    with pytest.warns(ff.FitWarning, match="No node.*spans 0 to 1, 0 to 1"):
        fit.write("a.csv", region=swapped)
    with pytest.warns(ff.FitWarning, match="No node"):
        fit.to_xarray(region=swapped, shape=3)
    assert fit.to_xarray(region=ff.Box([-9, -9], [0.5, 0.5]), shape=3)["value"].count() == 1
