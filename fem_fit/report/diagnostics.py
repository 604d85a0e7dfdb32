"""What a user should be told about a fit before relying on it."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import shapely

from fem_fit.errors import warn
from fem_fit.geometry import Domain
from fem_fit.inference.posterior import Posterior
from fem_fit.inference.selection.hyperparameters import metric_of
from fem_fit.inference.survey import Survey, neighbours
from fem_fit.model import Feature, Model
from fem_fit.observations import PointBlock, PointObservation
from fem_fit.report.separation import warn_of_counts
from fem_fit.support.arrays import Floats, is_positive
from fem_fit.support.parallel import joined, share, total

CHECKED_ROWS = 50_000
OVERSHOOT = 1.0  # times the data's range: no peak that they merely missed is so far beyond it
COLLAPSED = 0.04  # of the data's variance; a map that shows less is all of one colour
ALIKE = 0.7  # a correlation of residuals at which most of them is signal that the mesh missed
WORSE = 1.5  # times the neighbours' error, which is beyond the scatter of the two estimates


def warn_of_data(model: Model, groups: object) -> None:
    """Say how many rows were left out and why, and whether a few outweigh the rest. Collective."""
    dataset = model.dataset
    given = dataset.used + dataset.missing + dataset.outside
    if dataset.missing:
        warn(f"Dropped {dataset.missing} of {given} points: they have missing numbers.")
    if dataset.outside and dataset.has_own_domain:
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
    if dataset.floored:
        warn(
            f"The sigma of {dataset.floored} of {given} points is over 10,000 times smaller than "
            "is usual, and was raised to about that, as it would drown the other data in rounding. "
            "If it stands for zero, pass those points on their own, with exact=True."
        )
    elif count and np.log10(total(dataset.comm, heaviest, MPI.MAX)) > summed / count + 9:
        warn(
            "Some sigmas are over 30,000 times smaller than is typical, which drowns the other "
            "data in rounding. Pass those points as an observation of their own, with exact=True."
        )


def warn_of_weak_fit(posterior: Posterior, residuals: list[Floats]) -> None:
    """Check the mesh, the field, and that errors are independent and of one size. Collective."""
    dataset = posterior.dataset
    if posterior.limited and posterior.searched:
        _warn_of_mesh(posterior)
    if posterior.underdetermined and dataset.domain.breaks:
        warn(
            "Blocks that faults, creases or the outline cut off have too few data to fix a trend "
            f"({posterior.underdetermined} in all). The field there is a guess: a separate block "
            "is level, at its own data or at the median of all data. Add data, or leave those "
            "lines out."
        )
    elif posterior.underdetermined:
        warn(
            "Separate pieces of the domain have too few data to fix a trend "
            f"({posterior.underdetermined} in all). The field is level there: at their own data, "
            "or at the median of all data if they have none. Add data, or leave those pieces out."
        )
    if posterior.model.likelihood.link:
        warn_of_counts(posterior, residuals)
    elif posterior.searched or posterior.criterion:
        _check_choice(posterior, Survey.of(posterior.model).less(posterior.field.effects))
    sizes = []
    for observation, residual in zip(dataset.observations, residuals, strict=True):
        if isinstance(observation, PointObservation) and not observation.block.exact:
            errors = residual[:CHECKED_ROWS][np.isfinite(residual[:CHECKED_ROWS])]
            squares, count, sigmas = total(
                dataset.holders, [errors @ errors, len(errors), observation.has_sigma]
            )
            sizes += [np.sqrt(squares / count)] if count >= 10 and not sigmas else []
    equal = not dataset.link and all(block.scale == 1 for block in dataset.points)
    if len(sizes) > 1 and posterior.noisy and equal and max(sizes) > 10 * min(sizes):
        warn(
            f"The observations have no sigma, so they count equally, but their residuals are "
            f"{min(sizes):.2g} and {max(sizes):.2g}. Give each its sigma."
        )


def _warn_of_mesh(posterior: Posterior) -> None:
    warn(
        f"The mesh limits this fit: the data hold finer detail than {posterior.model.space} can "
        f"show with its {posterior.field.unknowns:,} unknowns. Allow an automatic mesh more with "
        "max_unknowns (--max-unknowns), as far as the memory goes; or give more cells or a "
        "smaller size; or fit a smaller region."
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


def _check_choice(posterior: Posterior, survey: Survey) -> None:
    """Look at a field of values as a user would, and name the cause of what is wrong with it."""
    model, dataset, energy = posterior.model, posterior.dataset, posterior.model.energy
    others = dataset.regions or survey.blocks[1:] or any(b.exact for b in dataset.points)
    if others or model.is_determined or not (block := survey.values) or not block.data.any():
        return
    metric, chosen = metric_of(energy, dataset.domain.dim), posterior.criterion in ("gcv", "reml")
    if chosen and (offsets := survey.crossover_errors(metric)):
        step = np.sqrt(2 * offsets / block.weights.mean())
        warn(
            "The errors are correlated along tracks: where two cross, their values differ by "
            f"about {step:.2g} more than neighbours on one do. The std is then too small. Hold "
            "out whole tracks to choose the smoothing, and to get an honest error: groups=labels "
            'or groups="blocks" (--groups, --blocks).'
        )
    data = block.data[:, :, 0] + dataset.offset[: block.data.shape[1]]
    if np.mean((data < model.bounds[0]) | (data > model.bounds[1])) > 0.5:
        return  # the bounds are the cause, which has been said
    fitted, inside = (
        _values(posterior, points, block) for points in (block.points, survey.within_hull())
    )
    ranges = np.ptp(data, axis=0)
    beyond = np.maximum(
        np.nanmax(inside, axis=0) - data.max(axis=0), data.min(axis=0) - np.nanmin(inside, axis=0)
    )
    chance = 2 * posterior.edf / dataset.used  # a fit to pure noise shows half of this share of it
    # Residuals that are large or alike are no news if they were meant, or have been warned of.
    explained = posterior.tempered or posterior.limited or dataset.folds or model.is_bounded
    if np.any(beyond > OVERSHOOT * ranges.max()) and ranges.max() > 0 and not model.has_boundary:
        bounds = ", or give bounds (--bounds)" * (
            not model.is_bounded and model.allows(Feature.BOUNDS)
        )
        warn(
            f"Between the data, the field runs {beyond.max():.3g} beyond their range of "
            f"{ranges.max():.3g}. A stiff surface overshoots where steep slopes meet a gap. Use "
            f"an energy with order=1 (--order 1){bounds}."
        )
    elif chosen and not explained and _alike(block, data - fitted, metric) > ALIKE:
        _warn_of_mesh(posterior)  # it is so coarse that the detail passed for noise
    elif (
        chosen
        and not dataset.design
        and fitted.var(axis=0).sum() < min(COLLAPSED, chance) * data.var(axis=0).sum()
    ):
        warn(
            "The field has collapsed to a constant, as the data vary no less between neighbours "
            "than overall, and so were all taken for noise. If they are precise, make the field "
            "pass through them with exact=True (--exact). If not, they show only their mean."
        )
    elif not explained:
        _check_against_neighbours(posterior, block, (data - fitted)[:, :, None])


def _alike(block: PointBlock, residuals: Floats, metric: Floats) -> float:
    """The correlation of each residual with its nearest neighbour's, less three standard errors."""
    near = residuals[neighbours(block.points, metric, [2])[1][:, 0]]
    return float(np.sum(residuals * near) / (np.sum(residuals**2) + 1e-300) - 3 / len(near) ** 0.5)


def _values(posterior: Posterior, points: Floats, block: PointBlock) -> Floats:
    """The field at `points`, which every rank passes, in the components that were measured."""
    comm, chart = posterior.dataset.comm, posterior.dataset.chart
    mine = np.r_[block.points[:1], points][share(comm, len(points) + 1)]
    frames = None if block.frames is None else chart.frames(chart.to_user(mine), 0)
    found = replace(block, frames=frames).measure(posterior.field(mine))
    return joined(comm, found[:, :, 0])[points is block.points :]


def _check_against_neighbours(posterior: Posterior, block: PointBlock, residuals: Floats) -> None:
    """Compare the fit's leave-one-out error, as GCV has it, with that of three neighbours' mean."""
    left = 1 - posterior.edf / posterior.model.layout.block / (
        posterior.dataset.used * (1 - posterior.dataset.copies)
    )
    if len(block) < 50 or left < 0.1 or not posterior.noisy:
        return
    units = np.diag(1 / np.maximum(np.ptp(block.points, axis=0), 1e-300))
    near = block.data[neighbours(block.points, units, [2, 3, 4])[1]].mean(axis=1)
    ours, theirs = (
        np.sqrt(np.mean(block.weights * e**2) / block.weights.mean())
        for e in (residuals / left, block.data - near)
    )
    if ours > WORSE * theirs:
        warn(
            "The fit predicts a held-out datum worse than its neighbours do (an error of "
            f"{ours:.2g} against {theirs:.2g}), so the settings that were given do not suit these "
            "data. Leave the energy, the space and the smoothing automatic."
        )
