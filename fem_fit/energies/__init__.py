"""What smooth means, as UFL forms."""

from fem_fit.energies.energy import Energy
from fem_fit.energies.seminorm import Seminorm
from fem_fit.energies.smoothness import Smoothness

__all__ = ["Energy", "Seminorm", "Smoothness"]
