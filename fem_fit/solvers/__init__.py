"""Matrices in, coefficients out. Nothing here knows any geometry."""

from fem_fit.solvers.inputs import Constraints, NormalEquations, Penalty
from fem_fit.solvers.ksp import LinearSolver, Options
from fem_fit.solvers.penalised import PenalisedSystem, Solution

__all__ = [
    "Constraints",
    "LinearSolver",
    "NormalEquations",
    "Options",
    "PenalisedSystem",
    "Penalty",
    "Solution",
]
