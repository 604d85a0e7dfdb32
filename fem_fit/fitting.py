"""`fit`: from observations to a `Fit`."""

import time
from collections.abc import Sequence
from functools import partial
from typing import Literal

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from fem_fit.arguments import checks
from fem_fit.arguments.charting import CrsLike
from fem_fit.arguments.sources import DomainLike, placed
from fem_fit.backends.capacity import needs_no_matrix
from fem_fit.errors import InputError
from fem_fit.inference import diagnostics
from fem_fit.inference.bounded import relaxed
from fem_fit.inference.estimate import Estimate, estimate
from fem_fit.inference.integration import residuals_of_totals
from fem_fit.inference.kernels import fit_kernels
from fem_fit.inference.matrix_free import fit_without_matrix
from fem_fit.inference.ratio import match_ratio
from fem_fit.inference.robust import fit_robustly
from fem_fit.inference.selection import Groups, Smoothing, select, with_folds
from fem_fit.launcher import check_launch
from fem_fit.observations import Condition, Dataset, NoFlow, Observation, Totals
from fem_fit.observations.compatibility import check_observations
from fem_fit.parallel import Comm, together
from fem_fit.priors import DivCurl, Energy, Smoothness
from fem_fit.result import Fit
from fem_fit.solvers import Options
from fem_fit.spaces import Meshless, Space


def fit(
    *observations: Observation | Totals,
    domain: DomainLike | None = None,
    energy: Energy | None = None,
    space: Space | Meshless | None = None,
    smoothing: Smoothing = "auto",
    boundary: Condition | Sequence[Condition] | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    robust: bool = False,
    groups: Groups | None = None,
    crs: CrsLike = None,
    distributed: bool = False,
    comm: Comm | None = None,
    solver: Literal["auto", "direct", "multigrid", "matrix-free", "iterative", "jor"] = "auto",
    petsc_options: Options | None = None,
) -> Fit:
    """Minimise sum(((L u - z) / sigma) ** 2) + smoothing * energy(u). Collective.

    Parameters
    ----------
    observations
        Any mix of `Values`, `Gradients`, `Potentials` and `Totals` of one field; or none, to solve
        a boundary-value problem.
    domain
        A `Box`; a Shapely polygon or an array of vertices; a DOLFINx mesh, or a tuple of one
        and its tags; or the path of a GIS file, a table of vertices, or a .geo, .msh or .xdmf
        file. Default: the data's box with a margin, or the union of the totals' regions.
    energy
        What smooth means. Default: `Smoothness()`, with order and length from the data; for
        totals alone, order 1.
    space
        The finite elements. Default: splines on a box and a mesh elsewhere, at a resolution
        from the data. `Meshless()` gives the exact kernels instead.
    smoothing
        "auto", "gcv", "reml", or the number above in the data's own units.
    boundary
        A `Boundary` or `NoFlow`, or a list of them.
    bounds
        (lower, upper) for a scalar field; either may be None.
    robust
        Whether to resist outliers, with a bisquare loss. `Fit.outliers` lists them.
    groups
        Cross-validate by whole groups, for data with correlated errors: one label a point (a list
        of such arrays for several observations), "blocks", or the side of a spatial block.
    crs
        The system of the coordinates, as pyproj takes it. Longitude and latitude are fitted on a
        local map. Default: what GeoPandas input or the domain's file says, or degrees for columns
        named lon and lat. False takes the coordinates as plain numbers.
    distributed
        Whether each rank passes its own share of the data. Default: all pass the same arrays.
    comm
        The MPI communicator. Default: `MPI.COMM_WORLD`.
    solver
        For the final solve: "direct" is MUMPS, "multigrid" and "matrix-free" are for splines
        on a box, "jor" is
        Dyn and Ferguson's iteration, and "iterative" is GMRES on its splitting.
    petsc_options
        Options for the KSP of the final solve, such as {"pc_type": "gamg"}.
    """
    started = time.perf_counter()
    if comm is None:
        check_launch()
        comm = MPI.COMM_WORLD
    with together(comm):
        check_observations(observations)
        checks.check_model(energy, space, smoothing)
        conditions, limits = checks.conditions(boundary), checks.limits(bounds)
        options = checks.solver_options(solver, petsc_options)
        if robust and not any(isinstance(o, Observation) for o in observations):
            raise InputError("robust judges data at points. Give doubtful totals a larger sigma.")
        if isinstance(space, Meshless):
            checks.refuse_for_kernels(
                boundary=boundary, bounds=bounds, groups=groups, robust=robust or None
            )
    energy = checks.default_energy(energy or Smoothness(), observations)
    coupled = bool(energy.depth) or any(isinstance(c, NoFlow) for c in conditions)
    region, chart = placed(observations, domain, crs, coupled, comm)
    dataset = Dataset(observations, region, distributed, comm, energy, conditions, limits, chart)
    diagnostics.warn_of_data(dataset, groups)
    if groups is not None:
        dataset = with_folds(dataset, groups)
    energy, elements = dataset.energy, space or checks.default_space(dataset)

    def solve_with(dataset: Dataset, energy: Energy, earlier: Estimate | None) -> Estimate:
        space = earlier.space if earlier else elements
        if isinstance(space, Meshless):
            return fit_kernels(dataset, energy, space, smoothing)
        if not robust and needs_no_matrix(dataset, space, options):
            return fit_without_matrix(dataset, energy, space, smoothing, options)
        with select(dataset, energy, space, smoothing) as selection:
            if dataset.is_bounded and isinstance(smoothing, str):
                return relaxed(selection, partial(estimate, options=options))
            return estimate(selection, options)

    def solve(dataset: Dataset) -> Estimate:
        if isinstance(energy, DivCurl) and energy.ratio:
            return match_ratio(energy, partial(solve_with, dataset))
        return solve_with(dataset, energy, None)

    # The ranks already fill the cores; BLAS threads on top of them would only contend.
    with threadpool_limits(1 if MPI.COMM_WORLD.size > 1 else None):
        found, suspects = (
            fit_robustly(dataset, solve, options) if robust else (solve(dataset), None)
        )
        residuals = dataset.user_residuals(found.field)
        diagnostics.warn_of_weak_fit(found, residuals)
        residuals += residuals_of_totals(found.field, dataset)
    outliers = None if suspects is None else dataset.user_flags(suspects)
    if outliers is not None:  # totals are never suspected
        outliers += [np.zeros(len(r), bool) for r in residuals[len(outliers) :]]
    return Fit(found, residuals, outliers, time.perf_counter() - started)
