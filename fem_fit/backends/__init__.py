"""The ways to solve a model: by sparse matrices, without a matrix, or by dense kernels."""

from fem_fit.backends.backend import Backend, Covariance, Method, Solved
from fem_fit.backends.solver import Solver

__all__ = ["Backend", "Covariance", "Method", "Solved", "Solver"]
