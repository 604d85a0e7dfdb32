"""What a file marks as no data is left out, from data and from covariates alike."""

from pathlib import Path

from mpi4py import MPI

import h5py
import laspy
import netCDF4
import numpy as np
import pytest
import pyvista as pv
import rasterio
import shapely
import xarray as xr
from geopandas import GeoDataFrame
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from reading import read

import fem_fit as ff
from fem_fit.arguments.coverages import as_coverage
from fem_fit.cli.suspects import suspect_codes
from fem_fit.support.arrays import as_floats

pytestmark = pytest.mark.usefixtures("folder")
X, Y = np.arange(6.0), np.arange(4.0)
NODES = np.stack(np.meshgrid(X, Y), axis=-1).reshape(-1, 2)
FIELD = 100 + 10 * X + 20 * Y[:, None]
HOLE = (X > 3) & (Y[:, None] > 1)
EXPECTED = np.where(HOLE, np.nan, FIELD).ravel()


def as_covariate(source):
    found = as_coverage(source, "h", ff.Box((0, 0), (5, 3)), MPI.COMM_SELF)
    return found.in_steps(NODES)


def as_data(path):
    columns = read(path)
    return columns.values.to_numpy()[np.lexsort(columns.points.to_numpy().T), 0]


def raster(name, bands, colours=None, **options):
    bands = np.asarray(bands)[:, ::-1]
    place = {"crs": 32611, "transform": rasterio.Affine(1, 0, -0.5, 0, -1, 3.5)}
    shape = {"count": len(bands), "height": 4, "width": 6, "dtype": bands.dtype}
    with rasterio.open(name, "w", **place, **shape, **options) as file:
        if colours:
            file.colorinterp = [ColorInterp[colour] for colour in colours]
        file.write(bands)


def netcdf(**variables):
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        for name, axis in (("x", X), ("y", Y)):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
        for name, (stored, about) in variables.items():
            file.createVariable(name, stored.dtype, ("y", "x"))[:] = stored
            file[name].setncatts(about)


@pytest.mark.parametrize("kind", ["u2", "i2", "f4"])
def test_an_alpha_band_of_any_type(kind):
    raster("a.tif", np.array([FIELD * ~HOLE, 255 * ~HOLE], kind), ["gray", "alpha"])
    assert_array_equal([as_data("a.tif"), as_covariate("a.tif")], [EXPECTED] * 2)


@pytest.mark.parametrize(
    ("stored", "about"),
    [
        (np.where(HOLE, -5 - X, FIELD), {"valid_min": 0.0}),
        (
            np.where(HOLE, 999, (FIELD - 100) * 2).astype("i2"),
            {"scale_factor": 0.5, "add_offset": 100.0, "valid_range": np.int16([0, 500])},
        ),
        (np.where(HOLE, 255, FIELD).astype("u1").view("i1"), {"valid_range": np.int16([0, 250])}),
        (
            np.where(HOLE, 255, FIELD - 50).astype("u1").view("i1"),
            {"valid_range": np.int8([0, -2]), "add_offset": 50.0},
        ),
    ],
    ids=["plain", "packed", "unsigned", "unsigned and packed"],
)
def test_a_valid_range_holds_in_the_file_and_in_an_array_from_it(stored, about):
    netcdf(h=(stored, about))
    array = xr.load_dataarray("a.nc")
    found = [as_data("a.nc"), as_covariate("a.nc"), as_covariate(array)]
    assert_array_equal([*found, as_floats(array, "h").ravel()], [EXPECTED] * 4)


def test_a_range_does_not_outlive_a_change_of_units():
    netcdf(h=(FIELD, {"valid_range": [50.0, 400.0]}))
    with xr.set_options(keep_attrs=True):
        assert_array_equal(as_covariate(xr.load_dataarray("a.nc") - 100), FIELD.ravel() - 100)


@pytest.mark.parametrize(
    ("flags", "about"),
    [
        (np.where(HOLE, 4, 1 + X % 2), {"flag_values": np.int8([1, 2, 4])}),
        (4 * HOLE + X % 4, {"flag_masks": np.int8([1, 2, 4])}),
    ],
)
def test_declared_quality_flags(flags, about):
    about = about | {"flag_meanings": "not_bad suspect test_failed"}
    netcdf(h=(FIELD, {"ancillary_variables": "qc"}), qc=(flags.astype("i1"), about))
    assert_array_equal([as_data("a.nc"), as_covariate("a.nc")], [EXPECTED] * 2)
    assert read("a.nc:h").warnings == ("Left out 4 values of h that qc marks as bad.",)


@pytest.mark.parametrize(("code", "kind"), [(-32768, "i2"), (65535, "u2"), (-999.9, "f4")])
def test_a_code_that_nothing_declares(code, kind):
    raster("a.tif", np.array([np.where(HOLE, code, FIELD)], kind))
    (warning,) = suspect_codes(MPI.COMM_SELF, read("a.tif"))
    assert_array_equal(as_data(f"a.tif {warning.partition('add ')[2]}"), EXPECTED)
    cells = shapely.box(*(NODES - 0.5).T, *(NODES + 0.5).T)
    layer = GeoDataFrame({"h": np.where(HOLE, code, FIELD).ravel()}, geometry=cells)
    with pytest.warns(ff.FitWarning, match=f"{code} in .* was taken as one"):
        assert_array_equal(as_covariate("a.tif"), EXPECTED)
    with pytest.warns(ff.FitWarning, match=f"{code} in .* was taken as one"):
        zones = as_coverage(layer, "h", ff.Box((0, 0), (5, 3)), MPI.COMM_SELF)
    assert_array_equal(zones(NODES), EXPECTED)


def test_a_void_is_not_averaged_into_coarser_pixels(monkeypatch):
    monkeypatch.setattr("fem_fit.arguments.windows.MOST_PIXELS", 6)
    raster("a.tif", [np.where(X == 0, -9999, FIELD)])
    with pytest.warns(ff.FitWarning):
        assert as_covariate("a.tif")[0] == FIELD[:2, 1].mean()


def test_what_vtk_hides_or_did_not_find():
    known = pv.ImageData(dimensions=(4, 4, 1))
    known["h"] = FIELD[:, :4].ravel()
    pv.ImageData(dimensions=(6, 4, 1)).sample(known).save("a.vti")
    assert_allclose(as_data("a.vti"), np.where(X > 3, np.nan, FIELD).ravel())
    grid = pv.ImageData(dimensions=(7, 5, 1)).cast_to_structured_grid()
    grid.cell_data["h"] = FIELD.ravel()
    hidden = grid.hide_cells(np.flatnonzero(HOLE))
    for name, mesh in (("a.vts", hidden), ("a.vtu", hidden.cast_to_unstructured_grid())):
        mesh.save(name)
        found = read(name).values["h"].dropna()
        assert_array_equal(found, FIELD[~HOLE])


def test_noise_in_a_point_cloud_is_counted(run):
    cloud = laspy.create(point_format=6)
    cloud.x, cloud.y, cloud.z = *NODES.T, (FIELD + 500 * HOLE).ravel()
    cloud.classification = np.where(HOLE, np.where(X == 4, 7, 18), 1).ravel()
    cloud.write("a.las")
    info = run("values a.las --cells 2 --order 2 --smoothing 1 --save a.fit")
    assert (info["points"], info["invalid"]) == (20, 4)
    assert_allclose(ff.load("a.fit")(NODES), FIELD.ravel(), rtol=1e-6)


@pytest.mark.parametrize(("name", "good", "bad"), [("flags", 0, 1), ("mask", 0, 1), ("U_QC", 1, 4)])
def test_flags_that_are_known_by_name_get_advice_that_works(name, good, bad):
    rows = np.c_[NODES, FIELD.ravel(), FIELD.ravel(), np.where(HOLE, bad, good).ravel()]
    np.savetxt("a.txt", rows, header=f"x y u v {name}")
    (warning,) = read("a.txt --values u,v").warnings
    kept = read(f"a.txt --values u,v {warning.partition('add ')[2]}")
    assert_array_equal(kept.values["u"], FIELD[~HOLE])


def test_rasters_in_containers():
    raster("a.gpkg", [EXPECTED.reshape(4, 6).astype("f4")], nodata=np.nan, RASTER_TABLE="dem")
    assert_array_equal([as_data("a.gpkg"), as_covariate("a.gpkg")], [EXPECTED] * 2)
    GeoDataFrame({"n": [7]}, geometry=[shapely.Point(1, 2)], crs=32611).to_file("a.gpkg", layer="p")
    assert_array_equal([as_data("a.gpkg:dem"), as_covariate("a.gpkg:dem")], [EXPECTED] * 2)
    assert as_data("a.gpkg") == 7
    with h5py.File("a.h5", "w") as file:
        file["day/t"], file["night/t"], file["night/dew"] = FIELD, -FIELD, 2 * FIELD
    with pytest.raises(ff.InputError, match=r"day/t, .*night/t"):
        read("a.h5:t")
    assert_array_equal(as_data("a.h5:night/t"), -FIELD.ravel())
    assert_array_equal(as_data("a.h5:dew"), 2 * FIELD.ravel())


def test_a_multiplier_that_gdal_ignores_is_refused():
    grid = "north: 2\nsouth: 0\neast: 2\nwest: 0\nrows: 2\ncols: 2\nmultiplier: {}\n3 4\n1 2\n"
    Path("a.asc").write_text(grid.format("1.0"))
    assert_array_equal(as_data("a.asc"), [1, 2, 3, 4])
    Path("a.asc").write_text(grid.format("10"))
    with pytest.raises(ff.InputError, match="multiplier"):
        read("a.asc")
