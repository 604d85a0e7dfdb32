"""The error of a measurement, in the data's units. All is collective."""

from collections.abc import Mapping

import numpy as np

from fem_fit.errors import InputError
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.observations import PointBlock, PointObservation
from fem_fit.observations.region_block import RegionBlock
from fem_fit.support.arrays import Floats, chunks
from fem_fit.support.parallel import total


def noise_levels(posterior: Posterior, findings: Findings) -> list[Floats]:
    """For each observation, the rms over its rows, in the shape of one row. Exact data have 0."""
    dataset, result = posterior.dataset, []
    for number, (observation, block) in enumerate(
        zip(dataset.observations, dataset.blocks, strict=True)
    ):
        if isinstance(block, RegionBlock):
            result.append(np.sqrt(posterior.noise * block.variances.sum() / max(len(block), 1)))
            continue
        assert isinstance(observation, PointObservation) and isinstance(block, PointBlock)
        residuals = findings.residuals[number].reshape(observation.block.data.shape)
        sums = np.zeros((2, *residuals.shape[1:]))
        for part in chunks(0 if block.stays_apart else len(residuals), 4):
            squares = _variances(posterior.noise / block.scale, observation, part, residuals[part])
            kept = np.isfinite(residuals[part])
            if findings.outliers is not None:
                kept[findings.outliers[number][part]] = False
            sums += [np.where(kept, squares, 0).sum(axis=0), kept.sum(axis=0)]
        squares, counts = total(dataset.holders, sums)
        result.append(np.sqrt(squares / np.maximum(counts, 1)).reshape(observation.data_shape))
    return result


def _variances(
    noise: float, observation: PointObservation, part: slice, residuals: Floats
) -> Floats:
    """Of the errors of some of the user's rows. With a link they depend on the fitted value."""
    given, link = observation.block[part], observation.link
    if not link:
        return noise / given.weights
    with np.errstate(invalid="ignore"):
        if given.sizes is not None:
            sizes = given.sizes[:, None, None]
            rates = np.maximum(given.data - residuals, 0) / sizes
            return noise * sizes * link.slope(link(rates))
        std = np.sqrt(noise / observation.linked(given).weights)
        return link.spread(link(np.maximum(given.data - residuals, 0)), std) ** 2


def std_of_measurement(
    posterior: Posterior, points: Floats, anchors: Floats | None, given: Mapping[str, Floats] | None
) -> Floats:
    """Of a new value like those that were fitted, or of the count in one unit of exposure."""
    dataset, link = posterior.dataset, posterior.dataset.link
    if posterior.model.likelihood.link:
        slopes = link.slope(link(posterior.prediction(given)(points, 0, anchors)[:, :, 0]))
        return np.sqrt(posterior.std(points, anchors, given) ** 2 + posterior.noise * slopes)
    if not (values := [block for block in dataset.points if not block.derivative]):
        raise InputError(
            "This fit has no Values, so the noise of a new value is unknown. Leave `noise` out."
        )
    sums = np.zeros((2, int(np.prod(posterior.model.layout.shape))))
    for block in (block for block in values if not block.exact):
        weights = block.weights[:, :, 0] * (1 if block.listed is None else block.listed[:, None])
        variances = np.divide(1, weights, out=np.zeros(weights.shape), where=weights > 0)
        sums += [variances.sum(axis=0), np.count_nonzero(weights, axis=0)]
    summed, counts = total(dataset.comm, sums)
    noise = summed / np.maximum(counts, 1)
    if dataset.timeline and posterior.model.layout.coupled:  # whose offsets count as errors
        noise += posterior.model.energy.static[1] * bool(dataset.sites < dataset.used)
    return posterior.std(points, anchors, given, posterior.variance * noise)
