"""The time to locate 1e6 points in a mesh of 1e5 triangles, beside Shapely's STRtree."""

import time

from mpi4py import MPI

import numpy as np
import problems
import shapely

import fem_fit as ff
from fem_fit.geometry import Chart, Outline
from fem_fit.observations import Dataset

problem = problems.horseshoe(size=1_000_000)
few = ff.Values(problem.points[:100], problem.values[:100])
site = Dataset.of([few], Outline(problem.boundary), Chart(), MPI.COMM_SELF)
ff.Lagrange(1, 0.5).build(site).locate(problem.points[:10])  # loads the compiled kernel
basis = ff.Lagrange(1, 0.0122).build(site)

started = time.perf_counter()
ranks, _ = basis.locate(problem.points)
ours = time.perf_counter() - started

mesh = basis.triangulation
started = time.perf_counter()
shapely.STRtree(shapely.polygons(mesh.points[mesh.cells])).query(
    shapely.points(problem.points), "intersects"
)
theirs = time.perf_counter() - started
print(f"{np.sum(ranks == 0)} points in {len(mesh.cells)} triangles, index included: {ours:.2f} s")
print(f"Shapely: {theirs:.2f} s; ratio {ours / theirs:.2f}")
