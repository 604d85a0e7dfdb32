"""Quantities that are known everywhere: rasters, polygon layers and functions."""

from fem_fit.geometry.coverage.base import Computed, Coverage
from fem_fit.geometry.coverage.gridded import Gridded, Placing
from fem_fit.geometry.coverage.zones import Zones

__all__ = ["Computed", "Coverage", "Gridded", "Placing", "Zones"]
