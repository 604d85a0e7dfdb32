"""Several files, joined by the names of their columns."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from reading import read

from fem_fit import InputError

RADIALS = "--values velo --bearing head --convention towards --cells 3 --order 2 --smoothing 1e6"


@pytest.fixture(autouse=True)
def files(folder):
    Path("in").mkdir()
    Path("a.csv").write_text("lon,lat,Depth (m),note\n1.5,50,10.25,x\n2.5,51,11,y\n")
    Path("in/b.txt").write_text("# Survey\nDEPTH;Latitude;Longitude\n12,5;52;3,5\n")
    layer = gpd.GeoDataFrame({"depth_m": [13.0]}, geometry=[shapely.Point(4.5, 53)], crs=4326)
    layer.to_file("c.gpkg")
    layer.to_crs(32631).to_file("utm.gpkg")


def test_each_file_keeps_its_format_its_order_and_its_decimal_mark():
    columns = read("a.csv in/b.txt c.gpkg --groups file")
    assert_array_equal(columns.points, [[1.5, 50], [2.5, 51], [3.5, 52], [4.5, 53]])
    assert_array_equal(columns.values["Depth (m)"], [10.25, 11, 12.5, 13])
    assert columns.groups.tolist() == ["a.csv", "a.csv", "in/b.txt", "c.gpkg"]
    assert columns.lines.tolist() == [2, 3, 3, 1]


@pytest.mark.parametrize(
    ("flags", "lines"),
    [
        ("""a.csv in/b.txt --where "file == 'in/b.txt'" """, [3]),
        ("a.csv in/b.txt --where file!=b.txt --where note==x", [2]),
        ("a.csv in/b.txt --where 'depth > 10.5'", [3, 3]),
        ("a.csv --where file==a.csv", [2, 3]),
    ],
)
def test_the_file_in_conditions(flags, lines):
    assert read(flags).lines.tolist() == lines


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("lon,lat,depth [ft]\n1,2,3", "", r"in m in a\.csv and in ft in d\.csv"),
        ("lon,lat,height\n1,2,3", "", "--values"),
        ("lon,lat,height\n1,2,3", "--values depth", r"d\.csv has no column"),
        ("lon,lat,depth\n1,2,3\n4,5,deep", "", r"d\.csv, line 3: 'deep'"),
        ("lon,lat,depth\n1,2,3", """--where "file != 'e.csv'" """, "not one of the files"),
        ("lon,lat,depth\n1,2,3", "./a.csv", "given twice"),
        ("lon,lat,depth\n1,2,3", "c.gpkg utm.gpkg", "Bring them into one system"),
    ],
)
def test_files_that_do_not_go_together(text, flags, message):
    Path("d.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(f"a.csv d.csv {flags}")


def test_radar_sites_give_the_current(run, rng):
    for site, origin in (("west", -500), ("east", 1500)):
        x, y = rng.uniform(0, 1000, (2, 40))
        heads = np.arctan2(x - origin, y + 800)
        radial = 3 * np.sin(heads) - 2 * np.cos(heads)
        table = pd.DataFrame({"x": x, "y": y, "head": np.degrees(heads), "velo": radial})
        table.to_csv(f"{site}.csv", index=False)
    info = run(f"values west.csv east.csv {RADIALS} --shape 3 -o out.csv --residuals r.csv")
    assert info["points"] == 80
    assert_allclose(pd.read_csv("out.csv")[["u", "v"]], [[3, -2]] * 9, atol=1e-4)
    rows = pd.read_csv("r.csv")[["file", "line"]].to_numpy().tolist()
    assert rows == [[f"{site}.csv", n] for site in ("west", "east") for n in range(2, 42)]


def test_the_files_of_real_radars_join(data_folder):
    paths = sorted(data_folder.glob("hfradar-monterey/*_02_14_2200.ruv"))
    columns = read(f"{' '.join(map(str, paths))} {RADIALS} --groups file")
    for path, count in zip(*np.unique(columns.groups, return_counts=True), strict=True):
        assert f"%TableRows: {count}\n" in Path(path).read_text("latin-1")
    assert len(set(columns.groups)) == 4
