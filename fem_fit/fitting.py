"""`fit`: from observations to a `Fit`."""

import time
from functools import partial
from numbers import Real

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from fem_fit import diagnostics
from fem_fit.arrays import is_positive
from fem_fit.domains import Box, Domain
from fem_fit.energies import DivCurl, Energy, Smoothness
from fem_fit.errors import InputError
from fem_fit.estimate import Estimate, estimate
from fem_fit.meshless import Meshless
from fem_fit.meshless.fitting import fit_kernels
from fem_fit.observations import Dataset, NoFlow, Observation
from fem_fit.parallel import Comm, together
from fem_fit.ratio import match_ratio
from fem_fit.result import Fit
from fem_fit.robust import fit_robustly
from fem_fit.selection import Groups, Smoothing, select, with_folds
from fem_fit.solvers import Options
from fem_fit.sources import DomainLike, as_domain
from fem_fit.spaces import Argyris, Lagrange, Space, Splines


def fit(
    *observations: Observation,
    domain: DomainLike | None = None,
    energy: Energy | None = None,
    space: Space | Meshless | None = None,
    smoothing: Smoothing = "auto",
    boundary: NoFlow | None = None,
    robust: bool = False,
    groups: Groups | None = None,
    distributed: bool = False,
    comm: Comm | None = None,
    petsc_options: Options | None = None,
) -> Fit:
    """Minimise sum(((L u - z) / sigma) ** 2) + smoothing * energy(u). Collective.

    Parameters
    ----------
    observations
        Any mix of `Values`, `Gradients` and `Potentials` of one field.
    domain
        A `Box`; a Shapely polygon or an array of vertices; a DOLFINx mesh; or the path of a GIS
        file, a table of vertices, or a .geo, .msh or .xdmf file. Default: the data's box, with a
        margin.
    energy
        What smooth means. Default: `Smoothness()`, with order and length from the data.
    space
        The finite elements. Default: splines on a box and a mesh elsewhere, at a resolution
        from the data. `Meshless()` gives the exact kernels instead.
    smoothing
        "auto", "gcv", "reml", or the number above in the data's own units.
    boundary
        `NoFlow()`, for a vector field that cannot cross the edge of the domain.
    robust
        Whether to resist outliers, with a bisquare loss. `Fit.outliers` lists them.
    groups
        Cross-validate by whole groups, for data with correlated errors: one label a point (a list
        of such arrays for several observations), "blocks", or the side of a spatial block.
    distributed
        Whether each rank passes its own share of the data. Default: all pass the same arrays.
    comm
        The MPI communicator. Default: `MPI.COMM_WORLD`.
    petsc_options
        Options for the KSP of the final solve, such as {"pc_type": "gamg"}.
    """
    started = time.perf_counter()
    comm = MPI.COMM_WORLD if comm is None else comm
    with together(comm):
        _check_arguments(energy, space, smoothing, boundary)
        if isinstance(space, Meshless) and (robust or boundary or groups is not None):
            raise InputError("Meshless takes no boundary, groups or robust. Leave `space` out.")
        if boundary and domain is None:
            raise InputError("A boundary condition needs a domain. Give a Box or an outline.")
    energy = energy or Smoothness()
    region = None if domain is None else as_domain(domain, comm)
    dataset = Dataset(observations, region, distributed, comm, energy, boundary)
    diagnostics.warn_of_data(dataset)
    if groups is not None:
        dataset = with_folds(dataset, groups)
    elements = space or default_space(dataset.domain, energy)

    def solve_with(dataset: Dataset, energy: Energy, earlier: Estimate | None) -> Estimate:
        space = earlier.space if earlier else elements
        if isinstance(space, Meshless):
            return fit_kernels(dataset, energy, space, smoothing)
        with select(dataset, energy, space, smoothing) as selection:
            return estimate(selection, petsc_options)

    def solve(dataset: Dataset) -> Estimate:
        if isinstance(energy, DivCurl) and energy.ratio:
            return match_ratio(energy, partial(solve_with, dataset))
        return solve_with(dataset, energy, None)

    # The ranks already fill the cores; BLAS threads on top of them would only contend.
    with threadpool_limits(1 if MPI.COMM_WORLD.size > 1 else None):
        found, suspects = (
            fit_robustly(dataset, solve, petsc_options) if robust else (solve(dataset), None)
        )
        residuals = dataset.user_residuals(found.field)
        diagnostics.warn_of_weak_fit(found, residuals)
    outliers = None if suspects is None else dataset.user_flags(suspects)
    return Fit(found, residuals, outliers, time.perf_counter() - started)


def default_space(domain: Domain, energy: Energy) -> Space:
    """The plainest elements that carry the energy on this domain."""
    automatic = 3 if isinstance(domain, Box) else 2
    needed = (automatic if energy.order == "auto" else energy.order) + energy.depth
    if (
        isinstance(domain, Box)
        or needed > 3
        or (needed == 3 and domain.dim == 3 and not energy.depth)
    ):
        return Splines(degree=min(max(needed, 3), 5))
    return Argyris() if needed == 3 and domain.dim == 2 else Lagrange(max(needed, 2))


def _check_arguments(energy: object, space: object, smoothing: object, boundary: object) -> None:
    for name, value, kind, example in (
        ("energy", energy, Energy, "Smoothness(order=2)"),
        ("space", space, Space | Meshless, "Splines(cells=32)"),
        ("boundary", boundary, NoFlow, "NoFlow()"),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} cannot be {value!r}. Pass one such as {example}.")
    named = isinstance(smoothing, str) and smoothing in ("auto", "gcv", "reml")
    if not (named or is_positive(smoothing) or (isinstance(smoothing, Real) and smoothing == 0)):
        raise InputError(
            f'smoothing must be "auto", "gcv", "reml" or a number from 0 up, not {smoothing!r}.'
        )
