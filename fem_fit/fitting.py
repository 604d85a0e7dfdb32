"""`fit`: from observations to a `Fit`."""

import time
from numbers import Real

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from fem_fit import diagnostics
from fem_fit.arrays import is_positive
from fem_fit.domains import Box
from fem_fit.energies import Energy, Smoothness
from fem_fit.errors import InputError
from fem_fit.estimate import Estimate, estimate
from fem_fit.observations import Dataset, Observation
from fem_fit.parallel import Comm, together
from fem_fit.result import Fit
from fem_fit.robust import fit_robustly
from fem_fit.selection import Groups, Smoothing, select, with_folds
from fem_fit.solvers import Options
from fem_fit.sources import DomainLike, as_domain
from fem_fit.spaces import Lagrange, Space, Splines


def fit(
    *observations: Observation,
    domain: DomainLike | None = None,
    energy: Energy | None = None,
    space: Space | None = None,
    smoothing: Smoothing = "auto",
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
        Any mix of `Values` and `Gradients` of one field.
    domain
        A `Box`; a Shapely polygon or an array of vertices; a DOLFINx mesh; or the path of a GIS
        file, a table of vertices, or a .geo, .msh or .xdmf file. Default: the data's box, with a
        margin.
    energy
        What smooth means. Default: `Smoothness()`, with order and length from the data.
    space
        The finite elements. Default: `Splines()` on a box and `Lagrange()` elsewhere, at a
        resolution from the data.
    smoothing
        "auto", "gcv", "reml", or the number above in the data's own units.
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
        _check_arguments(energy, space, smoothing)
    region = None if domain is None else as_domain(domain, comm)
    dataset = Dataset(observations, region, distributed, comm)
    elements = space or (Splines() if isinstance(dataset.domain, Box) else Lagrange())
    diagnostics.warn_of_data(dataset)
    if groups is not None:
        dataset = with_folds(dataset, groups)

    def solve(dataset: Dataset) -> Estimate:
        with select(dataset, energy or Smoothness(), elements, smoothing) as selection:
            return estimate(selection, petsc_options)

    # The ranks already fill the cores; BLAS threads on top of them would only contend.
    with threadpool_limits(1 if MPI.COMM_WORLD.size > 1 else None):
        found, suspects = (
            fit_robustly(dataset, solve, petsc_options) if robust else (solve(dataset), None)
        )
        residuals = dataset.user_residuals(found.field)
        diagnostics.warn_of_weak_fit(found, residuals)
    outliers = None if suspects is None else dataset.user_flags(suspects)
    return Fit(found, residuals, outliers, time.perf_counter() - started)


def _check_arguments(energy: object, space: object, smoothing: object) -> None:
    for name, value, kind, example in (
        ("energy", energy, Energy, "Smoothness(order=2)"),
        ("space", space, Space, "Splines(cells=32)"),
    ):
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} cannot be {value!r}. Pass one such as {example}.")
    named = isinstance(smoothing, str) and smoothing in ("auto", "gcv", "reml")
    if not (named or is_positive(smoothing) or (isinstance(smoothing, Real) and smoothing == 0)):
        raise InputError(
            f'smoothing must be "auto", "gcv", "reml" or a number from 0 up, not {smoothing!r}.'
        )
