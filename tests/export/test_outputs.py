"""Files, read back by other libraries."""

import html

import numpy as np
import pandas as pd
import pytest
import pyvista
import xarray as xr
from helpers import fixed
from matplotlib import pyplot
from matplotlib.image import imread
from numpy.testing import assert_allclose

import fem_fit as ff

ODD = '=a<b> & "c"/$\\x$'


def linear_fit(coordinates, names, **options):
    """Component i is (i + 1) * x - y."""
    dim = len(coordinates)
    points = pd.DataFrame(np.random.default_rng(0).random((60, dim)), columns=coordinates)
    values = pd.DataFrame(truth(points.to_numpy(), len(names)), columns=names)
    return ff.fit(ff.Values(points, values), **fixed(dim, 2), **options)


def truth(points, count):
    return points[:, :1] * np.arange(1, count + 1) - points[:, 1:2]


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", [".vtu", ".pvtu", ".xdmf"])
def test_paraview_files(suffix, dim, tmp_path):
    names = ["flow_a", "flow_b", "flow_c"][:dim]
    linear_fit(list("xyz")[:dim], names).write(tmp_path / f"out{suffix}", shape=6, std=True)
    mesh = pyvista.read(tmp_path / f"out{suffix}")
    assert set(mesh.point_data) >= {
        "flow",
        "divergence",
        *names,
        *(f"{name}_std" for name in names),
    }
    assert_allclose(mesh["flow"][:, :dim], truth(mesh.points, dim), atol=1e-9)
    assert_allclose(mesh["flow_b"], truth(mesh.points, 2)[:, 1], atol=1e-9)
    sizes = mesh.compute_cell_sizes()["Area" if dim == 2 else "Volume"]
    assert_allclose(sizes, 0.2**dim)


def test_netcdf_follows_the_cf_conventions(tmp_path):
    fit = linear_fit(["lon", "lat"], ["depth"])
    fit.write(tmp_path / "out.nc", spacing=(0.25, 0.1), std=True)
    with xr.open_dataset(tmp_path / "out.nc") as grid:
        assert grid["depth"].dims == grid["depth_std"].dims == ("lat", "lon")
        assert grid["lon"].attrs["units"] == "degrees_east"
        assert_allclose(grid["lon"], [0, 0.25, 0.5, 0.75, 1])
        assert_allclose(grid["depth"], (grid["lon"] - grid["lat"]).T, atol=1e-9)
        xr.testing.assert_equal(grid, fit.to_xarray(spacing=(0.25, 0.1), std=True))


def test_csv_leaves_out_nodes_outside_the_domain(tmp_path):
    fit = linear_fit(["e", "n"], ["h"])
    fit.write(tmp_path / "out.csv", spacing=0.5, region=ff.Box((0, 0), (2, 1)), std=True)
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["e", "n", "h", "h_std"]
    assert len(table) == 9
    assert_allclose(table.h, table.e - table.n, atol=1e-9)


def test_odd_names_stay_text(tmp_path):
    fit = linear_fit(["x", "y"], [ODD], robust=True)
    for suffix in (".vtu", ".xdmf", ".nc", ".csv", ".png"):
        fit.write(tmp_path / f"out{suffix}", shape=5)
    assert list(pyvista.read(tmp_path / "out.vtu").point_data) == [ODD]
    assert list(pd.read_csv(tmp_path / "out.csv"))[2] == f"'{ODD}"
    with xr.open_dataset(tmp_path / "out.nc") as grid:
        assert [variable.long_name for variable in grid.values()] == [ODD]
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert html.escape(ODD) in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("dim", "count", "panels"), [(2, 1, 2), (2, 2, 2), (2, 3, 6), (3, 1, 4), (3, 3, 4)]
)
def test_pictures_need_no_display(dim, count, panels, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    figure = linear_fit(list("xyz")[:dim], list("abc")[:count]).plot(std=dim == 2)
    assert len(figure.axes) == panels
    assert all(np.ptp(axes.images[0].get_array()) > 0.1 for axes in figure.axes)
    pyplot.close(figure)


def test_the_report_as_a_picture(tmp_path):
    linear_fit(["x", "y"], ["h"]).report(tmp_path / "report.png")
    assert imread(tmp_path / "report.png").std() > 0.1


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_, path, **__):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    fit, target = linear_fit(["x", "y"], ["h"]), tmp_path / "out.csv"
    target.write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    with pytest.raises(ff.FitError, match="No space left"):
        fit.write(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.xyz", {}, r"one of \.nc"),
        ("absent/out.nc", {}, "no folder"),
        ("out.nc", {"spacing": 1e-9}, "at most"),
        ("out.nc", {"spacing": 1, "shape": 5}, "not both"),
    ],
)
def test_outputs_that_cannot_be_made(name, options, message, tmp_path):
    with pytest.raises(ff.InputError, match=message):
        linear_fit(["x", "y"], ["h"]).write(tmp_path / name, **options)
