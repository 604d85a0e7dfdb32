"""Rasters and point clouds as data. GDAL and laspy write the files."""

import gzip
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS
from reading import read

import fem_fit as ff
from fem_fit.io.table import Table

pytestmark = pytest.mark.usefixtures("folder")
NORTH_UP = rasterio.Affine(10, 0, 500_000, 0, -10, 4_100_400)
ESRI = "ncols 3\nnrows 2\nxllcenter 10\nyllcenter 20\ncellsize 2\nNODATA_value -9\n"
# The driver, the file that is named, and the one that holds the numbers.
FORMATS = [
    ("GTiff", "a.TIF", None),
    ("AAIGrid", "a.asc", None),
    ("AAIGrid", "a.txt", None),
    ("GSAG", "a.grd", None),
    ("GSBG", "a.grd", None),
    ("ZMap", "a.dat", None),
    ("ENVI", "a.dat", None),
    ("EHdr", "a.bil", None),
    ("HFA", "a.img", None),
    ("SAGA", "a.sdat", None),
    ("RST", "a.rst", None),
    ("RRASTER", "a.grd", "a.gri"),
    ("PCRaster", "a.map", None),
    ("PCIDSK", "a.pix", None),
    ("GPKG", "a.gpkg", None),
]


def height(x, y):
    return 100 + (x - 500_000) / 8 + (y - 4_100_000) / 4


def write(name, bands, transform=NORTH_UP, crs=32611, driver="GTiff", **options):
    count, rows, columns = (bands := np.asarray(bands)).shape
    shape = {"count": count, "height": rows, "width": columns, "dtype": bands.dtype}
    with rasterio.open(name, "w", driver, crs=crs, transform=transform, **shape, **options) as file:
        file.write(bands)


def terrain(name="a.tif", driver="GTiff"):
    x, y = np.meshgrid(500_005 + 10 * np.arange(60), 4_100_395 - 10 * np.arange(40))
    hole = np.hypot(x - 500_200, y - 4_100_100) < 40
    write("source.tif", [np.where(hole, -9999, height(x, y)).astype("f4")], nodata=-9999)
    rasterio.shutil.copy("source.tif", name, driver=driver)
    return hole.sum()


@pytest.mark.parametrize(("driver", "name", "heavy"), FORMATS)
def test_pixels_are_where_gdal_put_them_and_a_cut_file_is_refused(driver, name, heavy):
    holes = terrain(name, driver)
    columns = read(name)
    (x, y), z = columns.points.to_numpy().T, columns.values.to_numpy()[:, 0]
    assert (len(z), np.isnan(z).sum()) == (2400, holes)
    assert_allclose(z[z == z], height(x, y)[z == z], atol=0.01)
    if driver not in ("GSAG", "GSBG", "ZMap", "PCRaster"):  # which have no CRS
        assert CRS(columns.crs).utm_zone == "11N"
    whole = (path := Path(heavy or name)).read_bytes()
    for length in (len(whole) // 3, len(whole) - 30):
        path.write_bytes(whole[:length])
        try:  # some formats end in padding
            assert_array_equal(read(name).values, columns.values)
        except ff.InputError as error:
            assert "\n" not in str(error)


def test_a_hole_is_filled_in_the_rasters_own_system(run):
    holes = terrain()
    info = run("values a.tif --cells 3 --order 2 --smoothing 1 --shape 60,40 -o out.tif")
    assert (info["points"], info["missing"]) == (2400 - holes, holes)
    with rasterio.open("out.tif") as file:
        assert (file.crs.to_epsg(), file.transform.almost_equals(NORTH_UP)) == (32611, True)
        assert_allclose(next(file.sample([(500_205, 4_100_105)])), 151.875, rtol=1e-6)


def test_bands_packing_units_and_a_turned_grid():
    turned = rasterio.Affine(0.3, 0.4, 10, 0.4, -0.3, 50)
    write("a.tif", np.int16([[[1, 2]], [[30, -1]]]), turned, 4326, nodata=-1)
    with rasterio.open("a.tif", "r+") as file:
        file.scales, file.offsets, file.units = (1, 0.5), (0, 273), ("", "K")
        file.descriptions = ("count", "heat")
    with pytest.raises(ff.InputError, match=r"--values.*lon, lat, count, heat"):
        read("a.tif")
    for columns in map(read, ("a.tif --values heat", "a.tif:heat", "a.tif:2")):
        assert_allclose(columns.points, [[10.35, 50.05], [10.65, 50.45]])
        assert_array_equal(columns.values["heat"], [288, np.nan])
        assert columns.attributes["heat"] == {"units": "K"}


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_picture_with_no_place_says_so_and_a_cut_one_is_refused(rng):
    write("a.png", rng.integers(0, 255, (1, 30, 30), np.uint8), None, None, "PNG")
    assert "count pixels" in read("a.png").warnings[0]
    Path("a.png").write_bytes(Path("a.png").read_bytes()[:600])
    with pytest.raises(ff.InputError, match="Cannot read"):
        read("a.png")


def test_an_ascii_grid_as_people_leave_it():
    Path("a.asc").write_text(f"{ESRI}1234567.891 NA -9\n4,5 5 6\n".replace("\n", "\r\n"))
    for line in ("a.asc", "a.asc --coords 1,2 --values 3"):
        columns = read(line)
        assert_array_equal(columns.points, [[x, y] for y in (22, 20) for x in (10, 12, 14)])
        assert_array_equal(columns.values["value"], [1234567.891, np.nan, np.nan, 4.5, 5, 6])
    for body, message in (("1 2 3\n4 x 6", "row 2.*'x'"), ("1 2 3 0\n4 5 6 0", "has 8 values")):
        Path("a.asc").write_text(ESRI + body)
        with pytest.raises(ff.InputError, match=message):
            read("a.asc")
    Path("a.asc.gz").write_bytes(gzip.compress(f"{ESRI}1 2 3\n4 5 6".encode("utf-16")))
    Path("a.prj").write_text(CRS(32611).to_wkt("WKT1_ESRI"))
    packed = read("a.asc.gz")
    assert (packed.values["value"].tolist(), CRS(packed.crs).utm_zone) == ([*range(1, 7)], "11N")
    Path("a.asc").write_text("1 2 3\n4 5 6\n")
    assert_array_equal(read("a.asc").values, [[3], [6]])


def test_rows_of_a_grid_are_not_offered_as_points_or_as_an_outline():
    np.savetxt("bare.txt", np.arange(90).reshape(9, 10))
    with pytest.raises(ff.InputError, match="header of an ESRI ASCII grid"):
        read("bare.txt")
    terrain()
    with pytest.raises(ff.InputError, match="not an outline"):
        ff.fit(ff.Values([[0, 0], [1, 1]], [1, 2]), domain="a.tif")


@pytest.mark.parametrize(("name", "form"), [("a.las", 1), ("a.las", 6), ("a.laz", 6)])
def test_point_clouds(name, form, rng):
    cloud = laspy.create(point_format=form)
    cloud.header.add_crs(CRS(32611))
    cloud.header.offsets, cloud.header.scales = [5e5, 4.1e6, 0], [0.01] * 3
    points = np.round(rng.uniform(0, 400, (300, 3)) + np.array([5e5, 4.1e6, 0]), 2)
    cloud.x, cloud.y, cloud.z = points.T
    cloud.classification, cloud.withheld = np.repeat([2, 5], 150), np.arange(300) == 0
    cloud.write(name)
    columns = read(name)
    assert_allclose(np.hstack([columns.points, columns.values]), points[1:], rtol=1e-12)
    assert CRS(columns.crs).to_epsg() == 32611
    assert "1 points" in columns.warnings[0]
    ground = read(f"{name} {columns.warnings[1].partition('add ')[2]}")
    assert_allclose(ground.values["z"], points[1:150, 2], rtol=1e-12)
    whole = Path(name).read_bytes()
    for lost in (10 * cloud.point_format.size, 3):
        Path(name).write_bytes(whole[:-lost])
        try:  # LAZ ends in an index
            assert_array_equal(Table(Path(name)).numbers(2), columns.values["z"])
            assert (name, lost) == ("a.laz", 3)
        except ff.InputError as error:
            assert str(error).startswith("Cannot read")
