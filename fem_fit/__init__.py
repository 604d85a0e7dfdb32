"""Smooth fields from scattered measurements, by finite elements on FEniCSx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fem_fit.errors import DependencyError, FitError, FitWarning, InputError, SolverError
from fem_fit.version import __version__ as __version__

if TYPE_CHECKING:
    from fem_fit.fitting import fit
    from fem_fit.geometry import Box
    from fem_fit.observations import (
        Accelerations,
        Boundary,
        Counts,
        Gradients,
        NoFlow,
        NoSlip,
        Potentials,
        Totals,
        Traction,
        Values,
    )
    from fem_fit.priors import (
        PDE,
        CurlFree,
        DivCurl,
        DivergenceFree,
        Elastic,
        Flow,
        Harmonic,
        Smoothness,
    )
    from fem_fit.result import Fit, load
    from fem_fit.spaces import Argyris, BognerFoxSchmit, Lagrange, Meshless, Splines

__all__ = [
    "PDE",
    "Accelerations",
    "Argyris",
    "BognerFoxSchmit",
    "Boundary",
    "Box",
    "Counts",
    "CurlFree",
    "DependencyError",
    "DivCurl",
    "DivergenceFree",
    "Elastic",
    "Fit",
    "FitError",
    "FitWarning",
    "Flow",
    "Gradients",
    "Harmonic",
    "InputError",
    "Lagrange",
    "Meshless",
    "NoFlow",
    "NoSlip",
    "Potentials",
    "Smoothness",
    "SolverError",
    "Splines",
    "Totals",
    "Traction",
    "Values",
    "fit",
    "load",
]

# Names load on first use, so that `fem-fit --help` starts neither MPI nor DOLFINx.
_HOMES = ("geometry", "spaces", "observations", "priors", "result", "fitting")


def __getattr__(name: str) -> Any:
    if name == "SplineRegressor":  # not in __all__, as it needs scikit-learn
        return import_module("fem_fit.regressor").SplineRegressor
    if name in __all__:
        import_module("fem_fit.dependencies").require_dolfinx()
        for home in _HOMES:
            module = import_module(f"fem_fit.{home}")
            if hasattr(module, name):
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module 'fem_fit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "SplineRegressor", "__version__"]
