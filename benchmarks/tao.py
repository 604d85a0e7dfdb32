"""Our solver for bounds beside PETSc's TAO, on the `areal` problem with 100 regions.

Run: python benchmarks/tao.py, on one rank. TAO's method for equalities with bounds is ALMM.
"""

import time

from mpi4py import MPI

import numpy as np
import problems
from petsc4py import PETSc

import fem_fit as ff
from fem_fit.system.problem import Problem

LIMIT = 60  # seconds

areal = problems.areal(0, 100)
data = ff.Totals(areal.polygons, areal.totals)
fits = [ff.fit(data, bounds=bounds) for bounds in (None, None, (0, None))]  # the first compiles
posterior = fits[2]._posterior
print(f"ours: {fits[2].info['seconds'] - fits[1].info['seconds']:.2f} s more than with no bound")

with Problem(posterior.model, posterior.field.basis) as problem:
    problem.prepare(fits[2].energy)
    with problem.penalty(fits[2].energy) as penalty:
        energy, rows = penalty.matrix, problem.constraints.matrix
        (x, misses), targets = rows.createVecs(), problem.constraints.targets[:, 0]
        x.array[:] = np.maximum(fits[1]._posterior.field.coefficients[:, 0], 0)
        lower, upper = x.duplicate(), x.duplicate()
        lower.set(0)
        upper.set(PETSc.INFINITY)
        started = time.perf_counter()

        def objective(tao: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
            energy.mult(x, gradient)
            return x.dot(gradient) / 2

        def equalities(tao: PETSc.TAO, x: PETSc.Vec, result: PETSc.Vec) -> None:
            rows.mult(x, result)
            result.array[:] -= targets

        def stop_in_time(tao: PETSc.TAO) -> None:
            if time.perf_counter() - started > LIMIT:
                tao.setConvergedReason(PETSc.TAO.ConvergedReason.DIVERGED_USER)

        tao = PETSc.TAO().create(MPI.COMM_SELF)
        tao.setType("almm")
        tao.setALMMType(PETSc.TAO.ALMMType.CLASSIC)
        tao.setObjectiveGradient(objective, x.duplicate())
        tao.setEqualityConstraints(equalities, misses)
        tao.setJacobianEquality(lambda *_: None, rows, rows)
        tao.setVariableBounds((lower, upper))
        tao.setTolerances(gatol=1e-9)
        tao.setConstraintTolerances(catol=1e-11)
        tao.setMonitor(stop_in_time)
        tao.setFromOptions()
        tao.solve(x)
        seconds = time.perf_counter() - started
        equalities(tao, x, misses)
        ours = posterior.field.coefficients[:, 0]
        print(
            f"TAO: {seconds:.2f} s, totals off by {np.abs(misses.array / targets).max():.0e}, "
            f"coefficients by {np.abs(x.array - ours).max() / ours.max():.0e} of the largest"
        )
        tao.destroy()
