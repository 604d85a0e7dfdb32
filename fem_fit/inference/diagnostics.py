"""What a user should be told about a fit before relying on it."""

from mpi4py import MPI

import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_fit.arrays import Floats, distinct_rows, is_positive
from fem_fit.errors import warn
from fem_fit.geometry import Domain
from fem_fit.inference.posterior import Posterior
from fem_fit.model import Model
from fem_fit.observations import PointObservation
from fem_fit.observations.repeats import NEAR
from fem_fit.parallel import joined, total

CHECKED_ROWS = 50_000
CORRELATED = 0.15  # independent errors leave neighbouring residuals at or below 0
_ADVICE = (
    "so the fit may be following errors along tracks, and its std may be too small. Choose the "
    'smoothing by cross-validation: groups=labels or groups="blocks" (--groups, --blocks).'
)


def warn_of_data(model: Model, groups: object) -> None:
    """Say how many rows were left out and why, and whether a few outweigh the rest. Collective."""
    dataset = model.dataset
    given = dataset.used + dataset.missing + dataset.outside
    if dataset.missing:
        warn(f"Dropped {dataset.missing} of {given} points: they have missing numbers.")
    if dataset.outside:
        warn(f"Dropped {dataset.outside} of {given} points: they are outside the domain.")
    for block in dataset.regions:
        if block.warning:
            warn(block.warning)
    if model.energy.needs_boundary and not dataset.used and _has_inward_corner(dataset.domain):
        warn(
            "The domain has a corner that points inward. The solution is singular there, and "
            "PDE.residual misses it however fine the mesh. Give the weak form to PDE, or add data."
        )
    for name, length in (("length", model.energy.length), ("side of the blocks", groups)):
        tiny = is_positive(length) and float(length) < 1e-4 * dataset.domain.extent  # type: ignore[arg-type]
        if tiny and dataset.chart.projects:
            warn(
                f"The {name} is taken as {length} {dataset.chart.unit}. Do not give it in degrees."
            )
    plain = [s for s in dataset.points if not s.exact and not s.derivative]
    heaviest = max((s.distinct_weights.max(initial=0) for s in plain), default=0.0)
    noisy = [s.weights[:: len(s) // CHECKED_ROWS + 1].ravel() for s in plain]
    logs = np.log10(np.concatenate([np.empty(0), *noisy]))
    summed, count = total(dataset.comm, [logs.sum(), len(logs)])
    if count and np.log10(total(dataset.comm, heaviest, MPI.MAX)) > summed / count + 9:
        warn(
            "Some sigmas are over 30,000 times smaller than is typical, which drowns the other "
            "data in rounding. Pass those points as an observation of their own, with exact=True."
        )


def warn_of_weak_fit(posterior: Posterior, residuals: list[Floats]) -> None:
    """Check the mesh, and the assumption of independent errors of one size. Collective."""
    dataset = posterior.dataset
    if posterior.limited and posterior.searched:
        warn(
            f"The mesh limits this fit: the data hold finer detail than {posterior.model.space} "
            "can show. Give more cells or a smaller size, or fit a smaller region."
        )
    if posterior.underdetermined:
        warn(
            "Separate pieces of the domain have too few data to fix a trend "
            f"({posterior.underdetermined} in all). The field is level there: at their own data, "
            "or at the median of all data if they have none. Add data, or leave those pieces out."
        )
    sizes = []
    for observation, residual in zip(dataset.observations, residuals, strict=True):
        if not isinstance(observation, PointObservation) or observation.block.exact:
            continue
        block, rows = observation.block, CHECKED_ROWS
        width = int(np.prod(observation.data_shape))
        table = np.column_stack([block.points[:rows], residual[:rows].reshape(-1, width)])
        table = joined(dataset.holders, table)[:rows]
        table = table[np.isfinite(table).all(axis=1)]
        points, errors = np.hsplit(table, [dataset.domain.dim])
        if len(errors) >= 10 and not observation.has_sigma:
            sizes.append(np.sqrt(np.mean(errors**2)))
        if posterior.criterion in ("gcv", "reml") and posterior.noisy and len(points):
            _check_independence(points, errors, posterior.edf * len(points) / dataset.used)
    if len(sizes) > 1 and posterior.noisy and max(sizes) > 10 * min(sizes):
        warn(
            f"The observations have no sigma, so they count equally, but their residuals are "
            f"{min(sizes):.2g} and {max(sizes):.2g}. Give each its sigma."
        )


def _has_inward_corner(domain: Domain) -> bool:
    if domain.dim != 2:
        return False
    rough = shapely.orient_polygons(shapely.simplify(domain.polygon, 0.003 * domain.extent))
    for ring in shapely.get_rings(shapely.get_parts(rough)):
        sides = np.diff(shapely.get_coordinates(ring) @ [1, 1j])
        if np.angle(sides / np.roll(sides, 1)).min() < -np.pi / 4:
            return True
    return False


def _check_independence(points: Floats, residuals: Floats, edf: float) -> None:
    # Rows that repeat a position are often copies, which say nothing about the errors.
    places = np.round((points - points.min(axis=0)) / (NEAR * np.ptp(points, axis=0).max() or 1))
    first = np.sort(distinct_rows(places.astype(np.int64))[0])
    if len(first) < 100:
        return
    points, signs = points[first], np.sign(residuals[first])
    tree = KDTree(points)
    distances, neighbours = tree.query(points, k=[2, 3, 9])
    agreement = np.mean(signs * signs[neighbours[:, 0]])
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if np.median(steps) < 5 * np.median(distances[:, 0]):  # the rows follow tracks
        agreement = max(agreement, np.mean(signs[1:] * signs[:-1]))
    correlation = np.sin(np.pi / 2 * agreement)  # exact for normal errors
    if correlation > max(CORRELATED, 6 / np.sqrt(len(points))):
        warn(f"Neighbouring residuals are correlated ({correlation:.2f}), {_ADVICE}")
    # Where lines do not cross, the fit can follow their errors and leave no trace in the
    # residuals. On a line, the eighth neighbour is four times as far as the second; else twice.
    elif np.median(distances[:, 2] / distances[:, 1]) > 3:
        lower, upper = points.min(axis=0), points.max(axis=0)
        anywhere = np.random.default_rng(0).uniform(lower, upper, (500, len(lower)))
        line_spacing = 4 * np.median(tree.query(anywhere)[0])
        if edf > 1.5 * np.prod(1 + (upper - lower) / line_spacing):
            warn(
                f"The data lie on lines, and the fit has detail finer than their spacing, {_ADVICE}"
            )
