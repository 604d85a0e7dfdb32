"""A fit as the plain arrays that `io` writes and `plotting` draws."""

from fem_fit.export.exporter import Exporter
from fem_fit.export.grid import GridSpec

__all__ = ["Exporter", "GridSpec"]
