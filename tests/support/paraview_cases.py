"""Writes the files that test_paraview opens, into the current folder, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pandas as pd
import pyvista
import shapely
from dolfinx import mesh

import fem_fit as ff
from fem_fit.cli import main

SUFFIXES = ("vtu", "pvtu", "xdmf", "nc")
FLOW = ["flow_a", "flow_b", "flow_c"]
ODD = 'höhe <m> & "c"'
ELL = shapely.box(0, 0, 1, 1) - shapely.box(0.5, 0.5, 1, 1)
# Each case's dimension, components, and area or volume.
CASES = {
    "grid2": (2, FLOW[:2], 1),
    "grid3": (3, FLOW, 1),
    "mesh2": (2, FLOW[:2], ELL.area),
    "mesh3": (3, FLOW, 1),
    "scalar2": (2, [ODD], 1),
    "scalar3": (3, ["depth"], 1),
    "degrees": (2, ["depth"], 1),
}
DAYS = pd.to_datetime(["2024-03-30", "2024-03-31", "2024-04-02"])
# Each of these is written as a series, and its first day as one map.
SERIES = ("plane", "flow3", "covariate", "fault", "globe", "surface")
CONTOURS = ("grid2", "scalar3")
LEVELS = (2.0, 3.0)


def truth(points, count):
    """Linear, so that the fit is exact; and different along each axis and in each component."""
    return (
        points[:, :1] * np.arange(1, count + 1)
        - 5 * points[:, 1:2]
        + 9 * points[:, 2:].sum(1)[:, None]
    )


def table(name):
    dim, components, _ = CASES[name]
    points = np.random.default_rng(0).random((80, dim))
    if name == "mesh2":
        points = points[shapely.contains_xy(ELL, points)]
    coordinates = ["lon", "lat"] if name == "degrees" else list("xyz")[:dim]
    columns = np.column_stack([points, truth(points, len(components))])
    return pd.DataFrame(columns, columns=[*coordinates, *components])


def write_field(name):
    dim, data = CASES[name][0], table(name)
    if name == "mesh2":
        where = {"domain": ELL, "space": ff.Lagrange(size=0.2)}
    elif name == "mesh3":
        where = {"domain": mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)}
    else:
        where = {"domain": ff.Box([0] * dim, [1] * dim), "space": ff.Splines(2)}
    values = ff.Values(data.iloc[:, :dim], data.iloc[:, dim:], sigma=0.1)
    fit = ff.fit(values, energy=ff.Smoothness(2), smoothing=1e-3, crs=False, **where)
    for suffix in SUFFIXES:
        own_mesh = name.startswith("mesh") and suffix != "nc"
        fit.write(f"{name}.{suffix}", std=True, shape=None if own_mesh else (7, 5, 4)[:dim])
    if name in CONTOURS:
        fit.write(f"{name}.vtp", levels=LEVELS)


def ripples(points):
    return np.sin(9 * points[:, 0])


def series_truth(name, points, step):
    """At points in space, as ParaView has them."""
    if name == "globe":
        points = points / np.linalg.norm(points, axis=1, keepdims=True) / 2
    field = truth(points, 3 if name == "flow3" else 1) * (1 + step)
    more = {"covariate": 3 * ripples(points), "fault": 4.0 * (points[:, 0] > 0.5)}
    return field + np.reshape(more.get(name, 0), (-1, 1))


def write_series(name):
    points, steps = np.random.default_rng(0).random((600, 3)), np.arange(600) % 3
    dim, length = 2 + (name in ("flow3", "surface")), 3.0
    where = {"domain": ff.Box([0] * dim, [1] * dim), "space": ff.Splines(2), "smoothing": 1e-6}
    points[:, dim:] = 0
    given = points[:, :dim]
    if name == "covariate":
        where["covariates"] = {"ripples": ripples}
    elif name == "fault":
        where |= {"faults": shapely.LineString([(0.5, -1), (0.5, 2)]), "space": ff.Lagrange(2, 0.4)}
    elif name == "surface":  # a slope over the unit square
        sheet = pyvista.Plane((0.5, 0.5, 0), i_resolution=3, j_resolution=3).triangulate()
        sheet.points[:, 2], points[:, 2] = 0.75 * sheet.points[:, 0], 0.75 * points[:, 0]
        where |= {"domain": sheet, "space": ff.Lagrange(2, 0.5)}
    elif name == "globe":
        lon, lat = 2 * np.pi * points[:, 0], np.arcsin(2 * points[:, 1] - 1)
        points = np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        given, length = np.degrees(np.c_[lon, lat]), 2e7
        where = {"crs": 4326, "space": ff.Lagrange(2, 1.5e6), "smoothing": 1e8}
    values = np.choose(steps[:, None], [series_truth(name, points, step) for step in range(3)])
    values = pd.DataFrame(values, columns=FLOW if name == "flow3" else ["depth"])
    energy = ff.Smoothness(2, length, duration=1, static=(1, 1e-6))
    fit = ff.fit(ff.Values(given, values, time=DAYS[steps]), energy=energy, **where)
    shape = 6 if name in ("plane", "flow3", "covariate") else None
    for suffix in ("pvd", "xdmf", *["nc"] * bool(shape)):
        fit.write(f"series_{name}.{suffix}", std=True, shape=shape, times=DAYS)
    fit.at(DAYS[0]).write(f"series_{name}.vtu", std=True, shape=shape)


def write_uncertain():
    """The data fill only the left of the box, and the rest is masked."""
    points = np.random.default_rng(0).random((300, 2)) * [0.5, 1]
    noisy = np.random.default_rng(1).normal(truth(points, 1), 0.01)
    where = {"domain": ff.Box([0, 0], [1, 1]), "space": ff.Splines(2), "smoothing": 10}
    data = ff.Values(points, pd.DataFrame(noisy, columns=["depth"]))
    fit = ff.fit(data, energy=ff.Smoothness(2), **where)
    for suffix in SUFFIXES:
        asked = {"exceedance": -2, "sample": 2, "mask": "distance=0.2"}
        fit.write(f"uncertain.{suffix}", shape=11, std=True, noise=True, **asked)


def write_residuals(dim):
    data = table(f"scalar{dim}").set_axis([*"xyz"[:dim], "h"], axis=1)
    data["h"] += np.random.default_rng(1).normal(0, 0.1, len(data))
    if MPI.COMM_WORLD.rank == 0:
        data.to_csv(f"data{dim}.csv", index=False)
    MPI.COMM_WORLD.barrier()
    for suffix in ("vtu", "csv"):
        flags = f"--values h --cells 2 --order 2 --smoothing 1 --residuals points{dim}.{suffix}"
        coordinates = ",".join("xyz"[:dim])
        assert main(["values", f"data{dim}.csv", "--coords", coordinates, *flags.split()]) == 0


if __name__ == "__main__":
    for case in CASES:
        write_field(case)
    for case in SERIES:
        write_series(case)
    write_uncertain()
    write_residuals(2)
    write_residuals(3)
