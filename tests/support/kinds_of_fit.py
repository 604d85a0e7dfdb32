"""One small fit of each kind, and all that can be asked of one. Run, it is the MPI test's job."""

import pickle
import sys
import warnings
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
import shapely
import ufl
from dolfinx import mesh
from helpers import fixed, noisy_wave, probes, unit_box, wave, wave_gradient
from numpy.testing import assert_allclose

import fem_fit as ff

COMM = MPI.COMM_WORLD
POINTS, VALUES = noisy_wave(80)
DATA, FLOW = ff.Values(POINTS, VALUES), ff.Values(POINTS, wave_gradient(POINTS) + VALUES[:, None])
# The spit is wider than a cell of 9 x 8 splines, and narrower than a spline.
BAY = shapely.box(0, 0, 1, 1) - shapely.box(0.43, 0.3, 0.57, 2)
STRIPS = [shapely.box(i / 3, 0, (i + 1) / 3, 1) for i in range(3)]
DEGREES = np.array([179.0, 50.0]) + 2 * POINTS


def tagged(dim):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    grid = create(COMM, *[4 if dim == 2 else 2] * dim)
    cells = np.arange(grid.topology.index_map(dim).size_local, dtype=np.int32)
    sides = 1 + (mesh.compute_midpoints(grid, dim, cells)[:, 0] > 0.5).astype(np.int32)
    left = mesh.locate_entities_boundary(grid, dim - 1, lambda x: x[0] < 1e-9)
    return grid, mesh.meshtags(grid, dim, cells, sides), mesh.meshtags(grid, dim - 1, left, 7)


def fit(*data, **settings):
    return ff.fit(*data, **fixed() | settings)


def mixed():
    table = pd.DataFrame(np.c_[POINTS, VALUES], columns=["east", "north", "depth"])
    table.iloc[3, 2], table.iloc[5, 0] = np.nan, 7.0
    return fit(
        ff.Totals(STRIPS[:1], [0.2], sigma=0.1),
        ff.Values(table[["east", "north"]], table["depth"], sigma=1 + POINTS[:, 0]),
        ff.Gradients(POINTS[:9], VALUES[:9], directions=POINTS[9:18] - 0.5),
        ff.Values(POINTS[[0, 1, 0]], VALUES[[0, 1, 0]], exact=True),
        space=ff.Splines((5, 7)),
    )


def distributed():
    mine = np.array_split(np.arange(80), max(COMM.size - 1, 1))[COMM.rank - 1]
    mine = mine[:0] if COMM.rank == 0 and COMM.size > 1 else mine
    values, last = VALUES + 5 * (np.arange(80) % 31 == 0), COMM.rank == COMM.size - 1
    data = ff.Values(POINTS[mine], values[mine], sigma=1 + POINTS[mine, 0])
    totals = ff.Totals(STRIPS[: 2 * last], [0.2, 0.1][: 2 * last])
    return fit(data, totals, distributed=True, robust=True, groups=mine % 4)


def membrane(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


KINDS = {
    "splines": lambda: ff.fit(DATA, space=ff.Splines((4, 6))),
    "bogner_fox_schmit_3d": lambda: ff.fit(
        ff.Values(*noisy_wave(80, dim=3)), **fixed(3) | {"space": ff.BognerFoxSchmit((1, 3, 2))}
    ),
    "trimmed": lambda: fit(DATA, domain=BAY, space=ff.Splines((9, 8))),
    "trimmed_with_walls": lambda: fit(
        FLOW,
        domain=BAY,
        space=ff.BognerFoxSchmit(9),
        energy=ff.DivergenceFree(1),
        boundary=ff.NoFlow(),
    ),
    "lagrange": lambda: fit(DATA, domain=BAY, space=ff.Lagrange(4, 0.4)),
    "argyris": lambda: fit(FLOW, domain=BAY, space=ff.Argyris(0.4), energy=ff.CurlFree(1)),
    "tagged_2d": lambda: fit(
        DATA, domain=tagged(2), space=ff.Lagrange(2), boundary=ff.Boundary(0.5, where=7)
    ),
    "tagged_3d": lambda: ff.fit(ff.Totals([1, 2], [1, 3]), domain=tagged(3), space=ff.Lagrange(3)),
    "meshless": lambda: ff.fit(DATA, space=ff.Meshless(0.05)),
    "meshless_flow": lambda: fit(FLOW, space=ff.Meshless(), energy=ff.DivergenceFree(3)),
    "meshless_4d": lambda: ff.fit(ff.Values(*noisy_wave(40, dim=4)), space=ff.Meshless()),
    "mixed": mixed,
    "distributed": distributed,
    "radials": lambda: fit(
        ff.Values(POINTS, VALUES, directions=probes(2, 80) - 0.5), energy=ff.DivergenceFree(2)
    ),
    "slopes": lambda: fit(ff.Gradients(POINTS, wave_gradient(POINTS))),
    "components": lambda: fit(ff.Values(POINTS, np.c_[POINTS, VALUES], sigma=[1, 2, 3])),
    "potentials": lambda: fit(
        FLOW, ff.Potentials(POINTS[:2], [1, 2], exact=True), energy=ff.CurlFree(2, 0.5)
    ),
    "div_curl_on_a_map": lambda: ff.fit(
        ff.Values(DEGREES, wave_gradient(POINTS)),
        crs=4326,
        space=ff.Splines(4),
        energy=ff.DivCurl(10),
    ),
    "totals_on_a_map": lambda: ff.fit(
        ff.Totals(
            [
                shapely.box(5, 50, 6, 51) | shapely.box(7.5, 50, 8, 50.5),
                shapely.box(6, 50, 7, 51),
                shapely.box(6, 51, 7, 52),
            ],
            pd.Series([9000, 10, np.nan], list("abc"), name="people"),
        ),
        crs=4326,
        bounds=(0, None),
        space=ff.Lagrange(1, 30),
    ),
    "tension": lambda: fit(DATA, energy=ff.Smoothness(tension=0.3, anisotropy=(1, 2))),
    "plate": lambda: ff.fit(
        domain=unit_box(),
        energy=ff.PDE.biharmonic(3.0),
        boundary=ff.Boundary(0, 0),
        space=ff.Splines(4),
    ),
    "transport": lambda: fit(
        DATA, energy=ff.PDE.residual(0.5, (1, 0), source=1) + 0.1 * ff.Smoothness(1)
    ),
    "elliptic": lambda: fit(
        DATA, energy=ff.PDE.elliptic({((1, 0), (1, 0)): 1, ((0, 1), (0, 1)): 2.5})
    ),
    "function_in_the_form": lambda: fit(DATA, energy=ff.PDE(membrane, wave) + ff.Smoothness(2)),
    "function_on_the_edge": lambda: fit(boundary=ff.Boundary(wave_gradient)),
    "function_as_weight": lambda: fit(
        ff.Totals(STRIPS, [1, 3, 2], weight=lambda x: 1 + x[:, 0]), DATA
    ),
}
ACROSS_RANKS = (
    *("bogner_fox_schmit_3d", "trimmed", "lagrange", "argyris", "tagged_3d", "meshless_flow"),
    *("distributed", "div_curl_on_a_map", "totals_on_a_map"),
)


@cache
def made(kind):
    with warnings.catch_warnings(action="ignore", category=ff.FitWarning):
        return KINDS[kind]()


def answers(fit, std=True):
    """By name. Some of the points are outside the domain."""
    dim, (lower, upper) = fit.domain.dim, fit.domain.user_box
    at = lower + (upper - lower) * (1.25 * probes(dim, 60) - 0.125)
    found = {"values": fit(at), "gradient": fit.gradient(at), "std": fit.std(at) if std else 0}
    found["table"] = fit.to_dataframe().to_numpy(float)
    if not isinstance(fit.space, ff.Meshless):
        found["potential"] = fit.potential(at) if fit.energy.depth else 0
        if dim == 2 and not fit.domain.chart.turns:
            found["integral"] = fit.integrate(shapely.box(*lower, *(lower + upper) / 2))
    if dim < 4:
        grid = fit.to_xarray(shape=4)
        found |= {f"grid {name}": grid[name].to_numpy() for name in grid.variables}
    return found


def assert_same(found, expected, tolerance=1e-11):
    assert found.keys() == expected.keys()
    for name, array in expected.items():
        size = np.nanmax(np.abs(array), initial=0)
        if name in ("grid curl", "grid divergence"):  # which may be rounding alone
            size = np.nanmax(np.abs(expected["gradient"]))
        slack = 1e-6 if name == "std" else tolerance
        assert_allclose(found[name], array, rtol=0, atol=slack * size, err_msg=name)


def refused(path):
    try:
        ff.load(path)
    except ff.InputError as error:
        return str(error)


if __name__ == "__main__":
    folder, task = Path(sys.argv[1]), sys.argv[2]
    results = {}
    for kind in ACROSS_RANKS:
        if task == "save":
            made(kind).save(folder / f"{kind}.fit")
        results[kind] = answers(made(kind) if task == "save" else ff.load(folder / f"{kind}.fit"))
    if task == "load":
        results["errors"] = [refused(folder / name) for name in ("cut.fit", "wrong.fit")]
        if COMM.rank == 1:
            alone = ff.load(folder / "trimmed.fit", comm=MPI.COMM_SELF)
            assert_same(answers(alone), results["trimmed"])
    (folder / f"{COMM.rank}.pickle").write_bytes(pickle.dumps(results))
