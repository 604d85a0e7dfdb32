"""The exact kernels of the energies over all of space, for small sets of data."""

from fem_fit.meshless.space import Meshless

__all__ = ["Meshless"]
