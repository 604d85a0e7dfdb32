"""Longitude and latitude, other coordinate systems, and files that carry them."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from helpers import fixed, noisy_wave, probes, rms, wave
from numpy.testing import assert_allclose

import fem_fit as ff

GLOBE = pyproj.Geod(ellps="WGS84")
PLAIN = {"energy": ff.Smoothness(3), "space": ff.Splines(14), "smoothing": "gcv"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(mesh limits|correlated)")


def degrees(unit, west=-10, south=40, size=20):
    return pd.DataFrame(unit * size + [west, south], columns=["lon", "lat"])


def derivatives(function, at, step=100.0):
    """For each metre east and north, by differences along the globe."""
    lon, lat = np.asarray(at).T

    def ahead(bearing):
        ends = GLOBE.fwd(lon, lat, 0 * lon + bearing, 0 * lon + step)
        return function(np.column_stack(ends[:2]))

    return np.stack([(ahead(b) - ahead(b + 180)) / (2 * step) for b in (90, 0)], axis=-1)


def hill(p):
    lon, lat = np.radians(np.asarray(p)).T
    return 1e6 * np.cos(lat) * np.sin(lon + 0.3) * (1 + np.sin(lat))


def test_a_field_across_the_180th_meridian_fits_as_at_longitude_0():
    points, values = noisy_wave()
    expected = ff.fit(ff.Values(degrees(points), values))(degrees(probes()))
    assert rms(expected - wave(probes())) < 0.02
    for west, seam in ((170, 180), (170, 360), (350, 360)):
        data, at = (degrees(p, west) for p in (points, probes()))
        data["lon"] -= 360 * (data["lon"] > seam)
        fit = ff.fit(ff.Values(data, values))
        assert_allclose(fit(at), expected, atol=2e-3)
        grid = fit.to_xarray()
        assert np.ptp(grid["lon"].values) < 20
        assert not grid["value"].isnull().any()


def test_distances_are_true_and_gradients_are_for_each_metre_east_and_north():
    points, at = degrees(probes(count=600), south=55), degrees(probes()[:50] * 0.8 + 0.1, south=55)
    expected = derivatives(hill, at)
    for data in (ff.Values(points, hill(points)), ff.Gradients(points, derivatives(hill, points))):
        fit = ff.fit(data, **PLAIN)
        assert_allclose(fit.gradient(at), expected, atol=2e-5)
    assert "derivatives per m" in fit.summary()


@pytest.mark.parametrize("energy", [ff.Smoothness(3), ff.DivergenceFree(3)], ids=repr)
@pytest.mark.parametrize("polar", [False, True])
def test_a_solid_rotation_has_no_divergence_on_the_globe(energy, polar):
    def flow(p):
        return derivatives(
            lambda q: 6.4e6 * np.cos(np.radians(q[:, 1])) * np.cos(np.radians(q[:, 0])), p
        )[:, ::-1] * [1, -1]

    def places(unit):
        return degrees(unit * [18, 0.9], -180, 70) if polar else degrees(unit, 20)

    points, at = places(probes(count=500)), places(probes()[:50] * 0.8 + 0.1).to_numpy()
    fit = ff.fit(ff.Values(points, flow(points)), energy=energy, space=ff.Splines(8, 4))
    assert_allclose(fit(at), flow(at), atol=1e-4)
    assert np.nanmax(np.abs(fit.residuals)) < 1e-4
    size = np.abs(fit.gradient(at)).max()
    assert np.abs(fit.divergence(at)).max() < (1e-9 if energy.depth else 5e-3) * size
    assert_allclose(fit.gradient(at), derivatives(fit, at), atol=5e-3 * size)
    vorticity = 2 * np.cos(np.radians(at[:, 1])) * np.cos(np.radians(at[:, 0])) / 6.37e6
    assert_allclose(fit.curl(at), vorticity, atol=0.02 * vorticity.max())
    assert np.isfinite(fit.std(at)).all()


def test_densities_are_per_square_kilometre_and_rasters_keep_the_sum():
    boxes = [shapely.box(175, lat, 185, lat + 10) for lat in (50, 60)]
    areas = np.array(
        [abs(GLOBE.geometry_area_perimeter(shapely.segmentize(b, 0.01))[0]) for b in boxes]
    )
    wrapped = shapely.transform(boxes, lambda p: p - [360, 0] * (p[:, :1] > 180))
    regions = geopandas.GeoSeries(wrapped, crs=4326)
    fit = ff.fit(ff.Totals(regions, 7e-6 * areas), space=ff.Lagrange(1, 200))
    assert_allclose(fit([[176, 51], [-176, 69]]), 7, rtol=1e-5)
    assert float(fit.to_xarray(shape=40)["total"].sum()) == pytest.approx(7e-6 * areas.sum())
    inner = (
        geopandas.GeoSeries([shapely.box(176, 52, 179, 58)], crs=4326).segmentize(0.1).to_crs(32660)
    )
    assert fit.integrate(inner)[0] == pytest.approx(7e-6 * inner.area[0], rel=2e-3)


def test_data_and_outline_may_differ_in_crs(tmp_path):
    lake = geopandas.GeoSeries([shapely.Point(5e5, 55e5).buffer(3e4)], crs=32632)
    lake.to_file(tmp_path / "utm.gpkg")
    lake.to_crs(4326).to_file(tmp_path / "degrees.geojson")
    metres = (probes() - 0.5) * 4e4 + [5e5, 55e5]
    places = geopandas.GeoSeries.from_xy(*metres.T, crs=32632)
    space = ff.Lagrange(2, 8000)
    for points, outline in ((places, "degrees.geojson"), (places.to_crs(4326), "utm.gpkg")):
        fit = ff.fit(ff.Values(points, metres[:, 0] - 5e5), domain=tmp_path / outline, space=space)
        probe = geopandas.GeoSeries.from_xy([5.29e5, 5.31e5], [55e5] * 2, crs=32632).to_crs(
            points.crs
        )
        assert_allclose(fit(probe), [29000, np.nan], rtol=1e-4)
        assert fit.integrate(lake)[0] == pytest.approx(0, abs=1e-4 * 3e4 * lake.area[0])


def test_a_box_in_degrees_holds_its_edge_and_can_be_passed_back():
    points = degrees(np.r_[probes(), probes() * [1, 0], probes() * [1, 0] + [0, 1]])
    data = ff.Values(points, hill(points))
    fit = ff.fit(data, domain=ff.Box([-10, 40], [10, 60]), **PLAIN)
    assert fit.info["outside"] == 0
    assert np.isnan(fit([0, 60.1]))
    again = ff.fit(
        data, domain=fit.domain, space=fit.space, energy=fit.energy, smoothing=fit.smoothing
    )
    assert_allclose(again(points), fit(points), atol=1e-3)


@pytest.mark.parametrize("name", ["x.tif", "x.nc"])
@pytest.mark.parametrize(
    ("crs", "origin", "size"), [(32618, (4e5, 47e5), 1e4), (4326, (10, 50), 0.1)]
)
def test_gdal_reads_x_at_the_pixel_centres(name, crs, origin, size, tmp_path):
    points = probes() * size + origin
    fit = ff.fit(ff.Values(points, points[:, 0]), crs=crs, **PLAIN)
    fit.write(tmp_path / name, shape=(9, 6))
    with rasterio.open(tmp_path / name) as file:
        assert file.crs.to_epsg() == crs
        x, y = file.xy(*np.indices(file.shape))
        assert_allclose(file.read(1).ravel(), x, rtol=0, atol=1e-5 * size)  # 32-bit pixels
        assert_allclose([y.min(), y.max()], [points[:, 1].min(), points[:, 1].max()], rtol=1e-10)
    if name == "x.nc":
        with xr.open_dataset(tmp_path / name) as grid:
            assert pyproj.CRS.from_cf(grid[grid["value"].grid_mapping].attrs).to_epsg() == crs


def test_degrees_can_be_fitted_as_plain_numbers():
    points, values = noisy_wave()
    named = ff.fit(ff.Values(degrees(points, 0, 0, 1), values), crs=False, **fixed())
    assert_allclose(named(probes()), ff.fit(ff.Values(points, values), **fixed())(probes()))


def test_a_length_in_degrees_is_noticed():
    with pytest.warns(ff.FitWarning, match="taken as 2 m"):
        ff.fit(
            ff.Values(degrees(probes()), wave(probes())),
            energy=ff.Smoothness(2, 2),
            space=ff.Splines(4),
        )


REFUSALS = {
    "no third coordinate": lambda: ff.fit(
        ff.Values(160 * probes(3) - 80, wave(probes())), crs=4326
    ),
    "Check their order": lambda: ff.fit(ff.Values(degrees(probes(), 40, 100), wave(probes()))),
    "longitude first": lambda: ff.fit(ff.Values(degrees(probes())[["lat", "lon"]], wave(probes()))),
    "PROJ knows": lambda: ff.fit(ff.Values(probes(), wave(probes())), crs="nowhere"),
    "Bring them into one": lambda: ff.fit(
        ff.Values(geopandas.GeoSeries.from_xy(*probes().T, crs=4326), wave(probes())), crs=32632
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ff.InputError, match=message):
        REFUSALS[message]()


def test_regions_anywhere_on_the_globe_get_only_what_they_hold():
    halves = [shapely.box(-100, lat, -90, lat + 5) for lat in (35, 40)]
    fit = ff.fit(ff.Totals(halves, [1, 3]), crs=4326, space=ff.Lagrange(1, 200))
    cap = shapely.Polygon([(lon, 40) for lon in range(-180, 180, 30)])
    boxes = [(75, 30, 95, 50), (-180, -90, 180, 90), (-180, 0, 180, 40), (250, 40, 300, 60)]
    assert_allclose(
        fit.integrate([*shapely.box(*np.transpose(boxes)), cap]), [0, 4, 1, 3, 3], atol=1e-4
    )


def test_a_raster_round_a_pole_counts_no_pixel_twice():
    sectors = [shapely.box(lon, 80, lon + 90, 90) for lon in (-180, -90, 0, 90)]
    fit = ff.fit(ff.Totals(sectors, [1, 2, 3, 4]), crs=4326, space=ff.Lagrange(1, 200))
    assert float(fit.to_xarray(shape=(361, 10))["total"].sum()) == pytest.approx(10, rel=1e-4)


@pytest.mark.parametrize("domain", [ff.Box([10, 50], [15, 55]), shapely.box(10, 50, 15, 55)])
def test_a_predicate_finds_whole_meridians_and_parallels(domain):
    edge = [
        ff.Boundary(level, where=lambda p, level=level: np.isclose(p[:, 1], 50 + 5 * level))
        for level in (0, 1)
    ]
    fit = ff.fit(
        domain=domain, crs=4326, energy=ff.Smoothness(1), boundary=edge, space=ff.Lagrange(1, 3e4)
    )
    assert_allclose(
        fit([[lon, lat] for lat in (50.002, 54.998) for lon in (11, 12.6)]),
        [0, 0, 1, 1],
        atol=0.005,
    )
