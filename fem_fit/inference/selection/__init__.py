"""Choosing the smoothing, the energy and the resolution from the data."""

from fem_fit.inference.selection.search import Selection
from fem_fit.inference.selection.select import select

__all__ = ["Selection", "select"]
