"""Tables in formats other than text."""

import gzip
import sys
from datetime import date
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
import pyvista
import shapely
import xarray as xr
from numpy.testing import assert_array_equal
from pyproj import CRS

from fem_fit import DependencyError, InputError
from fem_fit.cli import main
from fem_fit.cli.columns import read_columns
from fem_fit.cli.parser import build_parser
from fem_fit.io.table import Table

FRAME = pd.DataFrame(
    {
        "x": [0.5, 1.25, 2.0, 3.5, 4.0, 5.0],
        "y": [7.0, 9.5, 8.0, 6.25, 5.0, 1.0],
        "depth": [0.1, np.nan, -9999, 1234.5, -2.0, 3.0],
        "key": [36001, 36003, 36005, 36007, 36009, 36011],
        "site": ["a", "b", "007", "d", "bad", "f"],
    }
)
XY = FRAME[["x", "y"]].to_numpy()
LAYER = gpd.GeoDataFrame(FRAME.iloc[:, 2:], geometry=shapely.points(XY), crs=28992)
ARRAYS = {name: np.array(column.tolist()) for name, column in FRAME.items()}


def cloud(heights=0.0):
    mesh = pyvista.PolyData(np.column_stack([XY, np.broadcast_to(heights, 6)]))
    for name in ("depth", "key", "site"):
        mesh.point_data[name] = ARRAYS[name]
    return mesh


WRITERS = {
    "t.csv": lambda path: FRAME.to_csv(path, index=False),
    "t.csv.gz": lambda path: path.write_bytes(gzip.compress(FRAME.to_csv().encode())),
    "t.parquet": lambda path: FRAME.set_index("key").to_parquet(path),
    "t.XLSX": lambda path: FRAME.to_excel(
        path, index=False, startrow=2, startcol=1, engine="openpyxl"
    ),
    "t.nc": lambda path: FRAME.to_xarray().to_netcdf(path),
    "classic.nc": lambda path: FRAME.to_xarray().to_netcdf(path, format="NETCDF3_CLASSIC"),
    "t.npz": lambda path: np.savez(path, **ARRAYS, version=1),
    "t.npy": lambda path: np.save(
        path, np.rec.fromarrays(ARRAYS.values(), names=list(ARRAYS), formats=">f8,>f8,>f8,>f4,S3")
    ),
    "t.vtp": lambda path: cloud().save(path),
    "t.vtk": lambda path: cloud().save(path),
    "t.vtu": lambda path: cloud().cast_to_unstructured_grid().save(path),
    "map.gpkg": LAYER.to_file,
    "map.shp": LAYER.to_file,
    "map.geojson": LAYER.to_file,
    "map.parquet": LAYER.to_parquet,
    "map-arrow.parquet": lambda path: LAYER.to_parquet(path, geometry_encoding="geoarrow"),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*flags):
    return read_columns(build_parser().parse_args(["values", *map(str, flags)]))


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    columns = read(path, "--values", "DEPTH", "--missing", "-9999", "--where", "site != 'bad'")
    assert_array_equal(columns.points, XY[[0, 1, 2, 3, 5]])
    assert_array_equal(columns.values["depth"], [0.1, np.nan, np.nan, 1234.5, 3])
    assert columns.filtered == 1
    assert (columns.crs and CRS(columns.crs).to_epsg()) == (28992 if "map" in name else None)
    table = Table(path)
    for key in ("key", "site"):
        assert table.text(table.find(key)).tolist() == list(map(str, FRAME[key]))


@pytest.mark.parametrize("name", [n for n in WRITERS if n not in ("t.csv", "map.shp")])
def test_a_truncated_file_is_refused_in_one_line(name, tmp_path, capfd):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=r"^Cannot read [^\n]*$"):
        Table(path)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("binary", [True, False])
def test_legacy_vtk_that_stops_within_a_value_is_refused(binary, rng):
    mesh = cloud() if binary else pyvista.PolyData(rng.random((50, 3)))
    mesh["v"] = rng.random(mesh.n_points)
    mesh.save("t.vtk", binary=binary)
    whole = Path("t.vtk").read_bytes()
    for lost in range(60, 75):
        Path("t.vtk").write_bytes(whole[: -lost + 57 * binary])
        with pytest.raises(InputError, match="Cannot read"):
            Table(Path("t.vtk"))


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    FRAME.to_excel("t.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DependencyError, match=r"\[excel\]"):
        read("t.xlsx")


def test_a_workbook_as_people_keep_it():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("Wells")
    for row in (
        ["Survey", 2020],
        [],
        ["X (m)", "Y (m)", "level\n[m]", "day"],
        [1.125, 2, "3,5", date(2020, 1, 2)],
        ["# moved", 0, 0],
        [4, 5.375, 6.125, date(2020, 1, 3)],
        [7, 8, "#DIV/0!", date(2020, 1, 4)],
    ):
        sheet.append(row)
    book.save("t.xlsx")
    assert Table(Path("t.xlsx")).names == ["X (m)", "Y (m)", "level [m]", "day"]
    book.active.append(["Wells", 3])
    book.save("t.xlsx")
    with pytest.raises(InputError, match="sheets Sheet, Wells"):
        read("t.xlsx")
    with pytest.raises(InputError, match="row 7: '#DIV/0!' in column level"):
        read("t.xlsx:wells")
    columns = read("t.xlsx:wells", "--where", "day < '2020-01-04'")
    assert_array_equal(
        np.hstack([columns.points, columns.values]), [[1.125, 2, 3.5], [4, 5.375, 6.125]]
    )
    assert (columns.lines.tolist(), columns.comments) == ([4, 6], 1)


def test_a_grid_with_times_needs_one_chosen():
    lon, lat = np.array([10.0, 11, 12]), np.array([51.0, 50])
    field = np.add.outer([0, 1000], np.add.outer(lon, 10 * lat))
    field[1, 0, 0] = np.nan
    coords = {
        "time": pd.to_datetime(["2020-01-01", "2020-01-02"]),
        "i": ("i", lon, {"units": "degrees_east"}),
        "j": ("j", lat, {"units": "degrees_north"}),
    }
    grid = xr.Dataset({"t": (("time", "i", "j"), field), "bed": (("j", "i"), field[0].T)}, coords)
    packed = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    grid.to_netcdf("t.nc", encoding={"t": packed})
    with pytest.raises(InputError, match=r"""2 values of time.*--where 'time == "2020-01-01"'"""):
        read("t.nc:t")
    assert "All 2 values of time" in read("t.nc:t", "--coords", "i,j").warnings[0]
    day = read("t.nc", "--values", "t,bed", "--where", 'time == "2020-01-02"')
    expected = day.points.to_numpy() @ [1, 10]
    assert_array_equal(day.values, np.column_stack([[np.nan, *expected[1:] + 1000], expected]))
    bed = read("t.nc:bed")
    assert_array_equal(bed.values["bed"], bed.points.to_numpy() @ [1, 10])
    assert (len(bed.lines), bed.crs) == (6, "EPSG:4326")


@pytest.mark.parametrize(("units", "code"), [("m", 32618), ("km", None)])
def test_a_grid_mapping_gives_the_crs(units, code):
    heights = np.float32([[1, -999.9], [9.96921e36, 4]])
    grid = xr.Dataset(
        {"h": (("y", "x"), heights, {"grid_mapping": "crs"}), "crs": ((), 0, CRS(32618).to_cf())},
        {axis: (axis, [0.0, 1.0], {"units": units}) for axis in "xy"},
    )
    grid.to_netcdf("t.nc")
    columns = read("t.nc", "--missing", "-999.9")
    assert (columns.crs and CRS(columns.crs).to_epsg()) == code
    assert_array_equal(columns.values["h"], [1, np.nan, np.nan, 4])


def test_attributes_named_like_axes_do_not_take_the_crs():
    LAYER.assign(X=XY[:, 0] / 1000, Y=XY[:, 1] / 1000).to_file("t.gpkg", layer="wells")
    LAYER.set_geometry(LAYER.buffer(1)).to_file("t.gpkg", layer="zones")
    assert_array_equal(read("t.gpkg:wells", "--values", "key").points, XY)
    assert read("t.gpkg:wells", "--values", "key", "--coords", "X,Y").crs is None
    with pytest.raises(InputError, match="not all points"):
        read("t.gpkg:zones", "--values", "key")


def test_multipoints_absent_shapes_and_heights():
    shapes = [shapely.multipoints([[1, 2, 3], [4, 5, 6]]), None, shapely.Point(7, 8, 9)]
    gpd.GeoDataFrame({"n": [10, 20, 30]}, geometry=shapes, crs=4326).to_file("t.gpkg")
    with pytest.raises(InputError, match="--coords lon,lat,z or on the map"):
        read("t.gpkg", "--values", "n")
    columns = read("t.gpkg", "--values", "z,n")
    assert_array_equal(columns.points["lat"], [2, 5, np.nan, 8])
    assert_array_equal(columns.values, [[3, 10], [6, 10], [np.nan, 20], [9, 30]])


def test_vtk_vectors_and_cells():
    mesh = pyvista.ImageData(dimensions=(3, 2, 1))
    mesh.point_data["u"], mesh.cell_data["p"] = 2 * mesh.points, [5.0, 6.0]
    mesh.save("t.vti")
    columns = read("t.vti", "--values", "u_x,u_y")
    assert_array_equal(columns.values, 2 * columns.points)
    assert_array_equal(read("t.vti:cells").points, [[0.5, 0.5], [1.5, 0.5]])


def test_numpy_arrays():
    table = FRAME.iloc[:, :3].to_numpy()
    np.savez("several.npz", table=table, other=np.arange(4))
    assert_array_equal(read("several.npz:table").values, table[:, 2:])
    x, y = np.meshgrid([1, 2, 3], [10, 20])
    np.savez("grid.npz", x=x, y=y, f=x + y)
    assert_array_equal(read("grid.npz").values["f"], [11, 12, 13, 21, 22, 23])
    np.save("wide.npy", table.T)
    np.save("objects.npy", table.astype(object))
    np.save("complex.npy", table + 1j)
    for name, message in (
        ("several.npz", "arrays table, other"),
        ("wide.npy", "transpose"),
        ("objects.npy", "Python objects"),
        ("complex.npy", "not a number"),
    ):
        with pytest.raises(InputError, match=message):
            read(name, "--values", "3")


def test_a_file_read_by_layer_is_not_overwritten(tmp_path, capsys):
    WRITERS["t.nc"](tmp_path / "t.nc")
    assert main(["values", "t.nc:depth", "-o", "t.nc"]) == 1
    assert "it is an input file" in capsys.readouterr().err
