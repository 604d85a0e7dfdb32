"""The ways to solve a model: by sparse matrices, without a matrix, or by dense kernels."""

from fem_fit.backends.backend import Backend, Covariance, Method, Solved
from fem_fit.backends.solver import Solver
from fem_fit.system import capacity

__all__ = ["Backend", "Covariance", "Method", "Solved", "Solver", "capacity"]
