"""Writes the files that test_paraview opens, into the current folder, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pandas as pd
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
    write_residuals(2)
    write_residuals(3)
