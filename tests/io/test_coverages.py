"""Rasters, layers and functions as quantities that are known everywhere."""

from mpi4py import MPI

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

import fem_fit as ff
from fem_fit.arguments import windows
from fem_fit.arguments.coverages import as_coverage
from fem_fit.geometry import Chart, Projection
from fem_fit.geometry.coverage import Coverage
from fem_fit.saving import archive

UTM, DEGREES = "EPSG:32632", "EPSG:4326"
NORTH_UP = Affine(100, 0, 490e3, 0, -100, 5560e3)
BOX = (498e3, 5548e3), (502e3, 5552e3)


def covering(source, box=BOX, crs=UTM, **options):
    domain = ff.Box(*box).on(Chart(crs))
    if crs == DEGREES:
        domain.chart, domain.user_corners = Projection(crs), np.array(box, float)
    return as_coverage(source, "elev", domain, MPI.COMM_WORLD, **options)


def within(box, count=50):
    return np.random.default_rng(0).uniform(*box, (count, len(box[0])))


def plane(x, y):
    return 0.01 * (x - 5e5) + 0.03 * (y - 555e4)


def tiff(path, transform=NORTH_UP, crs=UTM, values=plane, bands=1, **more):
    centres = rasterio.transform.xy(transform, *np.indices((200, 200)).reshape(2, -1))
    cells = values(*np.reshape(centres, (2, 200, 200)))
    with rasterio.open(
        path, "w", "GTiff", 200, 200, bands, crs, transform, cells.dtype, **more
    ) as f:
        f.write(np.stack([cells + band for band in range(bands)]))
    return path


def reloaded(coverage, folder):
    archive.write(folder / "a.fit", {"it": coverage.to_tree()}, 2)
    return Coverage.restored(archive.read(folder / "a.fit")["it"])


@pytest.mark.parametrize("turn", [0, 10])
def test_a_raster_is_read_by_windows_and_reprojected(tmp_path, turn):
    path, at = (
        tiff(tmp_path / "a.tif", Affine(100, turn, 490e3, turn, -100, 5560e3), bands=2),
        within(BOX),
    )
    found = covering(f"{path}:2")
    assert found.values.size < 55**2
    assert_allclose(found(at), plane(*at.T) + 1, atol=1e-8)
    assert_allclose(found.spacing, np.hypot(100, turn))
    lonlat = np.transpose(
        pyproj.Transformer.from_crs(UTM, DEGREES, always_xy=True).transform(*at.T)
    )
    found = covering(f"{path}:1", (lonlat.min(axis=0), lonlat.max(axis=0)), DEGREES)
    assert_allclose(reloaded(found, tmp_path)(lonlat), plane(*at.T), atol=1e-7)


def test_too_many_pixels_are_averaged(tmp_path, monkeypatch):
    monkeypatch.setattr(windows, "MOST_PIXELS", 300)
    monkeypatch.setattr(windows, "STRIP", 200)
    with pytest.warns(ff.FitWarning, match="each 3 by 3"):
        found = covering(tiff(tmp_path / "a.tif"))
    assert_allclose(found(at := within(BOX)), plane(*at.T), atol=1e-8)


@pytest.mark.parametrize(
    "lon", [np.arange(0, 360.0), np.arange(-180, 181.0), np.r_[100:180.0, -180:-100]]
)
@pytest.mark.parametrize("west", [170, -190, 530])
def test_longitudes_in_any_range(tmp_path, lon, west):
    lat = np.arange(60, -60.0, -1)
    values = np.sin(np.radians(lon)) + lat[:, None] / 100
    array = xr.DataArray(values[None], {"time": [0], "lat": lat, "lon": lon}, name="h")
    array.to_netcdf(tmp_path / "a.nc")
    at = within(box := ((west, 0), (west + 20, 10)), 400)
    for source in (array, tmp_path / "a.nc"):
        found = covering(source, box, DEGREES)
        assert found.values.size < 500
        assert_allclose(found(at), np.sin(np.radians(at[:, 0])) + at[:, 1] / 100, atol=1e-4)


def test_nodata_has_no_say_and_classes_are_not_blended(tmp_path):
    def cover(x, y):
        return np.where(x < 5e5, 0, np.where(y < 555e4, 111, 312)).astype("int16")

    path = tiff(tmp_path / "a.tif", values=cover, nodata=0)
    at = np.array([[-70, 300], [-20, 300], [20, 300], [20, -1], [1e5, 0]]) + np.array([5e5, 555e4])
    assert_allclose(covering(path)(at[[0, 1, 2, 4]]), [np.nan, 312, 312, np.nan])
    classes = reloaded(covering(path, categorical=True), tmp_path)
    assert classes.levels == ("111", "312")
    assert_array_equal(classes(at), [np.nan, np.nan, 1, 0, np.nan])


def test_a_volume():
    x, y, z = np.arange(5.0), np.arange(4.0), np.array([9.0, 3, 1, 0])
    array = xr.DataArray(z[:, None, None] - y[:, None] + 2 * x, {"depth": z, "y": y, "x": x})
    at = within(box := ((0, 0, 0), (4, 3, 9)))
    assert_allclose(covering(array, box, None)(at), at @ [2, -1, 1], atol=1e-12)
    with pytest.raises(ff.InputError, match="three axes"):
        covering(array, ((0, 0), (4, 3)), None)


def test_polygons(tmp_path):
    shapes = shapely.box([498e3, 499e3], 5548e3, [500e3, 501e3], 5552e3)
    columns = {"rock": ["shale", "chalk"], "age": [3, 7]}
    layer = geopandas.GeoDataFrame(columns, geometry=shapes, crs=UTM).to_crs(DEGREES)
    layer.to_file(path := tmp_path / "a.gpkg", layer="map")
    at = np.c_[[498.5e3, 499.5e3, 501.5e3], [555e4] * 3]
    for source in (f"{path}:rock", f"{path}:map:rock", layer[["rock", "geometry"]]):
        found = reloaded(covering(source), tmp_path)
        assert found.levels == ("chalk", "shale")
        assert_array_equal(found(at), [1, 0, np.nan])
    assert_array_equal(covering(f"{path}:age")(at), [3, 7, np.nan])
    for source in (f"{path}:geometry", layer.geometry):
        assert_array_equal(covering(source)(at), [1, 1, 0])
    for source in (path, f"{path}:map", f"{path}:soil", layer):
        with pytest.raises(ff.InputError, match=r"columns \['rock', 'age'\]"):
            covering(source)


def test_polygons_about_the_globe():
    land = geopandas.GeoSeries(shapely.box([-179, 10, 170], 0, [-170, 20, 179], 10), crs=DEGREES)
    at = np.c_[[-175, 185, 15, 175, 180, 100], [5] * 6]
    assert_array_equal(covering(land, ((-180, -90), (180, 90)), DEGREES)(at), [1, 1, 1, 1, 0, 0])
    assert covering(land, ((4e5, 4e5), (9e5, 6e5)))([[8e5, 5e5]] * np.ones((1, 2))) == 1


def test_functions(tmp_path):
    at = within(BOX)
    assert_allclose(covering(lambda p: plane(*p.T))(at), plane(*at.T))
    sides = covering(lambda p: np.where(p[:, 0] < 5e5, "west", "east"))
    assert sides.levels == ("east", "west")
    assert_array_equal(sides(at), at[:, 0] < 5e5)
    with pytest.raises(ff.InputError, match="was not saved"):
        reloaded(sides, tmp_path)(at)


def test_errors(tmp_path):
    path, degrees = tiff(tmp_path / "a.tif"), ((8.9, 50), (9.1, 50.2))
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n")
    for source, options, words in [
        (path, {"box": ((0, 0), (1e3, 1e3))}, "does not cover.*right file"),
        (path, {"box": degrees, "crs": None}, "does not cover.*give their crs"),
        (tiff(tmp_path / "b.tif", crs=None), {"box": degrees, "crs": DEGREES}, "its system"),
        (tiff(tmp_path / "c.tif", bands=2), {}, "Name one"),
        (tiff(tmp_path / "d.tif", values=lambda x, y: x * np.nan), {}, "only nodata"),
        (tiff(tmp_path / "e.tif", values=np.hypot), {"categorical": True}, "too many for classes"),
        (tmp_path / "none.tif", {}, "no such file"),
        (tmp_path / "a.csv", {}, "not a raster"),
        (xr.DataArray(np.eye(3)), {}, "x or lon"),
        (np.eye(3), {}, "cannot be a ndarray"),
        (shapely.LineString(BOX), {}, "no polygons"),
        (lambda p: p, {}, "one value for each"),
    ]:
        with pytest.raises(ff.InputError, match=words):
            covering(source, **options)
