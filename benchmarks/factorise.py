"""The search's multifrontal factor beside MUMPS, on the systems that a search meets.

Run: python benchmarks/factorise.py
"""

import time
from collections.abc import Callable
from contextlib import closing

import numpy as np

import fem_fit as ff
from fem_fit.backends import Solver
from fem_fit.solvers import LinearSolver
from fem_fit.solvers.cholesky import Cholesky
from fem_fit.support import matrices

SPACES = [
    *((2, ff.Splines(cells)) for cells in (22, 84, 170, 297)),
    *((2, ff.Lagrange(2, size)) for size in (0.05, 0.015)),
    *((3, ff.Splines(cells)) for cells in (8, 14)),
]


def milliseconds(task: Callable[[], object]) -> float:
    """Of a second run, as the first analyses the pattern."""
    task()
    started = time.process_time()
    task()
    return 1e3 * (time.process_time() - started)


def compare(dim: int, space: ff.Splines | ff.Lagrange) -> None:
    points, energy = np.random.default_rng(0).random((200, dim)), ff.Smoothness(2, 0.1)
    data, box = ff.Values(points, points[:, 0]), ff.Box([0] * dim, [1] * dim)
    model = ff.fit(data, domain=box, energy=energy, space=space, smoothing=1.0)._posterior.model
    with Solver.named().problem(model) as problem:
        problem.prepare(energy)
        with (
            problem.penalty(energy) as penalty,
            closing(LinearSolver(penalty.matrix, True)) as mumps,
        ):
            rows = matrices.to_rows(penalty.matrix)
            factor = Cholesky(problem.comm, problem.factors.dissection(rows))
            tasks = (
                lambda: (penalty.matrix.scale(1.0001), mumps.update()),
                lambda: factor.factorise(rows.data),
                factor.inverse,
            )
            times = "".join(f"{milliseconds(task):9.1f}" for task in tasks)
    print(f"{dim}D {type(space).__name__:9}{problem.size:8}{times}", flush=True)


if __name__ == "__main__":
    print("ms to factorise by MUMPS and by the multifrontal factor; then for its selected inverse")
    for case in SPACES:
        compare(*case)
