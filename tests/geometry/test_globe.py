"""Fits on the whole globe, against spherical harmonics and areas that are known exactly."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy.spatial.transform import Rotation

import fem_fit as ff
from fem_fit.cli import main

R, WGS = 6_371_008.8, "EPSG:4326"
POLES = np.array([[0.0, 90], [77, 90], [10, 89.9], [-120, -90], [180, 0], [-180, 0]])


def scattered(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.c_[rng.uniform(-180, 180, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))]


def axes(points):
    """East, north and up."""
    lon, lat = np.radians(points).T
    up = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    east = np.c_[-np.sin(lon), np.cos(lon), 0 * lon]
    return east, np.cross(up, east), up


def harmonic(points):
    """Of degree 2, so that its Laplacian is -6 / R^2 times itself."""
    x, y, z = axes(points)[2].T
    return x * z + x * y


def slopes(points):
    east, north, up = axes(points)
    x, y, z = up.T
    return np.column_stack([np.sum(np.c_[y + z, x, x] * e, axis=1) for e in (east, north)])


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def fitted(data, order=2, size=R / 5, degree=2, share=1e-4, **options):
    options.setdefault("energy", ff.Smoothness(order))
    space, smoothing = ff.Lagrange(degree, size), share * R ** (2 * order - 2)
    return ff.fit(data, space=space, smoothing=smoothing, crs=WGS, **options)


def quadrature():
    """Points and weights that integrate over the unit sphere."""
    heights, weights = np.polynomial.legendre.leggauss(100)
    lon, lat = np.meshgrid(np.arange(200) * 1.8, np.degrees(np.arcsin(heights)))
    return np.c_[lon.ravel(), lat.ravel()], weights.repeat(200) * np.pi / 100


@pytest.mark.parametrize(("order", "eigenvalue", "rate"), [(1, 6, 2.6), (2, 30, 1.6)])
def test_a_harmonic_is_damped_by_its_eigenvalue_at_the_elements_rate(order, eigenvalue, rate):
    """The seminorms of degree l are l(l + 1), and that times l(l + 1) - 1."""
    (points, weights), probes = quadrature(), scattered(2000)
    data = ff.Values(points, harmonic(points), sigma=weights**-0.5)
    fits = (fitted(data, order, R / n, share=1 / eigenvalue) for n in (4, 8))
    coarse, fine = (rms(fit(probes) - harmonic(probes) / 2) for fit in fits)
    assert np.log2(coarse / fine) > rate and fine < 0.02 * rms(harmonic(probes))


def test_turning_the_data_hardly_changes_the_error():
    points, probes, errors = scattered(400), scattered(3000, 1), []
    values = harmonic(points) + np.random.default_rng(2).normal(0, 0.1, 400)
    for turn in (Rotation.identity(), Rotation.from_euler("xy", [90, 40], degrees=True)):
        x, y, z = turn.apply(axes(np.vstack([points, probes]))[2]).T
        moved = np.degrees(np.c_[np.arctan2(y, x), np.arcsin(z)])
        fit = ff.fit(ff.Values(moved[:400], values), crs=WGS)
        errors.append(rms(fit(moved[400:]) - harmonic(probes)))
    assert errors[0] == pytest.approx(errors[1], rel=0.05) and errors[0] < 0.05


def test_any_longitudes_give_one_field_with_no_seam_and_its_slopes():
    points = scattered(1500)
    argo = np.c_[(points[:, 0] - 20) % 360 + 20, points[:, 1]]
    one, other = (fitted(ff.Values(p, harmonic(points))) for p in (points, argo))
    assert one(POLES) == pytest.approx(other(POLES), abs=1e-7)
    assert one(POLES) == pytest.approx(harmonic(POLES), abs=0.01)
    assert R * one.gradient(POLES) == pytest.approx(slopes(POLES), abs=0.1)
    assert np.isnan(one([0, 91])) and one.std(POLES[0]) == pytest.approx(one.std(POLES[1]))
    assert one.integrate(shapely.box(-180, 0, 180, 90)) == pytest.approx(0, abs=0.01 * R**2)


@pytest.mark.parametrize("energy", [ff.DivergenceFree(2), ff.CurlFree(2), ff.DivCurl(1.0)])
def test_potentials_over_the_poles(energy):
    points, probes = scattered(1500), np.vstack([POLES, scattered(300, 1)])
    turn = np.eye(2) if isinstance(energy, ff.CurlFree) else np.array([[0, -1], [1, 0]])
    fit = fitted(ff.Values(points, slopes(points) @ turn), degree=3, size=R / 3, energy=energy)
    assert fit(probes) == pytest.approx(slopes(probes) @ turn, abs=0.05)
    potential = fit.potential(probes).reshape(len(probes), -1)[:, -1]
    assert potential / R == pytest.approx(harmonic(probes), abs=0.01)
    none, full = R * fit.divergence(probes), R * fit.curl(probes)
    none, full = (full, -none) if isinstance(energy, ff.CurlFree) else (none, full)
    assert np.abs(none).max() < (0.3 if isinstance(energy, ff.DivCurl) else 1e-10)
    assert rms(full - 6 * harmonic(probes)) < 0.15


@pytest.mark.parametrize("sigma", [0.1, (0.1, 0.1001)], ids=["apart", "coupled"])
def test_plain_vectors_cross_the_poles_and_know_their_noise(sigma):
    points, probes = scattered(1500), np.vstack([POLES, scattered(500, 1)])
    wind = slopes(points) + np.random.default_rng(1).normal(0, 0.1, (1500, 2))
    fit = fitted(ff.Values(points, wind, sigma=sigma), share=1.0, size=R / 4)
    errors = fit(probes) - slopes(probes)
    assert np.abs(errors[:6]).max() < 0.15 and 0.4 < rms(errors / fit.std(probes)) < 1.3
    assert fit._posterior.variance == pytest.approx(1, abs=0.15)
    assert fit.residuals == pytest.approx(wind - fit(points))
    assert rms(R * fit.divergence(probes) + 6 * harmonic(probes)) < 0.5


@pytest.mark.parametrize(("columns", "lowest"), [(1, -90), (2, -90), (3, -90), (2, 70)])
def test_the_summary_says_when_columns_are_taken_as_a_vector(columns, lowest, rng):
    """Near a pole they are, on a map too."""
    points = rng.uniform((-180, lowest), (180, 90), (60, 2))
    settings = {"energy": ff.Smoothness(2), "space": ff.Lagrange(2, R / 2), "smoothing": 1e10}
    fit = ff.fit(ff.Values(points, rng.normal(size=(60, columns))), crs=WGS, **settings)
    assert ("taken as one vector (east, north)" in fit.summary()) == (columns == 2)


def test_the_reach_east_can_be_longer():
    points = np.vstack([[0, 0], scattered(300)[np.abs(scattered(300)[:, 0]) > 100]])
    energy = ff.Smoothness(2, 1e6, anisotropy=(2, 0.5))
    fit = fitted(ff.Values(points, 1.0 * (points[:, 0] == 0)), size=R / 14, energy=energy)
    assert fit([24, 0]) == pytest.approx(fit([0, 6]), rel=0.25) and fit([24, 0]) > 5 * fit([0, 24])


def test_land_is_a_barrier_and_the_seam_is_none():
    isthmus = shapely.box(-80.3, -70, -80, 70) | shapely.box(20, -70, 50, 70)
    ocean = shapely.box(-180, -70, 180, 70) - isthmus
    points = scattered(600)
    points = points[shapely.contains_xy(ocean, points) & (points[:, 0] > -170)]
    points = points[(points[:, 0] < 20) | (points[:, 0] > 179)]
    atlantic = (points[:, 0] > -80) & (points[:, 0] < 20)
    fit = fitted(ff.Values(points, 1.0 * atlantic), domain=ocean)
    assert fit([[-80.31, 9], [-79.99, 9], [100, 0]]) == pytest.approx([0, 1, 0], abs=1e-6)
    assert np.isnan(fit([[30, 0], [0, 80]])).all()


def test_totals_come_back_and_a_uniform_density_stays():
    edges = [(a, b) for a in range(-150, 210, 60) for b in (-90, -30, 30)]
    boxes = [shapely.box(a, b, a + 60, b + 60) for a, b in edges]
    areas = np.array([np.diff(np.sin(np.radians([b, b + 60])))[0] for _, b in edges])
    areas *= np.pi / 3 * (R / 1000) ** 2
    options = {"crs": WGS, "space": ff.Lagrange(1, 1500)}
    assert ff.fit(ff.Totals(boxes, 3 * areas), **options)(POLES) == pytest.approx(3)
    totals = areas * np.arange(18) ** 2
    fit = ff.fit(ff.Totals(boxes, totals), bounds=(0, None), **options)
    assert fit.integrate(boxes) == pytest.approx(totals, abs=1e-7 * totals.max())
    assert fit.to_xarray(spacing=10)["total"].sum() == pytest.approx(totals.sum(), rel=1e-3)


def test_the_command_line_files_and_a_saved_fit(tmp_path, monkeypatch):
    pyvista, rasterio = pytest.importorskip("pyvista"), pytest.importorskip("rasterio")
    monkeypatch.chdir(tmp_path)
    points = scattered(800)
    pd.DataFrame(np.c_[points, slopes(points)], columns=["lon", "lat", "u", "v"]).to_csv("w.csv")
    command = "values w.csv --values u,v --domain globe --order 2 --size 2e6 --smoothing 1e9"
    assert main(f"{command} --spacing 5 -o w.nc -o w.tif --save w.fit".split()) == 0
    with xr.open_dataset("w.nc") as grid, rasterio.open("w.tif") as image:
        assert tuple(image.bounds) == (-180, -90, 180, 90) and grid["u"].shape == (36, 72)
        corner = [grid[name].sel(lon=177.5, lat=87.5).item() for name in "uv"]
    assert corner == pytest.approx(slopes(np.array([[177.5, 87.5]]))[0], abs=0.05)
    fit = ff.load("w.fit")
    assert fit([177.5, 87.5]) == pytest.approx(corner)
    fit.write("w.vtu")
    globe = pyvista.read("w.vtu")
    (x, y, z), up = globe.points.T / R, globe.points / R
    pull = np.c_[y + z, x, x]
    assert np.abs(globe["vector"] - pull + up * np.sum(pull * up, axis=1)[:, None]).max() < 0.1
    assert globe.area == pytest.approx(4 * np.pi * R**2, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"space": ff.Splines(8)}, "only triangles"),
        ({"space": ff.Meshless()}, "only triangles"),
        ({"energy": ff.Smoothness(3)}, "orders 1 and 2"),
        ({"energy": ff.Smoothness(2, anisotropy=[[2, 1], [1, 2]])}, "two factors"),
        ({"boundary": ff.Boundary(value=0), "domain": "globe"}, "no boundary"),
        ({"faults": shapely.LineString([(0, 0), (9, 9)])}, "in place of the globe"),
        ({"domain": "globe", "crs": "EPSG:32618"}, "needs longitude"),
    ],
)
def test_what_the_globe_refuses(options, words):
    with pytest.raises(ff.InputError, match=words):
        ff.fit(ff.Values(scattered(50), np.arange(50)), **{"crs": WGS} | options)


def test_covariates_and_counts_on_the_globe():
    points, probes = scattered(600), scattered(200, 1)

    def ridges(at):
        return np.sin(np.radians(40 * at[:, 0]))

    data = ff.Values(points, harmonic(points) + 3 * ridges(points))
    assert fitted(data, covariates={"ridges": ridges})(probes) == pytest.approx(
        harmonic(probes) + 3 * ridges(probes), abs=0.05
    )
    counts = np.random.default_rng(0).poisson(100 * np.exp(harmonic(points)))
    rates = fitted(ff.Counts(points, counts, exposure=100), share=3.0)(probes)
    assert rms(np.log(rates) - harmonic(probes)) < 0.1


@pytest.mark.parametrize("kind", ["raster", "layer"])
def test_a_weight_from_0_to_360_counts_once_at_the_seam(kind):
    axes = {"lat": np.arange(-85, 90, 10.0), "lon": np.arange(0, 360, 10.0)}
    weight = xr.DataArray(np.ones((18, 1)) + (axes["lon"] == 180), axes, list(axes))
    if kind == "layer":
        strips = [shapely.box(x - 5, -90, x + 5, 90) for x in axes["lon"]]
        weight = geopandas.GeoDataFrame({"w": weight[0].to_numpy()}, geometry=strips, crs=WGS)
    bands = [shapely.box(-180, lat, 180, lat + 90) for lat in (-90, 0)]
    fit = ff.fit(ff.Totals(bands, [37, 37], ancillary=weight), crs=WGS, space=ff.Lagrange(1, 3000))
    assert fit.integrate(shapely.box(175, 0, 185, 90)) == pytest.approx(2)
