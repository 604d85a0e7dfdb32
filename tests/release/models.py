"""One small fit of each kind that release f01ef1e added, and what is asked of each.

That release wrote `tests/saved/format_2/` from this file, which uses the public interface alone.
"""

import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import geopandas
import numpy as np
import pandas as pd
import shapely
import ufl
import xarray as xr
from dolfinx import mesh

import fem_fit as ff

FOLDER = Path(__file__).parents[1] / "saved" / "format_2"
RNG = np.random.RandomState(0)  # the one generator whose numbers NumPy promises to keep
XY, NOISE, HEIGHT = RNG.rand(72, 2), 0.1 * RNG.randn(72), RNG.rand(72)
XYZ, PROBES = np.c_[XY, RNG.rand(72)], RNG.uniform(0.05, 0.95, (12, 3))
X, Y = XY.T
Z = np.sin(3 * X + 0.5) * np.cos(2 * Y) + NOISE
UV = np.c_[np.sin(3 * Y) + X, np.cos(2 * X) * Y] + np.c_[NOISE, NOISE[::-1]]
SOIL = np.array(["clay", "loam", "sand"])[np.arange(72) % 3]
TABLE = pd.DataFrame({"height": HEIGHT, "soil": SOIL})
SHIFTED = Z + 2 * HEIGHT + (SOIL == "sand")
EVENTS, SUCCESSES = RNG.poisson(4 * (1 + HEIGHT) * np.exp(Z)), RNG.binomial(12, 0.5 + Z / 3)
SPIKES = 4.0 * (np.arange(72) % 23 == 0)

SQUARE, CUBE = ff.Box([0, 0], [1, 1]), ff.Box([0, 0, 0], [1, 1, 1])
BAY = shapely.box(0, 0, 1, 1) - shapely.box(0.43, 0.6, 0.57, 2)
FAULT = shapely.LineString([(0.3, -0.1), (0.42, 0.5), (0.35, 0.8)])
CREASE = shapely.LineString([(0.6, 0), (1, 0.7)])
BLOCKS = [shapely.box(i / 3, j / 2, (i + 1) / 3, (j + 1) / 2) for i in range(3) for j in range(2)]
PEOPLE = [40, 90, 25, 60, 110, 35]
CENTRES = (np.arange(7) + 0.5) / 7
LAND = np.arange(49).reshape(7, 7) ** 2 % 11
LAYER = geopandas.GeoDataFrame({"rock": ["chalk", "slate", "flint"] * 2}, geometry=BLOCKS)
TURN = [[1, 0.4], [-0.3, 1]]

# Twelve stations, each with its own offset, on six days of which one is skipped.
STATIONS, DAYS = np.tile(XY[:12], (6, 1)), np.repeat([0.0, 1, 2, 4, 5, 6], 12)
LOGGED = np.sin(3 * STATIONS[:, 0] - DAYS / 3) + np.tile(NOISE[:12], 6) + NOISE[::-1]
DATES = pd.Timestamp("2024-02-27") + pd.to_timedelta(DAYS, "D")


def on_globe(points):
    return np.c_[360 * points[:, 0] - 180, np.degrees(np.arcsin(2 * points[:, 1] - 1))]


def on_map(points):
    return np.array([10.0, 59.0]) + points[:, :2]


def on_roof(points):
    return np.c_[points[:, :2], np.abs(points[:, 0] - 0.5)]


def roof():
    corners = np.array([(x, y) for x in np.linspace(0, 1, 5) for y in np.linspace(0, 1, 5)])
    first = np.array([5 * i + j for i in range(4) for j in range(4)])[:, None]
    cells = np.vstack([first + np.array([0, 5, 6]), first + np.array([0, 6, 1])])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, on_roof(corners))


def raster(values, corner=(0, 0), **attrs):
    axes = {"y": corner[1] + CENTRES, "x": corner[0] + CENTRES}
    return xr.DataArray(values, axes, ("y", "x"), attrs=attrs)


def fit(*data, **changes):
    given = {"domain": SQUARE, "space": ff.Splines(4), "energy": ff.Smoothness(2)}
    return ff.fit(*data, **given | {"smoothing": 1e-3, "std_factor": 1} | changes)


def meshed(*data, **changes):
    return fit(*data, **{"space": ff.Lagrange(2, 0.35)} | changes)


def globe(values, **changes):
    given = {"domain": "globe", "crs": 4326, "space": ff.Lagrange(2, 5e6), "smoothing": 1e11}
    return fit(ff.Values(on_globe(XY), values), **given | changes)


def census(**source):
    totals = ff.Totals(BLOCKS, PEOPLE, **source)
    return fit(totals, energy=ff.Smoothness(1), space=ff.Lagrange(1, 0.25), smoothing=1)


def series(data, kind=ff.Smoothness, **changes):
    energy = kind(order=2, length=0.5, duration=3, static=(0.7, 0.5))
    return fit(data, **{"energy": energy, "space": ff.Splines(3)} | changes)


def reserved_names():
    """Columns, covariates, levels and attributes that are named like keys of the format."""
    table = pd.DataFrame(np.c_[XY, SHIFTED], columns=["kind", "function", "array"])
    table["array"].attrs["array"] = "array"
    levels = np.array(["array", "function", "kind"])[np.arange(72) % 3]
    covariates = {"array": HEIGHT, "function": levels}
    return fit(ff.Values(table[["kind", "function"]], table["array"], covariates=covariates))


SCALARS, FLOW = ff.Values(XY, Z), ff.Values(XY, UV)
BUMPY = ff.Values(XY, Z + SPIKES / 9)
PEAK = ff.Values(
    near := np.r_[XY, 0.25 + 0.1 * XY, 0.28 + 0.04 * XY[::-1, ::-1]],
    np.exp(-2e3 * np.sum((near - 0.3) ** 2, axis=1)) + np.resize(NOISE[:71], 216) / 10,
)
WIND = np.c_[np.cos(np.radians(on_globe(XY)[:, 1])), np.sin(2 * np.pi * X) * Y * (1 - Y)] + UV / 9
WARMTH = 20 * np.sin(np.pi * Y) + np.cos(2 * np.pi * X) + 5 * NOISE
SEA = shapely.box(-180, -90, 180, 90) - shapely.box(-30, -40, 20, 50)

# Every setting is given, so a later release must fit the same field.
GIVEN = {
    "knots": lambda: fit(SCALARS, space=ff.Splines(knots=[[0, 0.2, 0.5, 1], [0, 0.7, 1]])),
    "trimmed_knots": lambda: fit(
        SCALARS, domain=BAY, space=ff.Splines(knots=[[0, 0.2, 0.45, 0.55, 1], [0, 0.5, 0.7, 1]])
    ),
    "turned_grid": lambda: fit(SCALARS, space=ff.Splines(4, frame=TURN)),
    "turned_argyris": lambda: fit(SCALARS, space=ff.Argyris(0.6, frame=TURN)),
    "subdivisions": lambda: fit(SCALARS, domain=BAY, space=ff.Lagrange(2, 0.3, subdivisions=2)),
    "weights": lambda: fit(SCALARS, energy=ff.Smoothness(3, 0.4, weights=(30, 2)), smoothing=1e-5),
    "broad": lambda: fit(SCALARS, energy=ff.Smoothness(2, 0.2, broad=(0.5, 0.6))),
    "stiffness": lambda: fit(SCALARS, energy=ff.Smoothness(2, stiffness=[[1, 3, 2], [0.2, 1, 5]])),
    "anisotropic_flow": lambda: fit(FLOW, energy=ff.DivCurl(3, 2, length=0.5, anisotropy=TURN)),
    "std_factor": lambda: fit(SCALARS, std_factor=1.5),
    "bounds": lambda: fit(SCALARS, bounds=(-0.2, 0.7), std_factor=1.2),
    "robust_with_groups": lambda: fit(
        ff.Values(XY, SHIFTED + SPIKES, covariates=TABLE), robust=True, groups=np.arange(72) % 4
    ),
    "covariates": lambda: fit(ff.Values(XY, SHIFTED, sigma=1 + X, covariates=TABLE)),
    "covariates_of_vectors": lambda: fit(ff.Values(XY, UV + HEIGHT[:, None], covariates=TABLE)),
    "covariates_in_3d": lambda: fit(
        ff.Values(XYZ, SHIFTED, covariates=TABLE), domain=CUBE, space=ff.Splines(2)
    ),
    "rasters": lambda: fit(
        SCALARS,
        covariates={"relief": raster(LAND / 7), "cover": raster(np.where(LAND > 3, "wood", "bog"))},
    ),
    "raster_on_a_map": lambda: fit(
        ff.Values(on_map(XY), Z),
        covariates={"relief": raster(LAND / 7, (10, 59), crs="EPSG:4326")},
        crs=4326,
        domain=ff.Box([10, 59], [11, 60]),
        smoothing=1e7,
    ),
    "layers": lambda: fit(SCALARS, covariates={"rock": LAYER, "town": LAYER.geometry[:1]}),
    "function_as_covariate": lambda: fit(SCALARS, covariates={"height": lambda x: x[:, 0] ** 4}),
    "reserved_names": reserved_names,
    "poisson": lambda: fit(ff.Counts(XY, EVENTS, exposure=1 + HEIGHT), smoothing=0.1),
    "binomial": lambda: fit(ff.Counts(XY, SUCCESSES, trials=12, covariates=TABLE), smoothing=0.1),
    "log": lambda: fit(ff.Values(XY, np.exp(SHIFTED), covariates=TABLE), transform="log"),
    "sqrt": lambda: fit(ff.Values(XY, np.maximum(Z, 0) ** 2), transform="sqrt"),
    "ancillary_raster": lambda: census(ancillary=raster(1.0 * LAND)),
    "ancillary_layer": lambda: census(ancillary=LAYER.assign(rock=[1, 2, 0.5, 3, 1, 2])),
    "classes": lambda: census(classes=raster(np.where(LAND > 3, "town", "field"))),
    "globe": lambda: globe(WARMTH),
    "ocean": lambda: globe(WARMTH, domain=SEA),
    "globe_vectors": lambda: globe(WIND),
    "globe_div_curl": lambda: globe(
        WIND, energy=ff.DivCurl(4, 1), space=ff.Lagrange(2, 5e6), smoothing=0.1
    ),
    "globe_totals": lambda: fit(
        ff.Totals([shapely.box(-180, s, 180, s + 60) for s in (-90, -30, 30)], [1e8, 4e8, 2e8]),
        domain="globe",
        crs=4326,
        energy=ff.Smoothness(1),
        space=ff.Lagrange(1, 3000),
        smoothing=1,
    ),
    "surface": lambda: meshed(ff.Values(on_roof(XY), Z), domain=roof()),
    "faults": lambda: meshed(ff.Values(XY, Z + (X > 0.37)), faults=FAULT),
    "faults_and_creases": lambda: meshed(SCALARS, faults=FAULT, creases=CREASE),
    "series": lambda: series(ff.Values(XY, Z + DAYS / 5, time=DAYS)),
    "series_at_stations": lambda: series(ff.Values(STATIONS, LOGGED, time=DATES)),
    "series_with_covariates": lambda: series(
        ff.Values(STATIONS, LOGGED + 2 * HEIGHT, time=DATES, covariates=TABLE)
    ),
    "series_of_counts": lambda: series(ff.Counts(STATIONS, EVENTS, time=DAYS), smoothing=0.1),
    "series_on_a_mesh": lambda: series(
        ff.Values(STATIONS, np.exp(LOGGED), time=DAYS),
        domain=BAY,
        space=ff.Lagrange(2, 0.35),
        transform="log",
    ),
    "series_of_flows": lambda: series(ff.Values(XY, UV, time=DAYS), kind=ff.DivergenceFree),
}

# The release chose something in these. Their files keep their meaning, but a new fit may differ.
CHOSEN = {
    "automatic": lambda: ff.fit(BUMPY),
    "refinements": lambda: ff.fit(PEAK, domain=BAY, max_unknowns=1500),
    "log_with_zeros": lambda: fit(ff.Values(XY, np.maximum(Z, 0)), transform="log"),
    "empty_ancillary": lambda: census(ancillary=raster(1.0 * LAND * (CENTRES > 0.4))),
    "series_off_the_hour": lambda: ff.fit(
        ff.Values(
            on_map(STATIONS + 1e-6 * XY), LOGGED, time=DATES + pd.to_timedelta(DAYS % 2, "min")
        ),
        crs=4326,
        space=ff.Splines(3),
    ),
}

# The other questions are about the spread, which rounding moves further.
OF_THE_FIELD = {"values", "smooth", "gradient", "curl", "integral", "grid", "residuals", "effects"}


def made(name):
    with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
        return (GIVEN | CHOSEN)[name]()


def questions(name, found):
    """Each is a function that gives numbers. A kind of fit refuses those that do not suit it."""
    at, when = PROBES[:, : found.domain.dim], {}
    if name.startswith(("globe", "ocean")):
        at = on_globe(at)
    elif name == "surface":
        at = on_roof(at)
    elif found.crs:
        at = on_map(at)
    if name.startswith("series"):
        at = np.r_[at, on_map(XY[:3]) if found.crs else XY[:3]]  # with three of the stations
        first = found.times[0]
        when = {"time": first + (found.times[-1] - first) * 0.3}
    columns = {"height": PROBES[:, 2], "soil": SOIL[:12]}
    if name == "reserved_names":
        columns = {"array": PROBES[:, 2], "function": ["array", "function", "kind"] * 4}
    effects = {label.partition("[")[0].rpartition(":")[2] for label in found.effects.index}
    table = {key: np.resize(cells, len(at)) for key, cells in columns.items() if key in effects}
    known = when | ({"covariates": table} if table else {})
    box = ff.Box(at.min(axis=0), at.max(axis=0))

    def grid():
        times = {"times": [when["time"]]} if when else {}
        maps = found.to_xarray(shape=3, region=box, **times)
        return maps[next(iter(maps))]

    return {
        "values": partial(found, at, **known),
        "smooth": partial(found.smooth, at, **when),
        "gradient": partial(found.gradient, at, **when),
        "curl": partial(found.curl, at, **when),
        "integral": partial(found.integrate, box, **when),
        "grid": grid,
        "residuals": lambda: found.residuals,
        "outliers": lambda: found.outliers,
        "effects": lambda: found.effects["estimate"],
        "edf": lambda: found.edf,
        "cv_error": lambda: found.cv_error,
        "noise": lambda: found.noise,
        "std": partial(found.std, at, **known),
        "std_of_effects": lambda: found.effects["std"],
        "std_with_noise": partial(found.std, at, noise=True, **known),
        "exceedance": lambda: found.exceedance(
            at, np.nanmean(found(at, **known)).round(2), **known
        ),
        "loo_residuals": lambda: found.loo_residuals,
    }


def answers_of_the_release(name):
    with np.load(FOLDER / "expected.npz") as file:
        return {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{name}/")}
