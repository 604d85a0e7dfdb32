"""The files of a series, against its values at points."""

import tracemalloc
from pathlib import Path

import geopandas
import h5py
import numpy as np
import pandas as pd
import pytest
import pyvista
import rasterio
import shapely
import xarray as xr
from helpers import mpirun, unit_box, wave
from matplotlib import pyplot
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main

POINTS, STEPS = (
    np.tile(np.random.default_rng(0).random((20, 2)), (4, 1)),
    np.repeat([0, 1, 2, 4], 20),
)
HOURS = pd.date_range("2024-03-31 22:00", periods=5, freq="h")
TABLE = pd.DataFrame(
    {"x": POINTS[:, 0], "y": POINTS[:, 1], "when": HOURS[STEPS], "h": wave(POINTS) + STEPS**2}
)
SETTINGS = "--cells 3 --order 2 --length 0.5 --smoothing 0.001"


@pytest.fixture(scope="module")
def fit():
    energy = ff.Smoothness(2, 0.5, duration=0.1, static=(0.7, 0.5))
    data = ff.Values(TABLE[["x", "y"]], TABLE.h, time=TABLE.when)
    return ff.fit(data, domain=unit_box(), space=ff.Splines(3), energy=energy, smoothing=1e-3)


def test_grids_have_every_frame(fit, folder):
    for suffix in ("nc", "tif", "csv"):
        fit.write(f"a.{suffix}", shape=(5, 4), std=True)
    rows = pd.read_csv("a.csv", parse_dates=["time"])
    assert list(rows.time.unique()) == list(HOURS)
    assert_allclose(rows.h, fit(rows[["x", "y"]], time=rows.time), atol=1e-10)
    assert_allclose(rows.h_std, fit.std(rows[["x", "y"]], time=rows.time), atol=1e-10)
    expected = rows.set_index(["time", "y", "x"]).to_xarray()
    for grid in (xr.load_dataset("a.nc"), fit.to_xarray(shape=(5, 4), std=True)):
        assert list(grid.time.values) == list(HOURS) and grid.time.axis == "T"
        assert_allclose(grid.to_dataarray(), expected.to_dataarray(), atol=1e-10)
        assert_allclose(grid.h.actual_range, [rows.h.min(), rows.h.max()], atol=1e-10)
    with rasterio.open("a.tif") as file:
        assert file.descriptions[7] == "h_std 2024-04-01 00:00"
        assert_allclose(file.read()[:, ::-1], np.r_[expected.h, expected.h_std], atol=1e-10)
    assert_allclose(fit.at(HOURS[3]).to_xarray(shape=(5, 4)).h, expected.h[3], atol=1e-10)
    assert list(fit.to_dataframe().when) == list(TABLE.when)


@pytest.mark.parametrize("suffix", ["pvd", "xdmf"])
def test_paraview_files_play(fit, suffix, folder):
    fit.write(f"a.{suffix}", shape=4)
    fit.write(f"a.{suffix}", shape=4, times=HOURS[2:])
    reader = pyvista.get_reader(f"a.{suffix}")
    assert_allclose(reader.time_values, 19814 + np.arange(3) / 24, rtol=1e-14)
    for number, time in enumerate(HOURS[2:]):
        reader.set_active_time_point(number)
        frame = reader.read()
        frame = frame[0] if suffix == "pvd" else frame
        assert_allclose(frame["h"], fit(frame.points[:, :2], time=time), atol=1e-5)
    if suffix == "pvd":
        assert len([*folder.rglob("*")]) == 5  # no older frame is left
    else:
        with h5py.File("a.xdmf.h5") as file:
            assert list(file["frame_2"]) == ["field_0"]
    with pytest.raises(ff.InputError, match=r"a\.pvd"):
        fit.write("a.vtu")


def test_memory_does_not_grow_with_the_frames(fit, folder):
    peaks = []
    for step in ("2h", "2h", "8min"):
        tracemalloc.start()
        fit.write("a.nc", shape=150, times=f"..@{step}")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 10 * 8 * 150**2  # of 28 more frames


def test_small_maps_share_a_scale(fit):
    *small, bar = fit.plot(times=HOURS[[0, 4]], levels=[16]).axes
    assert [{text.get_text() for text in axes.texts} for axes in small] == [set(), {"16"}]
    assert [axes.get_title() for axes in small] == ["2024-03-31 22:00", "2024-04-01 02:00"]
    assert bar.get_ylim()[0] < 1 and bar.get_ylim()[1] > 16
    pyplot.close("all")


def test_a_saved_series_at_points_and_over_regions(fit, run, folder, capsys):
    fit.save("a.fit")
    TABLE.assign(when=TABLE.when.dt.strftime("%d/%m/%Y %H:%M")).to_csv("at.csv", index=False)
    run("eval a.fit at.csv -o b.csv --residuals r.vtu")
    assert_allclose(pd.read_csv("b.csv").h_fit, TABLE.h - fit.residuals, atol=1e-10)
    assert_allclose(pyvista.read("r.vtu")["when"], 19814 + (STEPS - 2) / 24, rtol=1e-14)
    TABLE[["x", "y"]][:2].to_csv("sites.csv", index=False)
    run("eval a.fit sites.csv --times .. -o c.csv")
    record = pd.read_csv("c.csv")[5:]
    assert_allclose(record.h, fit(POINTS[[1] * 5], time=HOURS), atol=1e-10)
    halves = [shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)]
    geopandas.GeoDataFrame({"name": ["w", "e"]}, geometry=halves, crs=3857).to_file("two.gpkg")
    run("eval a.fit --onto two.gpkg -o d.gpkg")
    last = geopandas.read_file("d.gpkg").query("when == '2024-04-01 02:00'")
    assert_allclose(last.h_total, fit.integrate(halves, time=HOURS[4]))
    assert main(["eval", "a.fit", "sites.csv", "-o", "e.csv"]) == 1
    assert "--times" in capsys.readouterr().err


def test_a_table_or_a_grid_with_dates(run, folder, capsys):
    TABLE.to_csv("a.csv", index=False)
    assert "--time when" in run(f"values a.csv {SETTINGS}")["warnings"][0]
    TABLE.assign(h=STEPS**2 + 3).to_csv("n.csv", index=False)
    assert run(f"counts n.csv --time when {SETTINGS} --shape 5 -o a.nc")["frames"] == 4
    again = run(f"values a.nc --time time {SETTINGS}")
    assert again["period"] == ["2024-03-31 22:00", "2024-04-01 02:00"]
    for line, words in (
        ("values a.nc", "--time time"),
        ("values a.csv --times 3", "Add --time"),
        ("values a.csv --time when --times 2025-01-01", "outside"),
    ):
        assert main(line.split()) == 1
        assert words in capsys.readouterr().err


def test_ranks_read_and_write_a_series(run, folder):
    # Only the first rank's dates show their order.
    TABLE.assign(when=TABLE.when.dt.strftime("%d/%m/%Y %H:%M")).to_csv("a.csv", index=False)
    line = f"values a.csv --time when {SETTINGS} --shape 5 --std"
    line += " -o {0}.nc -o {0}.pvd -o {0}.xdmf --residuals {0}.csv"
    run(line.format("one"))
    done = mpirun(2, "-m", "fem_fit", *line.format("two").split())
    assert done.returncode == 0, done.stderr
    xr.testing.assert_allclose(xr.load_dataset("one.nc"), xr.load_dataset("two.nc"), atol=1e-3)
    assert pd.read_csv("two.csv").when.tolist() == list(TABLE.when.dt.strftime("%Y-%m-%d %H:%M"))
    last = pyvista.read(Path("two.pvd.frames/frame_00004.pvtu"))
    x, y = (xr.DataArray(axis) for axis in last.points.T[:2])
    grid = xr.load_dataset("two.nc").h[4]
    assert_allclose(last["h"], grid.sel(x=x, y=y, method="nearest"), atol=1e-10)
