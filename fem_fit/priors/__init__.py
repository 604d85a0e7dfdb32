"""What smooth means: energies as UFL forms, and their weights."""

from fem_fit.priors.energy import Energy
from fem_fit.priors.laws import Elastic, Flow, Harmonic, Law
from fem_fit.priors.pde import PDE
from fem_fit.priors.prior import Prior, Smoothing
from fem_fit.priors.seminorm import Seminorm
from fem_fit.priors.smoothness import Smoothness
from fem_fit.priors.vector import CurlFree, DivCurl, DivergenceFree

__all__ = [
    "PDE",
    "CurlFree",
    "DivCurl",
    "DivergenceFree",
    "Elastic",
    "Energy",
    "Flow",
    "Harmonic",
    "Law",
    "Prior",
    "Seminorm",
    "Smoothing",
    "Smoothness",
]
