"""Densities from totals over regions."""

import numpy as np
import pandas as pd
import problems
import pytest
import shapely
from census import THREE, districts
from dense import Dense
from helpers import fixed, noisy_wave, probes, unit_box, wave
from numpy.testing import assert_allclose

import fem_fit as ff

SPACES = [ff.Lagrange(1, 0.2), ff.Lagrange(2, 0.3), ff.Argyris(0.4), ff.Splines(7)]


@pytest.mark.parametrize(
    ("n", "expected"),
    [(8, (9.540, 17.039)), (16, (9.711, 17.010)), (24, (9.747, 17.004)), (32, (9.761, 17.002))],
)
def test_dyn_and_fergusons_table(n, expected):
    fit = ff.fit(ff.Totals(THREE, [4, 8, 2]), domain=unit_box(), space=ff.Lagrange(1, 1 / n))
    assert_allclose(fit([[0.5, 0], [0, 0.5]]), expected, atol=5e-4)


@pytest.mark.parametrize("space", [ff.Lagrange(1, 1 / 8), ff.Splines(6, 2)], ids=repr)
def test_jor_agrees_with_the_direct_solver(space):
    data = ff.Totals(THREE, [4, 8, 2])
    direct, jor = (
        ff.fit(data, domain=unit_box(), space=space, solver=s) for s in ("direct", "jor")
    )
    assert jor.info["solver"] == "jor"
    assert_allclose(jor(probes()), direct(probes()), atol=1e-7)


AWKWARD = [
    shapely.Point(0.5, 0.5).buffer(0.4, 40) - shapely.box(0.3, 0.3, 0.6, 0.7),
    shapely.Polygon([(0.1, 0.1), (0.9, 0.1001), (0.9, 0.1002)]),
    shapely.box(0.7, 0.7, 0.7001, 0.7001),
    shapely.box(0, 0, 0.2, 0.2) | shapely.box(0.8, 0.8, 1, 1),
    shapely.Polygon([(0, 0), (1, 0), (1, 1), (0.5, 0.1), (0, 1)]),
]


@pytest.mark.parametrize(("space", "degree"), [*zip(SPACES, (1, 2, 5, 3), strict=True)], ids=repr)
def test_integrals_of_a_polynomial_are_exact(space, degree):
    def polynomial(p):
        return (1 + p[:, 0] - 0.5 * p[:, 1]) ** degree

    points = np.random.default_rng(0).random((3000, 2))
    settings = fixed(order=1, smoothing=0) | {"space": space}
    fit = ff.fit(ff.Values(points, polynomial(points)), **settings)
    assert_allclose(
        fit.integrate(AWKWARD), problems.integrate(polynomial, np.array(AWKWARD)), rtol=1e-6
    )


def test_integrals_reach_the_parts_of_an_outline_that_the_mesh_leaves_out():
    disc = shapely.Point(0.5, 0.5).buffer(0.5, 300)
    points = probes() * 0.6 + 0.2
    settings = fixed() | {"domain": disc, "space": ff.Lagrange(2, 0.2)}
    fit = ff.fit(ff.Values(points, 1 + points[:, 0]), **settings)
    assert fit.integrate(shapely.box(-1, -1, 2, 2)) == pytest.approx(1.5 * disc.area, rel=1e-5)


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_overlapping_weighted_totals_are_kept(space):
    def weight(p):
        return 1 + p[:, 0] ** 2

    regions = np.array([AWKWARD[0], *AWKWARD[3:], THREE[0]])
    data = ff.Totals(regions, [1, 0.2, 0.9, 0.5], weight=weight)
    fit = ff.fit(
        data, domain=unit_box(), space=space, energy=ff.Smoothness(min(space.max_order(0), 2))
    )
    assert_allclose(
        problems.integrate(lambda p: weight(p) * fit(p), regions, 40), data.totals, rtol=3e-4
    )
    assert np.abs(fit.residuals).max() < 1e-12


def box_rows(dense, boxes):
    return np.array(
        [
            np.kron(dense.line.integrate(x0, x1), dense.line.integrate(y0, y1))
            for x0, y0, x1, y1 in boxes
        ]
    )


@pytest.mark.parametrize(("length", "cells"), [(None, 6), (0.3, 6), (None, 40)])
def test_noisy_and_exact_totals_mixed_with_points_match_a_dense_solution(length, cells, rng):
    corners = rng.uniform(0, 0.4, (8, 2))
    boxes = np.hstack([corners, corners + rng.uniform(0.1, 0.6, (8, 2))])
    totals, (points, values), dense = rng.normal(0, 0.1, 8), noisy_wave(10), Dense(cells, 2, length)
    sigma = np.r_[0, 0, np.full(6, 0.05)]
    fit = ff.fit(
        ff.Totals(shapely.box(*boxes.T), totals, sigma=sigma),
        ff.Values(points, values),
        **fixed(cells=cells, length=length),
    )
    held, rows = (
        box_rows(dense, boxes[:2]),
        np.vstack([box_rows(dense, boxes[2:]) / 0.05, dense.rows(points)]),
    )
    data, at = np.r_[totals[2:] / 0.05, values], dense.rows(probes())
    expected, covariance = (
        dense.solve(rows, data, 1e-3, held, totals[:2]),
        dense.covariance(rows, 1e-3, held),
    )
    assert_allclose(fit(probes()), at @ expected, atol=1e-7)
    assert_allclose(fit.residuals[0], totals - box_rows(dense, boxes) @ expected, atol=1e-8)
    edf = np.trace(rows @ covariance @ rows.T)
    assert fit.edf == pytest.approx(edf + 2, abs=0.02)
    variance = np.sum((rows @ expected - data) ** 2) / (16 - edf)
    assert_allclose(
        fit.std(probes()), np.sqrt(variance * np.sum(at @ covariance * at, axis=1)), rtol=5e-3
    )


def test_the_smoothing_of_noisy_totals_is_remls(rng):
    corners = np.stack(np.meshgrid(*[np.arange(7) / 7] * 2), axis=-1).reshape(-1, 2)
    boxes, dense = np.hstack([corners, corners + 1 / 7]), Dense(8, 2)
    totals = (wave(corners + 1 / 14) + rng.normal(0, 0.1, 49)) / 49
    fit = ff.fit(
        ff.Totals(shapely.box(*boxes.T), totals, sigma=0.002), **fixed(cells=8, smoothing="auto")
    )
    tried = np.geomspace(1e-3, 1e3, 49)
    scores = [dense.reml(box_rows(dense, boxes) / 0.002, totals / 0.002, s, 3) for s in tried]
    assert fit.smoothing == pytest.approx(tried[np.argmin(scores)], rel=0.4)


def test_the_default_resolves_a_tiny_region_and_can_be_repeated():
    town = shapely.box(0.3, 0.3, 0.301, 0.301)
    data = ff.Totals([THREE[0], THREE[1] - town, THREE[2], town], [4, 8, 2, 1e-3])
    fit = ff.fit(data, bounds=(0, None))
    assert fit.energy == ff.Smoothness(1)
    assert 1000 < fit([0.3005, 0.3005]) < 1300
    again = ff.fit(data, bounds=(0, None), domain=fit.domain, space=fit.space, energy=fit.energy)
    assert_allclose(again(probes()), fit(probes()), atol=1e-9)


@pytest.mark.parametrize("space", [ff.Lagrange(1, 0.1), ff.Splines(40)], ids=repr)
def test_an_island_takes_its_level_from_its_regions_mainland(space):
    island, lone = shapely.box(1.2, 0.6, 1.3, 0.7), shapely.box(1.2, 0.1, 1.3, 0.2)
    regions = [THREE[0] | island, *THREE[1:], lone]
    fit = ff.fit(ff.Totals(regions, [4, 2, 1, 0.07]), space=space)
    assert fit([1.25, 0.65]) == pytest.approx(fit([0.99, 0.65]), rel=0.25)
    assert fit([1.25, 0.15]) == pytest.approx(7)
    assert np.isnan(fit([1.1, 0.65]))
    assert_allclose(fit.integrate(regions), [4, 2, 1, 0.07], rtol=1e-10)


def test_a_ragged_coast_keeps_every_total(rng):
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    radii = 0.4 + 0.05 * np.sin(9 * angles) + rng.normal(0, 0.0005, 3000)
    land = shapely.Polygon(0.5 + radii[:, None] * np.c_[np.cos(angles), np.sin(angles)])
    regions = shapely.intersection(THREE, land)
    fit = ff.fit(ff.Totals(regions, 3 * shapely.area(regions)), space=ff.Lagrange(1, 0.1))
    assert_allclose(fit(probes() * 0.4 + 0.3), 3, rtol=1e-9)


def test_census_shapes_as_they_come():
    bow = shapely.Polygon([(0, 0), (0.5, 1), (0.5, 0), (0, 1)])
    totals = pd.Series([4, 8, np.nan, 5, 0], list("abcde"))
    with pytest.warns(ff.FitWarning, match="total of 5, .* region d"):
        fit = ff.fit(ff.Totals([THREE[0], bow, THREE[2], None, shapely.Polygon()], totals))
    assert_allclose(fit.integrate([THREE[0], bow]), [4, 8])
    assert np.isnan(fit.residuals).tolist() == [False, False, True, True, True]
    assert np.isfinite(fit([0.9, 0.1]))


@pytest.mark.parametrize("dim", [2, 3])
def test_tagged_cells(dim, tmp_path):
    solid = (
        "Rectangle({}) = {{{}, 0, 0, 1, 1}};" if dim == 2 else "Box({}) = {{{}, 0, 0, 1, 1, 1}};"
    )
    kind = "Surface" if dim == 2 else "Volume"
    (tmp_path / "two.geo").write_text(
        f'SetFactory("OpenCASCADE");\n{solid.format(1, 0)}\n{solid.format(2, 1)}\nCoherence;\n'
        f'Physical {kind}("west", 7) = {{1}};\nPhysical {kind}(8) = {{2}};\n'
        "Mesh.MeshSizeMax = 0.4;\n"
    )
    data = ff.Totals(["west", 8], [1, 3])
    fit = ff.fit(data, domain=tmp_path / "two.geo", space=ff.Lagrange(2, 0.5))
    x = probes(dim)[:, 0]  # the histospline: a parabola in each half, level at the ends
    assert_allclose(fit(probes(dim)), 0.5 + 1.5 * x**2, atol=1e-8)
    assert_allclose(fit.integrate([8, 7]), [3, 1])


@pytest.mark.parametrize("options", [{}, {"spacing": 0.13}, {"shape": 7}])
def test_rasters_hold_cell_averages(options, tmp_path):
    import rasterio

    cells, totals = districts()
    fit = ff.fit(
        ff.Totals(cells[1:], pd.Series(totals[1:], name="people")), space=ff.Lagrange(1, 0.1)
    )
    grid = fit.to_xarray(**options)
    assert float(grid["people"].sum()) == pytest.approx(totals[1:].sum(), rel=1e-10)
    fit.write(tmp_path / "out.tif", **options)
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions == ("people_density", "people", "cell_area")
        assert np.nansum(file.read(1)) * np.prod(file.res) == pytest.approx(totals[1:].sum())
        pixel = shapely.box(*file.window_bounds(((3, 4), (2, 3))))
        assert file.read(2)[3, 2] == pytest.approx(fit.integrate(pixel))


def test_totals_that_repeat_each_other_are_harmless():
    settings = {"domain": unit_box(), "space": ff.Lagrange(1, 1 / 8)}
    nested = ff.fit(ff.Totals([*THREE, THREE[0] | THREE[2]], [4, 8, 2, 6]), **settings)
    assert nested([0.5, 0]) == pytest.approx(9.540, abs=5e-4)


def named(totals):
    return pd.Series(totals, ["Ash", "Birch", "Cedar", "Dale"][: len(totals)])


SMALL = {"space": ff.Lagrange(1, 0.2)}
REFUSALS = {
    "conflict.* regions Ash, Cedar, Dale of": lambda: ff.fit(
        ff.Totals([*THREE, THREE[0] | THREE[2]], named([4, 8, 2, 7])), **SMALL
    ),
    "below the lower bound of 0 in region Birch": lambda: ff.fit(
        ff.Totals(THREE, named([4, -8, 2])), bounds=(0, None)
    ),
    "above the upper bound of 10 in regions Ash, Birch": lambda: ff.fit(
        ff.Totals(THREE, named([4, 8, 2])), bounds=(0, 10)
    ),
    "within the bounds .* regions Ash, Cedar": lambda: ff.fit(
        ff.Totals([*THREE[:2], THREE[0] | THREE[2]], named([4, 8, 3])), bounds=(0, None), **SMALL
    ),
    "3 regions but totals": lambda: ff.Totals(THREE, [1, 2]),
    "must be polygons": lambda: ff.Totals([shapely.Point(0, 0)], [1]),
    "infinite for region 1": lambda: ff.Totals(THREE, [1, np.inf, 1]),
    "tagged mesh": lambda: ff.fit(ff.Totals([1, 2], [1, 2])),
    "no region has both": lambda: ff.fit(ff.Totals(THREE, [np.nan] * 3)),
    "robust judges": lambda: ff.fit(ff.Totals(THREE, [4, 8, 2], sigma=1), robust=True),
    "does not support totals": lambda: ff.fit(ff.Totals(THREE, [4, 8, 2]), space=ff.Meshless()),
    "degree 1": lambda: ff.fit(ff.Totals(THREE[:2], [4, 8]), energy=ff.Smoothness(2)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()
