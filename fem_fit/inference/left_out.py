"""How well the other data predict each datum, from the fit to all of them."""

from dataclasses import dataclass, replace

import numpy as np

from fem_fit.backends import bordered
from fem_fit.backends.bordered import Missed
from fem_fit.backends.covariance import SparseCovariance
from fem_fit.backends.kernels.field import KernelField
from fem_fit.backends.laws.backend import LawCovariance
from fem_fit.errors import InputError
from fem_fit.inference.posterior import Posterior
from fem_fit.model import Feature
from fem_fit.observations import Dataset, PointBlock, PointObservation
from fem_fit.observations.region_block import RegionBlock
from fem_fit.observations.repeats import row_keys
from fem_fit.spaces import ElementField
from fem_fit.support.arrays import Floats, Ints
from fem_fit.support.parallel import joined, offsets

ESSENTIAL = 1e-10  # if a datum's leverage is this near to 1, the others predict nothing there


@dataclass(frozen=True)
class LeftOut:
    """For each observation, arranged as the user's data are."""

    residuals: list[Floats]
    scores: list[Floats]  # those over their standard deviations, on the scale of the link


def has_left_out(posterior: Posterior) -> bool:
    """The formula for a series needs noisy data, and stations' offsets that coupled ones lack."""
    model = posterior.model
    return not (
        model.dataset.timeline and (model.layout.coupled or Feature.EXACT in model.features)
    )


def leave_one_out(posterior: Posterior) -> LeftOut:
    """Exact for least squares. Robust fits and counts keep their last weights, and bounds are
    ignored. Collective.
    """
    dataset, field, result = posterior.dataset, posterior.field, LeftOut([], [])
    if not has_left_out(posterior):
        raise InputError(
            "A series with exact data, or whose components are fitted together, has no "
            "leave-one-out residuals. Fit one time at a time (--where)."
        )
    apart, first = {}, 0
    if isinstance(field, ElementField) and any(block.stays_apart for block in dataset.blocks):
        apart = bordered.of_constraints(posterior.solved, field.basis)
    for number, (observation, block) in enumerate(
        zip(dataset.observations, dataset.blocks, strict=True)
    ):
        if isinstance(block, RegionBlock):
            found = np.full((2, len(block)), np.nan)
            if number in apart:
                rows, missed = apart[number]
                found[:, np.searchsorted(block.rows, rows)] = _scored(posterior, missed)[:, :, 0, 0]
            arrays = [*map(block.as_passed, found)]
        else:
            assert isinstance(observation, PointObservation) and isinstance(block, PointBlock)
            given = dataset.as_given(observation, block)
            linked = observation.linked(given).on(dataset.chart)
            if block.sizes is not None:  # the working response stands for the counts
                linked = replace(linked, data=block.data + dataset.offset, weights=block.weights)
            if isinstance(field, KernelField):
                groups, mine = _groups(dataset, block)
                equations = block.data.shape[1] // field.layout.columns
                missed = bordered.of_kernels(field.kriging, first, groups, equations)[mine]
                first += len(groups) * equations
            elif number in apart:
                missed = apart[number][1][np.searchsorted(apart[number][0], block.rows)]
            else:
                missed = _of_noisy_points(posterior, block, linked)
            residuals, scores = _scored(posterior, missed).reshape(2, *given.data.shape)
            if link := dataset.link:
                sizes = 1 if given.sizes is None else given.sizes[:, None, None]
                residuals = given.data - sizes * link.inverse(linked.data - residuals)
            arrays = [_as_passed(dataset, observation, block.rows, a) for a in (residuals, scores)]
        result.residuals.append(arrays[0])
        result.scores.append(arrays[1])
    return result


def _of_noisy_points(posterior: Posterior, block: PointBlock, linked: PointBlock) -> Missed:
    """By Sherman and Morrison's formula. `block` has the weights of the fit, and `linked` has the
    same rows with the user's weights and no offset.
    """
    dataset, covariance, columns = (
        posterior.dataset,
        posterior.covariance,
        posterior.field.layout.columns,
    )
    assert isinstance(covariance, SparseCovariance | LawCovariance)
    if (timeline := dataset.timeline) and block.times is not None:
        times = timeline.frames[timeline.nearest(block.times)]
        block, linked = replace(block, times=times), replace(linked, times=times)
    within = covariance.within_rows(block)
    rows, equations, _ = within.shape
    shape = (rows, block.data.shape[1] // columns, block.data.shape[2])
    weights, given = (
        np.broadcast_to(each.weights, shape).reshape(rows, 1, equations) for each in (block, linked)
    )
    listed = 1 if block.listed is None else block.listed[:, None, None]
    left = np.eye(equations) - within * weights * listed
    essential = np.linalg.eigvals(left).real.min(axis=1) < ESSENTIAL
    left[essential] = np.eye(equations)
    gains = np.where(essential[:, None, None], np.nan, np.linalg.inv(left))
    width = int(np.prod(linked.data.shape[1:])) // equations
    residuals = linked.residuals(posterior.field).reshape(rows, width, equations)
    noise = (1 - dataset.copies) / (block.scale * given)
    return Missed(residuals @ gains.mT, (gains @ within).diagonal(0, 1, 2)[:, None] + noise)


def _groups(dataset: Dataset, block: PointBlock) -> tuple[Ints, Ints]:
    """For the rows of all ranks, which are left out together; and which rows are this rank's."""
    starts, rank = offsets(dataset.comm, len(block)), dataset.comm.rank
    keys = np.arange(starts[-1])
    if block.listed is not None:
        keys = joined(dataset.comm, row_keys(block, dataset.domain))
    return np.unique(keys, return_inverse=True)[1], np.arange(*starts[rank : rank + 2])


def _scored(posterior: Posterior, missed: Missed) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.array(
            [missed.residuals, missed.residuals / np.sqrt(posterior.variance * missed.variances)]
        )


def _as_passed(
    dataset: Dataset, observation: PointObservation, rows: Ints, found: Floats
) -> Floats:
    """From the `rows` that this rank works on, all that it passed."""
    result = np.full(observation.block.data.shape, np.nan)
    first = dataset.first_row(observation)[0]
    result[joined(dataset.team, rows) - first] = joined(dataset.team, found)
    return result.reshape(-1, *observation.data_shape)
