"""Totals whose density follows a weight or classes of land."""

import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import fem_fit as ff
from fem_fit.observations.classes import class_densities

CENTRES = (np.arange(12) + 0.5) / 12
X, Y = np.meshgrid(CENTRES, CENTRES)
PIXELS = shapely.box(X - 1 / 24, Y - 1 / 24, X + 1 / 24, Y + 1 / 24).ravel()
WEIGHTS = np.random.default_rng(0).choice([0, 0, 1, 1, 2.5, np.nan], X.shape)
DISC, SQUARE = shapely.Point(0.3, 0.4).buffer(0.2, quad_segs=3), shapely.box(0, 0, 1, 1)
CORNER = shapely.Polygon([(0.55, 1), (1, 0.3), (1, 1)])
REGIONS = np.array([DISC, CORNER, SQUARE - DISC - CORNER])
PROBE = shapely.Polygon([(0.1, 0.05), (0.93, 0.4), (0.6, 0.9)])
SPACE = ff.Lagrange(1, size=0.2)


def raster(values, x=CENTRES, y=CENTRES, **attrs):
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), attrs=attrs)


def integrals(shapes, values=WEIGHTS):
    """Of the steps, by Shapely."""
    areas = shapely.area(shapely.intersection(np.reshape(shapes, (-1, 1)), PIXELS))
    return areas @ np.nan_to_num(values).ravel()


def fitted(totals, **source):
    return ff.fit(ff.Totals(REGIONS, totals, **source), space=SPACE)


@pytest.mark.parametrize("kind", ["raster", "polygons"])
def test_a_multiple_of_the_weight_is_found_exactly(kind, tmp_path):
    layer = geopandas.GeoDataFrame({"built": WEIGHTS.ravel()}, geometry=PIXELS)
    fit = fitted(7 * integrals(REGIONS), ancillary=raster(WEIGHTS) if kind == "raster" else layer)
    fit.save(tmp_path / "a.fit")
    for each in (fit, ff.load(tmp_path / "a.fit")):
        assert_allclose(each.integrate(PROBE), 7 * integrals(PROBE), rtol=1e-8)
        assert_allclose(each(np.dstack([X, Y]) + 0.04), 7 * np.nan_to_num(WEIGHTS), atol=1e-7)
    grid = fit.to_xarray(region=ff.Box([1 / 24] * 2, [23 / 24] * 2), shape=12)
    assert_allclose(grid["density"], 7 * np.nan_to_num(WEIGHTS), atol=1e-7)


def test_totals_stay_exact_and_std_has_the_weight():
    fit, at = fitted([90, 0.1, 5], ancillary=raster(WEIGHTS)), np.dstack([X, Y])
    assert_allclose(fit.integrate(REGIONS), [90, 0.1, 5], rtol=1e-7)
    assert fit(np.random.default_rng(0).random((2000, 2))).min() >= 0
    assert ((fit.std(at) > 0) == (WEIGHTS > 0)).all()
    assert_allclose(fit.to_xarray(shape=9)["total"].sum(), 95.1)


def test_regions_with_no_weight_or_no_people(tmp_path):
    values = np.where(shapely.intersects(PIXELS, CORNER).reshape(X.shape), 0, WEIGHTS)
    totals = [0, 3, 7 * integrals(REGIONS[2], values)[0]]
    with pytest.warns(ff.FitWarning, match="throughout region 1, with a total of 3"):
        fitted(totals, ancillary=raster(values)).save(tmp_path / "a.fit")
    fit = ff.load(tmp_path / "a.fit")
    assert_allclose(fit.integrate(REGIONS), totals, atol=1e-8)
    assert_allclose(fit.residuals, 0, atol=1e-8)
    # Neither disturbs the third region.
    assert_allclose(fit.integrate(PROBE & REGIONS[2]), 7 * integrals(PROBE & REGIONS[2], values))
    assert_allclose(fit([[0.9, 0.9], [0.3, 0.4]]), [3 / CORNER.area, 0])


def test_a_weight_function_still_multiplies_the_totals_alone():
    totals = 2 * integrals(REGIONS)
    fit = fitted(totals, ancillary=raster(WEIGHTS), weight=lambda p: np.full(len(p), 2))
    assert_allclose(fit.integrate(REGIONS), totals / 2)


def test_degrees_with_a_projected_raster():
    """The raster's system keeps areas, so the totals are sums over its own pixels."""
    back = pyproj.Transformer.from_crs(3035, 4326, always_xy=True).transform

    def in_degrees(shapes):
        metres = shapely.transform(shapely.segmentize(shapes, 0.02), lambda p: 4e6 + 1e5 * p)
        return shapely.transform(metres, back, interleaved=False)

    source = raster(WEIGHTS, *[4e6 + 1e5 * CENTRES] * 2, crs="EPSG:3035")
    data = ff.Totals(in_degrees(REGIONS), 1e4 * integrals(REGIONS), ancillary=source)
    fit = ff.fit(data, crs=4326, space=ff.Lagrange(1, size=20))
    assert_allclose(fit.integrate(in_degrees(PROBE)), 1e4 * integrals(PROBE), rtol=2e-3)
    at = np.dstack(back(4e6 + 1e5 * X, 4e6 + 1e5 * Y))
    assert_allclose(fit(at), np.nan_to_num(WEIGHTS), rtol=2e-3)


@pytest.mark.parametrize("kind", ["raster", "polygons"])
def test_no_place_on_the_globe_counts_twice(kind):
    west, (lon, lat) = np.arange(-180, 180, 90), (np.arange(5, 360, 10), np.arange(-85, 90, 10))
    belt, source = shapely.box(west, -30, west + 90, 30), raster(np.ones((18, 36)), lon, lat)
    source = source if kind == "raster" else geopandas.GeoSeries(belt, crs=4326)
    fit = ff.fit(ff.Totals(belt, [90] * 4, ancillary=source), crs=4326, space=ff.Lagrange(1, 3000))
    strips = shapely.box([-180, 0, 170], -30, [-170, 10, 180], 30)
    assert_allclose(fit.integrate(strips), 10, rtol=1e-3)


def test_classes_are_found_from_the_totals():
    rng, axis = np.random.default_rng(1), (np.arange(60) + 0.5) / 60
    cover = gaussian_filter(rng.normal(size=(3, 60, 60)), (0, 3, 3)).argmax(axis=0)
    density = np.array([100, 20, 0.0])[cover]
    x, y = np.indices((6, 6)).reshape(2, -1)[::-1] / 6
    totals = density.reshape(6, 10, 6, 10).sum(axis=(1, 3)).ravel() / 3600
    names = np.array(["town", "farm", "lake"])[cover]
    data = ff.Totals(
        shapely.box(x, y, x + 1 / 6, y + 1 / 6), totals, classes=raster(names, axis, axis)
    )
    fit = ff.fit(data, space=SPACE)
    found = fit.effects["estimate"]
    assert_allclose(
        found[[f"classes[{n}]" for n in ("town", "farm", "lake")]], [100, 20, 0], atol=5
    )
    assert "classes[town]" in fit.summary()
    assert np.abs(fit(np.dstack(np.meshgrid(axis, axis))) - density).sum() < 0.1 * density.sum()


def test_many_regions_overrule_the_prior_and_a_few_leave_it():
    rng, truth = np.random.default_rng(0), np.array([50, 10, 3, 1])
    areas, centres = rng.gamma(0.3, size=(600, 4)), rng.random((600, 2))
    totals = areas @ truth * np.exp(rng.normal(0, 0.2, 600) + centres[:, 0])
    found = class_densities(areas, totals, centres, "abcd")[:, 0]
    assert_allclose(found / found[0], truth / 50, rtol=0.15)
    areas, centres = rng.gamma(3, size=(8, 4)), centres[:8]
    found = class_densities(areas, areas.sum(axis=1) * rng.lognormal(0, 0.2, 8), centres, "abcd")
    assert (
        np.ptp(found[:, 0]) < 0.3
    )  # a few regions of one density are no reason to tell them apart
    found = class_densities(np.ones((1, 4)), np.array([8.0]), centres[:1], "abcd")
    assert_allclose(found[:, 0].sum(), 8)
    assert found[:, 1].min() > 0.5


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ({"ancillary": raster(WEIGHTS - 1)}, {}, "falls to -1"),
        ({"ancillary": raster(0 * X)}, {}, "0 or has no data in every region"),
        ({"ancillary": raster(WEIGHTS)[:, :8]}, {}, "does not cover regions 1, 2"),
        ({"ancillary": raster(X), "classes": raster(X)}, {}, "not both"),
        ({"ancillary": raster(X)}, {"bounds": (0, 5)}, "a bound of 0"),
    ],
)
def test_errors(source, options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.fit(ff.Totals(REGIONS, [1, 2, 3], **source), **options)
