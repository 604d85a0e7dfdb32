"""Fits that must give the same numbers on any number of ranks. `test_mpi.py` runs this file."""

import pickle
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

from mpi4py import MPI

import manufactured
import numpy as np
import pytest
import shapely
from census import THREE, districts
from dolfinx import mesh
from helpers import fixed, noisy_wave, probes, rms, unit_box, wave, wave_gradient
from pairs import Case

import fem_fit as ff
from fem_fit.geometry import Triangulation
from fem_fit.priors import Seminorm
from fem_fit.support import matrices

COMM = MPI.COMM_WORLD
POINTS, VALUES = noisy_wave()
SCENARIOS = {}


def scenario(function):
    SCENARIOS[function.__name__] = function
    return function


def figures(fit, at=None):
    at = probes(fit.domain.dim, 40) if at is None else at
    return [fit(at), fit.gradient(at), fit.std(at) / np.nanmax(fit.std(at)), np.log(fit.smoothing)]


@scenario
def automatic():
    fit = ff.fit(ff.Values(POINTS, VALUES))
    return [*figures(fit), fit.residuals, fit.to_xarray(shape=5)["value"].to_numpy()]


@scenario
def gcv_on_a_distributed_system():
    from fem_fit.inference.selection import meshing

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(meshing.SIZES, (2, False), meshing.Sizes(600, 600, 600, 0, 1000, 1000))
        return figures(ff.fit(ff.Values(POINTS, VALUES), **fixed(length=0.4, smoothing="gcv")))


@scenario
def chosen_on_a_patch():
    rng = np.random.default_rng(0)
    points = rng.random((100_000, 2))
    ripple = np.sin(70 * points[:, 0]) * np.sin(60 * points[:, 1])
    fit = ff.fit(ff.Values(points, rng.normal(wave(points) + ripple, 0.02)))
    return [np.log(fit.smoothing), fit(probes())]


@scenario
def stretched_and_graded():
    points, values = noisy_wave(600, 0.02)
    fit = ff.fit(ff.Values(points * [1e4, 1], values + np.tanh(20 * points[:, 1] - 6)))
    return [
        np.log(fit.smoothing),
        np.log(fit.energy.stiffness),
        fit.space.cells,
        fit(probes() * [1e4, 1]),
    ]


@scenario
def held_out_in_gaps_with_a_stray():
    rng = np.random.default_rng(0)
    points = np.repeat(POINTS[:30], 10, axis=0) + rng.normal(0, 0.01, (300, 2))
    data = ff.Values(np.r_[points, [[0, 9e3]]], np.r_[rng.normal(wave(points), 0.05), 0])
    with pytest.warns(ff.FitWarning, match="stray position in row 300"):
        fit = ff.fit(data)
    return [np.log(fit.smoothing), fit(points), fit.std_factor]


@scenario
def with_a_broad_field():
    energy = ff.Smoothness(2, 0.05, broad=(50, 0.2))
    return figures(ff.fit(ff.Values(POINTS, VALUES), **fixed(cells=12) | {"energy": energy}))


@scenario
def chosen_under_a_bound():
    fit = ff.fit(ff.Values(POINTS, VALUES), bounds=(0, None))
    return [np.log(fit.smoothing), fit(probes())]


@scenario
def mixed_and_exact():
    slopes = ff.Gradients(POINTS[:50], wave_gradient(POINTS[:50]), sigma=3)
    pins = ff.Values(POINTS[:6], wave(POINTS[:6]), exact=True)
    return figures(ff.fit(ff.Values(POINTS, VALUES), slopes, pins, **fixed(cells=14)))


@scenario
def slopes_alone():
    return figures(ff.fit(ff.Gradients(POINTS, wave_gradient(POINTS)), **fixed(order=3)))


@scenario
def coupled_in_3d():
    points, values = noisy_wave(300, dim=3)
    data = ff.Values(points, values, directions=probes(3, 300) - 0.5)
    return figures(ff.fit(data, **fixed(3) | {"space": ff.BognerFoxSchmit((3, 1, 2))}))


@scenario
def more_ranks_than_cells():
    fit = ff.fit(ff.Values(POINTS, VALUES), **fixed(cells=1))
    with tempfile.TemporaryDirectory() as folder:
        fit.write(Path(COMM.bcast(folder), "out.pvtu"), shape=2)
    return figures(fit)


@scenario
def a_rank_with_no_points():
    """Rank 0 passes and asks for nothing, and the last rank's cells hold no data."""
    mine = np.array_split(np.arange(200), max(COMM.size - 1, 1))[COMM.rank - 1]
    mine = mine[:0] if COMM.rank == 0 and COMM.size > 1 else mine
    data = ff.Values(POINTS[mine] * [0.3, 1], (VALUES - wave(POINTS) + POINTS[:, 1] ** 2)[mine])
    fit = ff.fit(data, distributed=True, groups=mine % 5, **fixed(cells=18, smoothing="auto"))
    local = (fit(POINTS[mine]), fit.residuals)
    table = fit.to_dataframe().to_numpy()
    return [*(np.concatenate(COMM.allgather(rows)) for rows in local), fit.cv_error, table]


@scenario
def robust():
    values = VALUES + 5 * (np.arange(200) % 31 == 0)
    fit = ff.fit(ff.Values(POINTS, values), robust=True, **fixed())
    return [*figures(fit), fit.outliers]


@scenario
def iterative():
    options = {"pc_type": "bjacobi", "ksp_rtol": 1e-13}
    return [ff.fit(ff.Values(POINTS, VALUES), petsc_options=options, **fixed())(probes())]


@scenario
def dolfinx_function():
    function = ff.fit(ff.Values(POINTS, VALUES), **fixed()).function
    return [COMM.allreduce(function.x.array[: function.x.index_map.size_local].sum())]


@scenario
def rates_of_the_elements():
    """Least squares on a smooth field: the error falls as size ** (degree + 1)."""
    rates = []
    for make, dim, size, rate in (
        (lambda size: ff.Lagrange(1, size), 2, 1 / 6, 2),
        (lambda size: ff.Lagrange(2, size), 2, 1 / 6, 3),
        (lambda size: ff.Lagrange(3, size), 2, 1 / 4, 4),
        (ff.Argyris, 2, 1 / 3, 6),
        (lambda size: ff.Lagrange(2, size), 3, 1 / 3, 3),
    ):
        data, at = ff.Values(*noisy_wave(8000 * (dim - 1) ** 3, 0, dim)), probes(dim, 3000)
        fits = [
            ff.fit(data, **fixed(dim, order=1, smoothing=0) | {"space": make(h)})
            for h in (size, size / 2)
        ]
        rates.append(np.log2(np.divide(*(rms(fit(at) - wave(at)) for fit in fits))))
        assert rates[-1] == pytest.approx(rate, abs=0.5), rates
    return np.array(rates) / 1e4  # the errors are small beside the rounding between ranks


@scenario
def outlines_with_pieces():
    land = shapely.box(0.45, -1, 0.55, 2) | shapely.Point(0.2, 0.5).buffer(0.1, 4)
    lakes = shapely.box(0, 0, 1, 1) - land
    wet, results = shapely.contains_xy(lakes, POINTS), []
    for space, order in ((ff.Lagrange(2, 0.2), 2), (ff.Argyris(0.4), 3), (ff.Splines(25), 2)):
        settings = fixed(order=order, smoothing=1e-4) | {"domain": lakes, "space": space}
        fit = ff.fit(ff.Values(POINTS[wet], VALUES[wet]), **settings)
        results += [*figures(fit), COMM.allreduce(fit.function.x.array.max(initial=0), MPI.MAX)]
        with tempfile.TemporaryDirectory() as folder:
            fit.write(Path(COMM.bcast(folder), "out.pvtu"))
    automatic = ff.fit(ff.Values(POINTS[wet], VALUES[wet]), domain=lakes, space=ff.Lagrange(2, 0.2))
    corner = settings | {
        "domain": lakes - shapely.box(0.7, 0.7, 1, 1),
        "space": ff.Lagrange(2, 0.2),
    }
    with warnings.catch_warnings(action="ignore"):  # only one rank's nodes will miss the domain
        grid = ff.fit(ff.Values(POINTS, VALUES), **corner).to_xarray(shape=4)
    return [*results, automatic(probes()), grid["value"].to_numpy()]


@scenario
def a_mesh_of_the_users_with_fewer_cells_than_ranks():
    settings = fixed() | {"domain": mesh.create_unit_square(COMM, 1, 1), "space": ff.Argyris()}
    return figures(ff.fit(ff.Values(POINTS, VALUES), **settings))


@scenario
def vectors():
    flow, results = ff.Values(POINTS, wave_gradient(POINTS) + VALUES[:, None]), []
    for energy in (ff.DivergenceFree(2, 0.3), ff.CurlFree(2), ff.DivCurl(10)):
        fit = ff.fit(flow, **fixed(smoothing=1e-3) | {"energy": energy})
        results += [*figures(fit), fit.potential(probes()), fit.info["div_energy"] or 0]
    walled = fixed(smoothing="auto") | {"energy": ff.DivCurl(), "boundary": ff.NoFlow()}
    with warnings.catch_warnings(action="ignore"):  # the data do flow through the walls
        results += figures(ff.fit(flow, **walled))
        return [
            *results,
            *figures(ff.fit(flow, energy=ff.DivCurl(), space=ff.Meshless(), smoothing=0.01)),
        ]


@scenario
def totals():
    cells, counts = districts()
    counts[counts.argmin()] = 0
    results = []
    for space, order in ((ff.Lagrange(1, 0.15), 1), (ff.Argyris(0.4), 2), (ff.Splines(30), 2)):
        fit = ff.fit(
            ff.Totals(cells, counts), bounds=(0, None), space=space, energy=ff.Smoothness(order)
        )
        results += [fit(probes()), fit.integrate(THREE), fit.to_xarray(shape=9)["total"].to_numpy()]
    mine = slice(COMM.rank, None, COMM.size)
    noisy = ff.Totals(cells[mine], counts[mine], sigma=0.002)
    fit = ff.fit(
        noisy,
        ff.Values(POINTS[:9][mine], VALUES[:9][mine]),
        distributed=True,
        **fixed(smoothing="auto"),
    )
    results += [*figures(fit), COMM.allreduce(fit.integrate(cells[mine]).sum())]
    jor = ff.fit(
        ff.Totals(THREE, [4, 8, 2]), domain=unit_box(), space=ff.Lagrange(1, 0.25), solver="jor"
    )
    own = jor.integrate(THREE[COMM.rank :: COMM.size])  # though the fit is not distributed
    assert own == pytest.approx([4, 8, 2][COMM.rank :: COMM.size])
    return [*results, jor(probes()), jor.multipliers]


@scenario
def boundary_value_problems():
    results = []
    for operator in manufactured.OPERATORS:
        for space, (_, _, rate) in manufactured.SPACES.items():
            errors = manufactured.errors(operator, space)
            assert np.log2(errors[0] / errors[1]) > rate - 0.1
            results.append(errors)
    return results


@scenario
def data_under_an_equation():
    pins = ff.Values(POINTS[:3], VALUES[:3], exact=True)
    flow = ff.fit(ff.Values(POINTS, POINTS[:, ::-1]), **fixed())
    settings = fixed(smoothing="auto") | {
        "energy": ff.PDE.residual(0.1, flow, source=lambda p: p[:, 0])
    }
    edge = ff.Boundary(wave, where=lambda p: p[:, 0] == 0)
    fit = ff.fit(ff.Values(POINTS, VALUES), pins, boundary=edge, **settings)
    flux = [edge, ff.Boundary(normal_derivative=1, where=lambda p: p[:, 0] == 1)]
    membrane = ff.fit(boundary=flux, **fixed(order=1))
    return [*figures(fit), fit.multipliers[1] / 100, membrane(probes())]


@scenario
def multigrid_and_matrix_free():
    tight = {"ksp_rtol": 1e-12}
    pins = ff.Values(POINTS[:3], VALUES[:3], exact=True)
    grid = ff.fit(
        ff.Values(POINTS, VALUES),
        pins,
        solver="multigrid",
        petsc_options=tight,
        **fixed(cells=(61, 55), smoothing=0.1),
    )
    assert grid.info["solver"] == "minres mg"
    points = probes(3, 300)
    settings = fixed(3, (3, 5, 2), smoothing=0.01) | {"energy": ff.DivergenceFree(2, 0.5)}
    free = ff.fit(
        ff.Values(points, wave_gradient(points)),
        solver="matrix-free",
        petsc_options=tight,
        **settings,
    )
    return [grid(probes()), free(points), free.edf / 1e6]


@scenario
def graded_and_turned():
    knots = [np.linspace(0, 1, 10) ** 2, [-0.4, 0, 0.1, 0.3, 0.7]]
    data = ff.Values(POINTS, VALUES), ff.Gradients(POINTS[:50], wave_gradient(POINTS[:50]), sigma=3)
    turned = ff.Splines(knots=knots, frame=[[0.8, 0.6], [-0.6, 0.8]])
    tight, results = {"ksp_rtol": 1e-13}, []
    for more in (
        {"space": turned},
        {"space": ff.Splines(knots=[[0, 0.3, 1], [0, 1]])},  # fewer slabs than ranks
        {"space": turned, "solver": "multigrid", "petsc_options": tight},
        {"space": turned, "energy": ff.PDE.biharmonic(1.0)},
        {"space": ff.Splines(knots=knots), "domain": shapely.Point(0.5, 0.5).buffer(0.72)},
        {"space": ff.Lagrange(2, 0.4, frame=[[1, 1], [0, 2]])},
    ):
        fit = ff.fit(*data, **fixed() | more)
        basis = fit._posterior.field.basis
        weights = 1 + basis.cell_corners().mean(axis=1) @ [1, 2]
        matrix, own = basis.assemble(Seminorm(2), weights), fit._posterior.field.coefficients
        results += [fit(probes()), matrices.dot(COMM, own, matrices.apply(matrix, own)) / 1e3]
        matrix.destroy()
    finer = fit.space.refined(basis, weights < 2)
    fit = ff.fit(*data, **fixed() | {"space": finer})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(COMM.bcast(folder), "a.fit")
        for each in (fit, ff.fit(*data, **fixed() | {"space": turned})):
            each.save(path)
            results += figures(ff.load(path))
    return [*results, fit(probes()), finer.refinements[0].centroids, fit.info["unknowns"]]


@scenario
def land_cover():
    shapes, totals = districts(6)
    data = ff.Totals(shapes, totals * [0, 1, 1, 1, 1, 1], classes=lambda p: p[:, 0] * 9 // 1 % 3)
    fit = ff.fit(data, space=ff.Lagrange(1, 0.3))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(COMM.bcast(folder), "a.fit"))
        fit = ff.load(path)
    grid = fit.to_xarray(shape=4)["total"].to_numpy()
    return [fit(probes()), fit.std(probes()), fit.integrate(THREE), fit.effects.to_numpy(), grid]


@scenario
def faults_and_creases():
    lines = {
        "faults": shapely.MultiLineString([[(0.3, 0.2), (0.4, 0.7)], [(0.7, 1), (1, 0.6)]]),
        "creases": shapely.LineString([(0.5, 0), (1, 0.5)]),
    }
    mine = slice(COMM.rank, None, COMM.size)
    data, settings = ff.Values(POINTS[mine], VALUES[mine]), fixed() | lines | {"distributed": True}
    fit = ff.fit(data, **settings | {"space": ff.Lagrange(2, 0.2)})
    basis = fit._posterior.field.basis
    finer = fit.space.refined(basis, basis.cell_corners().mean(axis=1) @ [1, -1] > 0.1)
    fit = ff.fit(data, **settings | {"space": finer, "smoothing": "reml"})
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(COMM.bcast(folder), "a.fit"))
        return [*figures(fit), *figures(ff.load(path)), fit.edf / 1e3]


@scenario
def on_a_map():
    places = POINTS * 20 + [170, 50]
    settings = {"energy": ff.DivergenceFree(2), "space": ff.Splines(6), "smoothing": 1e8}
    fit = ff.fit(ff.Values(places, wave_gradient(POINTS)), crs=4326, **settings)
    return [fit(places), 1e5 * fit.curl(places), fit.to_xarray(shape=4)["u"].to_numpy()]


@scenario
def covariates_and_counts():
    """Sorted by soil, so that a rank may lack a level."""
    rng, mine = (
        np.random.default_rng(0),
        np.array_split(np.arange(len(POINTS)), COMM.size)[COMM.rank],
    )
    table = {"soil": np.sort(rng.choice(["clay", "loam", "sand"], len(POINTS)))[mine]}
    counts, results = rng.poisson(3 * np.exp(VALUES))[mine], []
    options = {"distributed": True, "covariates": {"ridge": lambda p: np.sin(20 * p[:, 0])}}
    for data, more in (
        (ff.Counts(POINTS[mine], counts, exposure=3, covariates=table), {"smoothing": "reml"}),
        (ff.Values(POINTS[mine], counts, covariates=table), {"transform": "log"}),
    ):
        fit = ff.fit(data, **fixed() | options | more)
        at = {"points": probes(), "covariates": {"soil": "sand", "ridge": 0.5}}
        with tempfile.TemporaryDirectory() as folder:
            fit.save(path := Path(COMM.bcast(folder), "a.fit"))
            results += [fit(**at), fit.effects, ff.load(path).std(**at), ff.load(path).residuals]
    return results


@scenario
def globe_and_surface():
    places = POINTS * [360, 170] - [180, 85]
    sea = shapely.box(-180, -90, 180, 90) - shapely.box(-20, -60, 20, 60)
    wet = shapely.contains_xy(sea, places)
    given = {
        "crs": 4326,
        "energy": ff.Smoothness(2),
        "space": ff.Lagrange(2, 3e6),
        "smoothing": 1e10,
    }
    wind = ff.Values(
        places[wet], np.sin(np.radians(2 * places[wet])) * np.cos(np.radians(places[wet, 1:]))
    )
    flat = Triangulation.of_grid([np.linspace(0, 1, 9)] * 2)
    roof, on_roof = (np.c_[x, np.abs(x[:, 0] - 0.5)] for x in (flat.points, POINTS))
    sheet, results = Triangulation(roof, flat.cells).to_dolfinx(COMM), []
    for fit, at in (
        (ff.fit(wind, domain=sea, **given), places[:40]),
        (ff.fit(ff.Values(on_roof, VALUES), domain=sheet, energy=ff.Smoothness(2)), on_roof[:40]),
    ):
        with tempfile.TemporaryDirectory() as folder:
            fit.write(Path(COMM.bcast(folder), "a.vtu"), std=True)
            fit.save(path := Path(COMM.bcast(folder), "a.fit"))
            results += figures(ff.load(path), at)
    bands = [shapely.box(-180, lat, 180, lat + 60) for lat in (-90, -30, 30)]
    fit = ff.fit(ff.Totals(bands, [1e8, 4e8, 2e8]), crs=4326, space=ff.Lagrange(1, 2000))
    return [*results, fit(places)]


@scenario
def a_series():
    points, times = np.tile(POINTS[:20], (6, 1)), np.arange(120) // 20
    values = wave(points) * np.cos(times / 3) + 0.1 * VALUES[:120]
    data = ff.Values(points, values, time=times, covariates={"x": VALUES[80:]})
    fit = ff.fit(data, **fixed(cells=4, length=0.5, smoothing="auto"))
    at = {"points": POINTS[:40], "time": np.arange(40) / 8, "covariates": {"x": 0.2}}
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(COMM.bcast(folder), "a.fit"))
        return [fit(**at), ff.load(path)(**at), ff.load(path).std(**at), fit.energy.duration]


@scenario
def pairs_of_features():
    found = []
    for features in (
        *(("time", other) for other in ("bounds", "exact data", "groups", "boundary", "PDE")),
        *(("covariates", other) for other in ("gradients", "totals", "flows")),
        *(("transform", other) for other in ("totals", "boundary")),
    ):
        case = Case(*features)
        with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
            fit = case.fit()
        # A series holds exact data by heavy weights in its std, which cost digits.
        found += [fit(case.sites, **case.when), fit.std(case.sites, **case.when) / 1e3]
    return found


@scenario
def laws():
    mine, at = slice(COMM.rank, None, COMM.size), probes(2, 40)[:8] * [1, 0.3]
    holed = shapely.box(0, 0, 1, 1) - shapely.Point(0.5, 0.7).buffer(0.15)
    points = POINTS[shapely.contains_xy(holed, POINTS)]
    vectors = np.c_[points[:, 1], points[:, 0] ** 2] + VALUES[: len(points), None] / 20
    data, given = (
        ff.Values(points[mine], vectors[mine], footprint=0.05),
        {"length": 0.3, "decay": 3},
    )
    options = {"domain": holed, "space": ff.Lagrange(2, 0.2), "smoothing": 0.1, "distributed": True}
    flow = ff.fit(
        data, energy=ff.Flow(0.5, slack=0, **given), boundary=ff.NoSlip("holes"), **options
    )
    free = ff.Traction([0.1, 0], "holes")
    solid = ff.fit(data, energy=ff.Elastic(0.3, slack=0, **given), boundary=free, **options)
    field = ff.fit(data, energy=ff.Harmonic(slack=0, **given), **options)
    with tempfile.TemporaryDirectory() as folder:
        flow.save(path := Path(COMM.bcast(folder), "a.fit"))
        flow.write(path.with_suffix(".pvtu"), std=True)
        loaded = ff.load(path)
    found = [flow.pressure(at), flow.wall_shear(at), flow.force(std=True), flow.flux("xmax")]
    found += [loaded.pressure(at), solid.stress(at), solid.std(at, of="strain"), field(at)]
    return found


@scenario
def sources_that_overlap_or_differ():
    mine = np.arange(COMM.rank, 180, COMM.size)
    other = np.arange(150, 200)[::-1][COMM.rank :: COMM.size]  # its copies are on other ranks
    poor, values = (each[mine] for each in noisy_wave(200, 1.0, seed=5))
    parts = [ff.Values(POINTS[rows], VALUES[rows]) for rows in (mine, other)]
    fits = [
        ff.fit(*observations, **fixed(smoothing="auto"), distributed=True)
        for observations in (parts, [parts[0], ff.Values(poor, values)])
    ]
    return [figure for fit in fits for figure in (*figures(fit), fit.noise)]


@scenario
def draws_and_left_out_residuals():
    at, pins = probes(2, 5), ff.Values(POINTS[:3] / 2, VALUES[:3], exact=True)
    data, halves = ff.Values(POINTS[:60], VALUES[:60]), [shapely.box(0, 0, x, 1) for x in (0.4, 1)]
    meshed = fixed() | {"space": ff.Lagrange(2, 0.3)}
    series = ff.Values(np.tile(POINTS[:20], (3, 1)), VALUES[:60], time=np.arange(60) // 20)
    energy = ff.Smoothness(2, 0.5, duration=3.0, static=(1.0, 0.5))
    fits = [
        ff.fit(data, pins, ff.Totals(halves, [0.1, 0.2], sigma=0.1), **meshed),
        ff.fit(data, **fixed(), solver="matrix-free"),
        ff.fit(data, **fixed() | {"space": ff.Meshless()}),
    ]
    found = [fit.sample(at, 3, seed=1) / 1e3 for fit in fits]  # one solver stops at 1e-6
    found += [*fits[0].loo_residuals, fits[2].loo_residuals, fits[0].noise]
    fit = ff.fit(series, **fixed() | {"energy": energy})
    own = fit.sample(at[: 5 * (COMM.rank == 0)], 3, time=0.5)  # the other ranks ask for no points
    found += [fit.loo_residuals, COMM.allreduce(np.isfinite(own).sum())]
    return [*found, fits[0].sample_integrals(halves, 3, seed=1), fit.std(at, noise=True, time=1)]


@scenario
def masks_and_the_summary_of_distributed_data():
    mine = np.flatnonzero(POINTS.sum(axis=1) < 1.2)[COMM.rank :: COMM.size]
    fit = ff.fit(ff.Values(POINTS[mine], VALUES[mine]), **fixed(smoothing="reml"), distributed=True)
    grid = fit.to_xarray(shape=7, exceedance=0, sample=1, mask="auto,std=0.03,distance=0.2")
    errors = [fit.info["expected_error"][0], fit.info["expected_error_in_gaps"], fit.noise]
    return [grid.to_dataarray().to_numpy(), errors, fit.info["correlation_axes"][0]["distance"]]


@scenario
def an_error_on_one_rank_is_raised_on_all():
    last, raised = COMM.rank == COMM.size - 1, []
    fit = ff.fit(ff.Values(POINTS, VALUES), **fixed())
    for attempt in (
        lambda: ff.fit(ff.Values(POINTS, VALUES[last:]), distributed=True),
        lambda: fit(np.ones((1, 2 + last))),
        lambda: fit.write("absent/out.nc"),
        lambda: ff.fit(ff.Values(POINTS, VALUES + COMM.rank), smoothing=COMM.size - 2 or 1),
    ):
        with pytest.raises(ff.InputError):
            attempt()
        raised.append(COMM.allreduce(1) / COMM.size)
    return raised


if __name__ == "__main__":
    warnings.simplefilter("error", ff.FitWarning)
    try:
        results = {name: SCENARIOS[name]() for name in sys.argv[2:] or SCENARIOS}
    except BaseException:
        traceback.print_exc()
        COMM.Abort(1)  # the other ranks may be waiting
    Path(sys.argv[1], f"{COMM.rank}.pickle").write_bytes(pickle.dumps(results))
