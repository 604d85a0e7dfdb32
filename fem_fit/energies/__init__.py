"""What smooth means, as UFL forms."""

from fem_fit.energies.energy import Energy
from fem_fit.energies.pde import PDE
from fem_fit.energies.seminorm import Seminorm
from fem_fit.energies.smoothness import Smoothness
from fem_fit.energies.vector import CurlFree, DivCurl, DivergenceFree

__all__ = ["PDE", "CurlFree", "DivCurl", "DivergenceFree", "Energy", "Seminorm", "Smoothness"]
