"""The command line, as a user runs it."""

import subprocess
import sys
from argparse import Namespace

import numba
import numpy as np
import pandas as pd
import pytest
import pyvista
import xarray as xr
from helpers import mpirun, noisy_wave, rms, wave, wave_gradient
from matplotlib.image import imread
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.cli.console import Outcome, run_command

QUICK = "--cells 8 --order 2"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    points, values = noisy_wave()
    columns = np.column_stack([points, values, wave_gradient(points), np.arange(200) % 7])
    table = pd.DataFrame(columns, columns=["x", "y", "h", "sx", "sy", "track"])
    table.to_csv("in.csv", index=False)
    return table


def test_flags_reach_the_library(run, table):
    info = run(f"values in.csv --values H --sigma 0.05 --groups track {QUICK} -o out.nc --shape 9")
    data = ff.Values(table[["x", "y"]], table.h, sigma=0.05)
    fit = ff.fit(data, space=ff.Splines(8), energy=ff.Smoothness(2), groups=table.track)
    assert (info["smoothing"], info["files"]) == (pytest.approx(fit.smoothing), ["out.nc"])
    assert info["cv_error"] == pytest.approx(fit.cv_error)
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), fit.to_xarray(shape=9))


def test_gradients_give_a_height_map(run):
    run("gradients in.csv --values sx,sy --order 3 --smoothing 1e-6 -o out.csv --shape 20")
    grid = pd.read_csv("out.csv")
    assert list(grid) == ["x", "y", "value", "sx", "sy"]
    assert np.std(grid.value - wave(grid[["x", "y"]].to_numpy())) < 1e-3


def test_outliers_are_exported_with_their_lines(run, table):
    table.loc[[5, 50], "h"] += 10
    table[["x", "y", "h"]].to_csv("in.csv", index=False)
    run(f"values in.csv {QUICK} --robust --outliers bad.csv --residuals all.vtu --report r.html")
    assert pd.read_csv("bad.csv").line.tolist() == [7, 52, 88]  # the last is noise of 3.9 sigma
    assert_allclose(pyvista.read("all.vtu")["h_residual"][[5, 50]], 10, atol=0.3)
    with open("r.html") as page:
        assert "Suspected outliers (3 of 3)" in page.read()


def test_missing_data_are_counted_and_codes_noticed(run, table):
    table.loc[0, "h"], table.loc[1, "h"] = np.nan, -9999
    table.to_csv("in.csv", index=False)
    info = run(f"values in.csv --values h {QUICK} --smoothing 1")
    assert info["missing"] == 1
    assert "--missing -9999" in info["warnings"][0]
    assert run(f"values in.csv --values h {QUICK} --missing -9999")["missing"] == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("values absent.csv", "No such file"),
        ("values in.csv", "--values. Its columns are: x, y, h"),
        ("values in.csv --values depth", "no column 'depth'"),
        ("values in.csv --values x", "twice"),
        ("values in.csv --values h -o in.csv", "it is an input file"),
        ("values in.csv --values h -o a/b.nc", "no folder"),
        ("values in.csv --values h --outliers o.csv", "Add --robust"),
        ("values in.csv --values h --sigma track", "line 2: sigma is not above 0"),
        ("values in.csv --values h --spacing 1e-9", "output grid"),
        ("gradients in.csv --values h", "2 slopes"),
    ],
)
def test_bad_input_gives_one_line(line, message, capsys):
    assert main(line.split()) == 1
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_two_ranks_print_once_and_write_the_same(run):
    line = f"values in.csv --values sx,sy {QUICK} --smoothing 1e-3 --std --shape 9"
    run(f"{line} -o one.vtu")
    done = mpirun(2, "-m", "fem_fit", *line.split(), "-o", "two.pvtu", "-o", "two.png")
    assert (done.returncode, done.stdout.count("200 used")) == (0, 1), done.stderr
    one, two = pyvista.read("one.vtu"), pyvista.read("two.pvtu")
    nearest = [one.find_closest_point(point) for point in two.points]
    assert two.n_cells == one.n_cells
    for name in ("vector", "sx_std"):
        assert_allclose(two[name], one[name][nearest], atol=1e-8)
    failed = mpirun(2, "-m", "fem_fit", "values", "in.csv", "--values", "depth")
    assert (failed.returncode, failed.stderr.count("\n")) == (1, 1)


def test_help_starts_nothing_heavy():
    code = "import sys, fem_fit.cli as c; c.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "mpi4py", "dolfinx"} & set(loaded)


def test_the_demo(run):
    info = run("demo")
    assert info["held_out_rms"] < 15
    assert imread("output/terrain.png").std() > 0.1
    assert 300 < rms(pyvista.read("output/terrain.vtu")["elevation_m"]) < 900


def test_a_run_that_compiles_says_so_once(capsys):
    kernel = numba.njit(lambda x: x + 1)

    def command(_):
        return Outcome({"sums": [kernel(1), kernel(1.0)]}, {})

    for times in (1, 0):
        assert run_command(command, Namespace(quiet=False, json=False)) == 0
        assert capsys.readouterr().err.count("compiling") == times
