"""`fit`: from observations to a `Fit`."""

import logging
import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Literal

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from fem_fit.arguments import checks, predictor
from fem_fit.arguments.build import build
from fem_fit.arguments.charting import CrsLike
from fem_fit.arguments.folds import Groups
from fem_fit.arguments.lines import LinesLike
from fem_fit.arguments.sources import DomainLike
from fem_fit.backends import Solver
from fem_fit.dependencies import require_petsc
from fem_fit.inference.infer import infer
from fem_fit.observations import Condition, Dataset, Observation
from fem_fit.physics import Fitted, with_physics
from fem_fit.priors import Energy, Smoothing
from fem_fit.report import diagnostics, hints
from fem_fit.result import Fit
from fem_fit.solvers import Options
from fem_fit.spaces import Meshless, Space
from fem_fit.support.launcher import check_launch
from fem_fit.support.parallel import Comm, together

logger = logging.getLogger(__name__)


def fit(
    *observations: Observation,
    domain: DomainLike | None = None,
    faults: LinesLike | None = None,
    creases: LinesLike | None = None,
    energy: Energy | None = None,
    space: Space | Meshless | None = None,
    smoothing: Smoothing = "auto",
    boundary: Condition | Sequence[Condition] | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    covariates: Mapping[str, Any] | None = None,
    transform: Literal["log", "sqrt"] | None = None,
    robust: bool = False,
    groups: Groups | None = None,
    crs: CrsLike = None,
    distributed: bool = False,
    comm: Comm | None = None,
    solver: Literal["auto", "direct", "multigrid", "matrix-free", "iterative", "jor"] = "auto",
    petsc_options: Options | None = None,
    max_unknowns: float | None = None,
    std_factor: float | None = None,
) -> Fit:
    """Fit a smooth field to observations. Collective.

    Parameters
    ----------
    observations
        Any mix of `Values`, `Gradients`, `Potentials` and `Totals` of one field; or `Counts`; or
        none, to solve a boundary-value problem.
    domain
        A `Box`; a Shapely polygon or an array of vertices; a DOLFINx mesh, or a tuple of one
        and its tags; or the path of a GIS file, a table of vertices, or a .geo, .msh or .xdmf
        file. A surface in space is such a mesh, a PyVista one, or an .stl, .ply, .obj or VTK file.
        "globe" is the whole sphere, the default for degrees that no one map can hold.
        Default: the data's box with a margin, or the union of the totals' regions.
    faults, creases
        Lines in 2D across which the field may jump, and across which only its slope may: Shapely
        or GeoPandas geometries, or the path of a GIS file.
    energy
        What smooth means. Default: `Smoothness()`, with all its settings from the data; for
        totals alone, order 1. It may be a law instead: `Flow`, `Elastic` or `Harmonic`.
    space
        The finite elements. Default: splines on a box and a mesh elsewhere, at a resolution
        from the data. `Meshless()` gives the exact kernels instead.
    smoothing
        The weight of the energy against the misfit, in the data's own units. With "auto" the data
        choose it, and "gcv" or "reml" names the criterion by which they do.
    boundary
        A `Boundary`, `NoFlow`, `NoSlip` or `Traction`, or a list of them.
    bounds
        (lower, upper) for a scalar field; either may be None.
    covariates
        Those that are known everywhere, by name: the path of a raster or a polygon layer, a
        `DataArray`, a GeoDataFrame, or a function of (N, d) points. They serve queries, grids,
        gradients, totals, and data that lack the column.
    transform
        Fit the "log" or the "sqrt" of skewed values. Results are medians in the data's units, and
        are never negative. Totals and boundary values are given in those units too.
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
        For the final solve: "direct" is MUMPS, "multigrid" is for Lagrange elements and splines on
        a box, "matrix-free" for those splines, "jor" is Dyn and Ferguson's iteration, and
        "iterative" is GMRES on its splitting.
    petsc_options
        Options for the KSP of the final solve, such as {"pc_type": "gamg"}.
    max_unknowns
        The budget of an automatic mesh, such as 1e6. The machine's memory may lower it. Default:
        130,000 in 2D, 25,000 in 3D, and 400,000 for plain divergence-free flows in 3D.
    std_factor
        It multiplies the field's standard deviation and the spread of its draws. Default: 1, or
        more if an automatic fit finds that held-out gaps need it.

    Returns
    -------
    Fit
        The field, which can be called at any points, with its uncertainty and its settings.

    Raises
    ------
    InputError
        If the data or an argument cannot be used, or the arguments do not go together.
    SolverError
        If the equations cannot be solved accurately.
    DependencyError
        If a file or a domain needs an optional package that is not installed.

    Warns
    -----
    FitWarning
        If rows were dropped, or if there is a reason to doubt the result.

    Notes
    -----
    The field u minimises sum(((L u - z) / sigma) ** 2) + smoothing * energy(u), where z are the
    data and L u is what the field predicts for them.

    Examples
    --------
    `ff.fit(data)` alone would choose all the settings. Here only the smoothing is left open.

    >>> rng = np.random.default_rng(0)
    >>> points = rng.random((200, 2))
    >>> data = ff.Values(points, np.sin(np.pi * points[:, 0]) + rng.normal(0, 0.1, 200))
    >>> fit = ff.fit(data, energy=ff.Smoothness(2), space=ff.Splines(12))
    >>> print(abs(fit([0.5, 0.5]) - 1) < 0.2, fit.noise.round(1))
    True 0.1
    """
    given, started = dict(locals()), time.perf_counter()
    require_petsc()
    if comm is None:
        check_launch()
        comm = MPI.COMM_WORLD
    with together(comm):
        method, factor = Solver.named(solver, petsc_options), checks.std_factor(std_factor)

    def fitted(data: Sequence[Observation], like: Dataset | None = None, **changes: Any) -> Fitted:
        """On the domain of another dataset, if it is to be `like` that."""
        model = build(data, method, comm, given | changes, like)
        diagnostics.warn_of_data(model, groups)
        hints.warn_of_broken_bounds(model)
        predictor.warn_of_unseen_levels(model.dataset)
        logger.info("fitting %s data", f"{model.dataset.count:,}")
        posterior, findings = infer(model, method)
        posterior = replace(posterior, std_factor=factor or posterior.std_factor)
        logger.info("checking the fit")
        diagnostics.warn_of_weak_fit(posterior, hints.off_the_bounds(model, findings.residuals))
        hints.warn_of_negative_fit(posterior, method)
        return posterior, findings

    # The ranks already fill the cores; BLAS threads on top of them would only contend.
    with threadpool_limits(1) if MPI.COMM_WORLD.size > 1 else nullcontext():
        found = with_physics(fitted, observations, given)
    return Fit(*found, time.perf_counter() - started)
