"""`Posterior`: the fitted field and its statistics, defined once for every back end."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_fit.backends import Covariance, Method, Solved
from fem_fit.backends.draws.sampled import SampledCovariance
from fem_fit.backends.draws.samplers import stays_spread
from fem_fit.backends.solver import covariance_of
from fem_fit.errors import warn
from fem_fit.inference.prediction import Prediction
from fem_fit.inference.selection import Selection
from fem_fit.inference.selection.search import NEGLIGIBLE
from fem_fit.model import Model
from fem_fit.observations import Dataset, PointBlock
from fem_fit.priors import Law
from fem_fit.spaces import ElementField, Field
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import together

FEWEST = 4  # degrees of freedom, from which the residuals can overrule sigmas that were given


@dataclass(frozen=True)
class Posterior:
    """It holds no PETSc object. Lists have an entry for each observation."""

    model: Model  # with nothing left open, and the weights from which the noise is judged
    field: Field  # the posterior mean
    smoothing: float  # as solved with, after any change against rounding
    edf: float  # the trace of the hat matrix, exact data included
    variance: float  # that goes with the weights, which count each copy of a row
    solver: str
    method: Method
    criterion: str | None = None  # that chose the smoothing
    limited: bool = False  # by the mesh
    multipliers: list[Floats | None] | None = None
    std_factor: float = 1.0  # on the errors of the field, as its std and its draws have them
    is_judged: bool = True  # whether anything tells the size of the errors
    # Where `field` is a plain fit, the fit under the law; or for one instant, that of its pressure.
    partner: "tuple[Posterior, Findings] | None" = None
    law: Law | None = None  # that the user gave
    # The rest is for the summary and the warnings. A loaded fit has those already.
    noisy: bool = False  # whether the residuals are more than rounding
    searched: bool = False  # whether any setting came from the data
    tempered: bool = False  # whether the errors were found not to be independent
    iterations: int = 1
    has_settled: bool = True
    coefficients: dict[str, list[float]] | None = None
    underdetermined: int = 0
    held_out_misfit: float | None = None
    energies: tuple[float, float] | None = None
    effect_root: Floats | None = None  # of the effects' covariance, over the noise's variance
    # Of a series that has been given a time, or one for each point of a query:
    times: float | Floats | None = None
    series: "Posterior | None" = None

    @classmethod
    def of(cls, model: Model, selection: Selection, mean: Solved, trusted: Solved) -> Self:
        """`trusted` is the fit that leaves out the outliers; with none, it is `mean`."""
        variance = noise_variance(model, trusted)
        needed = selection.amplitude * trusted.smoothing / (variance or np.inf)
        return cls(
            model=model,
            field=mean.field,
            law=model.energy if isinstance(model.energy, Law) else None,
            smoothing=trusted.smoothing,
            edf=mean.trace + mean.exact,
            variance=variance,
            std_factor=round(max(needed, 1.0) ** 0.5, 2),
            solver=trusted.solver,
            method=trusted.method,
            criterion=selection.criterion,
            limited=is_limited(model, trusted) if selection.limited is None else selection.limited,
            multipliers=trusted.multipliers,
            is_judged=_contrasts(trusted) > 0
            or model.dataset.has_sigmas
            or not model.dataset.count,
            noisy=trusted.misfit > NEGLIGIBLE * trusted.squares,
            searched=selection.searched,
            tempered=selection.tempered,
            iterations=trusted.iterations,
            has_settled=trusted.has_settled,
            coefficients=selection.coefficients,
            underdetermined=trusted.underdetermined,
            energies=trusted.energies,
            effect_root=trusted.effect_root,
        )

    @property
    def dataset(self) -> Dataset:
        return self.model.dataset

    @property
    def noise(self) -> float:
        """The variance of one measurement, in units of sigma^2."""
        return self.variance * (1 - self.dataset.copies)

    def at(self, times: float | Floats) -> Self:
        """A series at one time, or at one for each point of the next query. Collective."""
        series = self.series or self
        return replace(self, field=series.field.at(times), times=times, series=series)

    def prediction(self, covariates: Mapping[str, Floats] | None = None) -> Prediction:
        """What the user sees. The `covariates` are for the points of one query."""
        return Prediction(self.field, self.dataset, covariates)

    def std(
        self,
        points: Floats,
        anchors: Floats | None = None,
        covariates: Mapping[str, Floats] | None = None,
        noise: Floats | float = 0.0,
    ) -> Floats:
        """Of the prediction at the user's points, as (points, components), with a further variance
        of the `noise` on the scale of the link. Collective.
        """
        link, prediction = self.dataset.link, self.prediction(covariates)
        std = self.link_std(points, anchors, covariates) * prediction.weights(points)[:, None]
        std = np.sqrt(std**2 + noise)
        if not link:
            return std
        predictor = prediction.predictor(points, prediction.smooth(points, 0, anchors))
        return link.spread(predictor[:, :, 0], std)

    def link_std(
        self, points: Floats, anchors: Floats | None, covariates: Mapping[str, Floats] | None
    ) -> Floats:
        """On the scale on which the posterior is normal, before any ancillary weight."""
        dataset, chart, prediction = self.dataset, self.dataset.chart, self.prediction(covariates)
        with together(dataset.comm):
            table = prediction.covariates(points) if prediction.effects else None
        held = None if anchors is None else chart.to_plane(anchors)
        layout, times = (
            self.model.layout,
            None if self.times is None else self.times + np.zeros(len(points)),
        )
        query = PointBlock.query(
            chart.to_plane(points),
            layout.measured if layout.coupled else layout.columns,
            frames=chart.frames(points, 0),
            covariates=table,
            times=times,
        )
        variances = (self.series or self).covariance.of_query(query, held)
        return self.std_factor * np.sqrt(self.variance * variances)

    def residuals(self) -> list[Floats]:
        """The data less the field, for the rows that this rank passed. Collective."""
        dataset = self.dataset
        pairs = zip(dataset.observations, dataset.blocks, strict=True)
        return [o.residuals(self.field, block, dataset.chart, dataset.team) for o, block in pairs]

    @property
    def solved(self) -> Model:
        """The model with the smoothing that was used."""
        return self.model.with_prior(smoothing=self.smoothing)

    @cached_property
    def covariance(self) -> Covariance:
        if not self.is_judged:
            warn(
                "The data are no more than the terms of their trend, so the fit passes through "
                "them and its error cannot be estimated: it is not 0. Give the data's standard "
                "errors as sigma (--sigma), or add data."
            )
        if stays_spread(self.solved, self.field, self.method):
            assert isinstance(self.field, ElementField)
            return SampledCovariance(self.solved, self.field, self.method)
        return covariance_of(self.solved, self.field)


@dataclass(frozen=True)
class Findings:
    """What a fit says of each row that the user passed, for each observation."""

    residuals: list[Floats]
    outliers: list[Mask] | None


def noise_variance(model: Model, solved: Solved) -> float:
    """The misfit for each degree of freedom that the fit leaves. Collective.

    Near interpolation the residuals say little, but the roughness of the field still sets the
    scale. The estimate is then that of restricted maximum likelihood.
    """
    squares, left = solved.misfit, solved.noisy - solved.trace
    if left <= max(1, 0.05 * solved.noisy):
        squares, left = squares + solved.smoothing * solved.energy, _contrasts(solved)
    variance = squares / max(left, 1) / model.layout.noisy_columns
    if model.dataset.has_sigmas and left < FEWEST:  # the sigmas stand in for those that lack
        stated = 1 / (1 - model.dataset.copies)
        variance = max(variance, stated + max(left, 0) / FEWEST * (variance - stated))
    return float(np.clip(variance, *model.dispersions))


def _contrasts(solved: Solved) -> int:
    return solved.noisy + solved.exact - solved.free


def is_limited(model: Model, solved: Solved) -> bool:
    """Whether the fit uses over half of the unknowns that the data reach, and could use more."""
    if solved.capacity is None:
        return False
    (reached, size), unexplained = solved.capacity, solved.misfit > NEGLIGIBLE * solved.squares
    many = model.dataset.used * model.layout.block > 1.5 * reached
    return (many or solved.trace > size / 2) and unexplained and solved.trace > reached / 2
