"""fem_fit and its peers: how each is called, and what it needs."""

import shutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec

import peer_programs
import peers
from problems import ArealProblem, Field, Problem

OURS = "fem_fit"
_APT = "apt-get install --no-install-recommends"
_PROGRAMS = {
    "gmt": (["gmt", "--version"], f"{_APT} gmt"),
    "mgcv": (
        ["Rscript", "-e", "library(mgcv)"],
        f"{_APT} r-base-core r-cran-mgcv libopenblas0-pthread",
    ),
}


@dataclass(frozen=True)
class Method:
    fit: Callable[..., Field]
    mode: str  # "tuned" against the truth, "auto" if it chooses its smoothing, or "fixed"
    modules: tuple[str, ...] = ()  # imported before the clock starts
    program: str | None = None
    compiles: bool = False

    def install_line(self) -> str | None:
        """None if all that it needs is there."""
        if not all(find_spec(module.partition(".")[0]) for module in self.modules):
            return "pip install -r benchmarks/requirements.txt"
        if self.program is None:
            return None
        probe, line = _PROGRAMS[self.program]
        works = shutil.which(probe[0]) and not subprocess.run(probe, capture_output=True).returncode
        return None if works else line


def fem_fit(
    p: Problem | ArealProblem,
    divergence_free: bool = False,
    cells: int | None = None,
    order: int | None = None,
    smoothing: float | None = None,
) -> Field:
    """All is automatic, unless `cells`, `order` and `smoothing` are given."""
    import fem_fit as ff

    if isinstance(p, ArealProblem):
        return ff.fit(ff.Totals(p.polygons, p.totals), bounds=(0, None))
    data = ff.Values(p.points, p.values)
    if cells is None:
        energy = ff.DivergenceFree() if divergence_free else None
        return ff.fit(data, domain=p.boundary, energy=energy)
    return ff.fit(
        data,
        domain=ff.Box([0, 0], [1, 1]),
        space=ff.Splines(cells),
        energy=ff.Smoothness(order),
        smoothing=smoothing,
    )


METHODS = {
    OURS: Method(fem_fit, "auto", compiles=True),
    "scipy-rbf": Method(peers.scipy_rbf, "tuned"),
    "scipy-rbf-local": Method(peers.scipy_rbf, "tuned"),
    "scipy-rbf-gauss": Method(peers.scipy_rbf, "tuned"),
    "scipy-lsq": Method(peers.scipy_lsq, "tuned"),
    "scipy-pspline": Method(peers.scipy_pspline, "tuned"),
    "verde-spline": Method(peers.verde_spline, "tuned", ("verde",), compiles=True),
    "verde-cv": Method(peers.verde_cv, "auto", ("verde",), compiles=True),
    "verde-vector": Method(peers.verde_vector, "tuned", ("verde",), compiles=True),
    "ferreus": Method(peers.ferreus, "tuned", ("ferreus_rbf",)),
    "ferreus-block": Method(peers.ferreus, "tuned", ("ferreus_rbf", "verde")),
    "gmt-surface": Method(peer_programs.gmt_surface, "tuned", program="gmt"),
    "gmt-surface-filter": Method(peer_programs.gmt_surface, "tuned", program="gmt"),
    "gmt-gpsgridder": Method(peer_programs.gmt_gpsgridder, "tuned", program="gmt"),
    "mgcv-tp": Method(peer_programs.mgcv_tp, "auto", program="mgcv"),
    "mgcv-te": Method(peer_programs.mgcv_te, "auto", program="mgcv"),
    "mgcv-soap": Method(peer_programs.mgcv_soap, "auto", program="mgcv"),
    "tobler-pycno": Method(peers.tobler_pycno, "fixed", ("tobler.pycno", "astropy.convolution")),
    "area-weighting": Method(peers.area_weighting, "fixed"),
}
