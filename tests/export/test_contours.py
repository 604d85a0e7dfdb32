"""Contours and pictures of fields whose level sets are known."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import pyvista
import shapely
from helpers import fixed, mpirun, noisy_wave, probes
from matplotlib import pyplot
from numpy.testing import assert_allclose

import fem_fit as ff
from fem_fit.cli import main
from fem_fit.io import Markers, Raster, Variables
from fem_fit.plotting import draw_fit


def bowl(dim):
    """The squared distance from the middle, which order 3 gives back exactly."""
    points = probes(dim)
    return ff.fit(ff.Values(points, np.sum((points - 0.5) ** 2, 1)), **fixed(dim, 2, order=3))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_the_contours_of_a_bowl_are_circles(suffix, folder):
    bowl(2).write(f"a.{suffix}", levels=[0.16, 0.04, 7], shape=101)
    lines = geopandas.read_file(f"a.{suffix}")
    assert list(lines.level) == [0.04, 0.16] and lines.is_ring.all()
    assert_allclose(shapely.length(lines.geometry), 2 * np.pi * np.array([0.2, 0.4]), rtol=5e-3)


def test_an_isosurface_is_a_closed_sphere_that_faces_uphill(folder):
    bowl(3).write("a.vtp", levels=0.16, shape=30, std=True)
    sphere = pyvista.read("a.vtp")
    assert sphere.n_open_edges == 0 and sphere.area == pytest.approx(4 * np.pi * 0.16, rel=0.05)
    assert np.all(np.vecdot(sphere.face_normals, sphere.cell_centers().points - 0.5) >= 0)
    assert np.all(sphere["value"] == 0.16) and np.all(sphere["value_std"] >= 0)


def test_levels_are_round_or_refused(folder, capsys):
    fit = bowl(2)
    for levels, expected in ((None, np.arange(1, 10) / 20), ("0.1..0.3@0.1", [0.1, 0.2, 0.3])):
        fit.write("a.gpkg", levels=levels, shape=30)
        assert [n for n in geopandas.read_file("a.gpkg").level.unique() if 0 < n < 0.5] == list(
            expected
        )
    fit.save("a.fit")
    for flags, words in (
        ("-o a.gpkg --levels 9", "crosses none"),
        ("-o a.gpkg --levels ..@0", "positive step"),
        ("-o a.gpkg --levels ..@1e-9", "longer one"),
        ("-o a.nc --levels 1", "are for contours"),
    ):
        assert main(["eval", "a.fit", *flags.split()]) == 1
        assert words in capsys.readouterr().err


def test_lines_end_at_a_fault_and_an_outline_on_two_ranks(folder):
    x, y = (points := probes() * [1, 0.8]).T
    wedge = shapely.Polygon([(0, 0), (1, 0), (1, 0.8), (0, 1)])
    data, fault = ff.Values(points, y + 0.25 * (x > 0.5)), shapely.LineString([(0.5, -1), (0.5, 2)])
    settings = fixed() | {"domain": wedge, "space": ff.Lagrange(2, 0.3)}
    ff.fit(data, faults=fault, **settings).save("a.fit")
    line = "eval a.fit --levels 0.55,0.95 --shape 12 --region 0,0.9,0,1 -o a.gpkg"
    done = mpirun(2, "-m", "fem_fit", *line.split())
    assert done.returncode == 0, done.stderr
    expected = [
        (0, 0.55, 0.5, 0.55),
        (0, 0.95, 0.25, 0.95),
        (0.5, 0.3, 0.9, 0.3),
        (0.5, 0.7, 0.9, 0.7),
    ]
    assert_allclose(
        sorted(geopandas.read_file("a.gpkg").bounds.to_numpy().round(6).tolist()), expected
    )


def test_a_series_has_the_same_levels_at_all_times(folder):
    points, times = np.tile(probes(count=30), (2, 1)), np.repeat([1, 2], 30)
    settings = fixed(cells=2, smoothing=1e-8)
    settings["energy"] = ff.Smoothness(2, 5, duration=1, static=(1, 1e-6))
    fit = ff.fit(ff.Values(points, 0.9 * points[:, 0] * times**2 + 0.05, time=times), **settings)
    fit.write("a.gpkg", shape=9)
    lines = geopandas.read_file("a.gpkg")
    assert list(lines.time) == [1] + [2] * 7
    assert_allclose(lines.bounds.minx, (lines.level - 0.05) / lines.time**2 / 0.9, atol=0.02)


@pytest.mark.parametrize(
    ("names", "shift", "is_section", "is_signed", "is_shaded"),
    [
        (["x", "depth", "salt [psu]"], 0, True, False, False),
        (["x", "y", "anomaly"], -0.9, False, True, False),
        (["x", "y", "elevation"], -0.9, False, False, True),
    ],
)
def test_a_picture_suits_what_it_shows(names, shift, is_section, is_signed, is_shaded):
    table = pd.DataFrame(np.c_[probes(), probes().sum(axis=1) + shift], columns=names)
    table[names[1]] *= 0.01 if is_section else 1
    settings = fixed(cells=2) | {"domain": None}
    axes = ff.fit(ff.Values(table[names[:2]], table[names[2]]), **settings).plot().axes[0]
    (bar,), image = axes.child_axes, axes.images[0].get_array()
    assert bar.get_ylabel() == names[2] and axes.yaxis_inverted() == is_section
    assert axes.get_aspect() == pytest.approx(50 if is_section else 1, rel=0.1)
    assert (sum(bar.get_ylim()) == 0) == is_signed
    top = pyplot.get_cmap("RdBu_r" if is_signed else "viridis")(1.0)
    assert np.allclose(image[-1, -1], top) != is_shaded
    assert "0.6" in [text.get_text() for text in axes.texts]
    pyplot.close("all")


def drawn(height, points):
    """The map of a function of x and y on the unit square, with data at the points."""
    axis = np.linspace(0, 1, 101)
    values = height(*np.meshgrid(axis, axis, indexing="ij")).ravel()
    raster = Raster([axis, axis], ("x", "y"), Variables({"h": values}, ("h",)))
    figure = draw_fit(raster, Markers(points, None, points, points[:0], (axis, axis)))
    figure.draw_without_rendering()
    return figure.axes[0]


def test_labels_keep_off_a_steep_slope_the_data_and_each_other():
    points = probes(count=60)
    axes = drawn(lambda x, y: 1000 + 300 * x + 300 * np.tanh(60 * (x - 0.5)), points)
    boxes = [text.get_window_extent() for text in axes.texts]
    assert len(boxes) > 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert not any(box.count_contains(axes.transData.transform(points)) for box in boxes)
    assert min(abs(text.get_position()[0] - 0.5) for text in axes.texts) > 0.015


def test_a_skewed_map_spends_its_colours_on_the_low_values():
    for height, middle in ((lambda x, y: 5 + x**6, 5.5), (lambda x, y: x**6, 0.25)):
        (bar,) = drawn(height, np.empty((0, 2))).child_axes
        half_way_up = (bar.transAxes - bar.transData).transform((0, 0.5))[1]
        assert half_way_up == pytest.approx(middle, abs=0.01)


def test_a_standard_deviation_is_labelled_with_its_unit_once():
    points, values = noisy_wave()
    fit = ff.fit(ff.Values(points, pd.Series(values, name="depth (m)")), **fixed())
    bars = [bar for axes in fit.plot(std=True).axes for bar in axes.child_axes]
    assert [bar.get_ylabel() for bar in bars] == ["depth (m)", "depth_std (m)"]
