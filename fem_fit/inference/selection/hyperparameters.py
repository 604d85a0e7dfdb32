"""The settings that the data may choose, as directions in which an optimiser can move a prior.

A new setting is one entry in `SETTINGS`, under the name of the energy's argument.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import linalg

from fem_fit.inference.survey import Survey
from fem_fit.model import Model
from fem_fit.priors import Energy, Prior
from fem_fit.priors.seminorm import Stretch
from fem_fit.support.arrays import Floats

# The logarithm of an anisotropy's ratio has this standard deviation about none, which costs
# small sets of stations about 1%. The tails are Student's, so that a survey may be far from it.
ANISOTROPY_SD, TAILS = 0.7, 4
SLENDER = 5  # a survey this much longer than wide may well have its axes in different units


@dataclass(frozen=True)
class Hyperparameter:
    """One number of a setting. `moved` changes it by a step in its logarithm."""

    name: str
    moved: Callable[[Prior, float], Prior]
    is_weight: bool  # whether it multiplies a part of the precision, which is then linear in it
    order: int | None = None  # of the seminorm whose weight it is


@dataclass(frozen=True)
class Scales:
    """What the data say of the settings before any fit."""

    stretch: Floats  # one that needs no evidence
    extent: float = 1.0  # of the domain, once that or a given stretch is taken out
    step: float = 1.0  # between the frames of a series
    shears: int | None = None  # as a `Domain` has it

    @classmethod
    def of(cls, model: Model, survey: Survey) -> Self:
        domain, timeline = model.dataset.domain, model.dataset.timeline
        stretch = np.eye(domain.dim) if domain.is_curved else survey_stretch(survey.covariance())
        volume = domain.sides.prod() / abs(np.linalg.det(model.energy.stretch or stretch))
        return cls(
            stretch, float(volume ** (1 / domain.dim)), getattr(timeline, "step", 1), domain.shears
        )


@dataclass(frozen=True)
class Setting:
    start: Callable[[Scales], Any]
    numbers: Callable[[Energy, Scales], list[Hyperparameter]]
    # -2 log of its prior, which by default is flat in the logarithms.
    cost: Callable[[Energy, Scales], float] = lambda *_: 0.0
    is_kept: bool = True  # whether a coarse mesh finds it well enough for a finer one to start at


def hyperparameters(energy: Energy, open_: tuple[str, ...], scales: Scales) -> list[Hyperparameter]:
    """Those of the settings that `open_` names, and the smoothing."""
    free = [
        each
        for name, setting in SETTINGS.items()
        if name in open_
        for each in setting.numbers(energy, scales)
    ]
    # The weights of all the orders stand for the length and the smoothing too.
    if "weights" in open_:
        return [each for each in free if each.name != "length"]
    return [Hyperparameter("smoothing", _scaled, True), *free]


def cost(energy: Energy, open_: tuple[str, ...], scales: Scales) -> float:
    return sum(SETTINGS[name].cost(energy, scales) for name in open_)


def weights_of(prior: Prior) -> Floats:
    """Of the seminorm of each order from 0 up, smoothing included."""
    return prior.weight * _relative_weights(prior.energy)


@lru_cache(64)  # each step of a search asks for the same few, again and again
def _relative_weights(energy: Energy) -> Floats:
    return np.concatenate([*energy.terms(np.array([energy.length], float)).values()])[::-1]


def with_weights(prior: Prior, weights: Floats) -> Prior:
    top, energy = len(weights) - 1, prior.energy
    length, between = float(weights[0] / weights[-1]) ** (-0.5 / top), weights[1:-1] / weights[-1]
    energy = replace(
        energy, order=top - energy.depth, length=length, weights=tuple(between) or None
    )
    changed = Prior(energy, float(weights[-1]))
    # The smoothing multiplies the energy of a broad field too, which is to stay as it was.
    return _entry("broad", 0, changed, float(np.log(prior.weight / changed.weight)))


def stretch_of(energy: Energy, dim: int) -> Floats:
    """How far the field reaches in each direction, as a symmetric matrix with determinant 1."""
    return _symmetric(energy.stretch).copy() if energy.stretch else np.eye(dim)


@lru_cache(64)
def _symmetric(stretch: Stretch) -> Floats:
    return _root(np.transpose(stretch) @ stretch)


def metric_of(energy: Energy, dim: int) -> Floats:
    """Takes a step in the plane to one over which the field changes alike in all directions."""
    return np.linalg.inv(stretch_of(energy, dim))


def survey_stretch(covariance: Floats) -> Floats:
    """The stretch under which a slender survey is as long as it is wide; none for any other."""
    scales = np.sqrt(np.diag(covariance)) + 1e-150
    # Its axes may differ by too much for eigenvalues to be accurate, so they are judged scaled.
    if np.linalg.eigvalsh(covariance / np.outer(scales, scales))[0] < 1e-14:
        return np.eye(len(covariance))
    stretch = _root(covariance)
    return stretch if np.linalg.cond(stretch) > SLENDER else np.eye(len(covariance))


def _shrinkage(energy: Energy, scales: Scales) -> float:
    """Towards no stretch or towards the survey's, whichever is nearer."""
    survey = scales.stretch
    stretch, spread = stretch_of(energy, len(survey)), TAILS * ANISOTROPY_SD**2
    distances = np.log(np.linalg.svdvals([stretch, stretch @ np.linalg.inv(survey)]))
    return (TAILS + 1) * float(np.log1p(min(2 * logs @ logs for logs in distances) / spread))


def _steadied(entry: int, prior: Prior, step: float) -> Prior:
    """The step is in a precision, and the setting is a variance. It stops short of 0."""
    return _entry("static", entry, prior, -min(step, np.log(1e9 * prior.energy.static[entry])))


def _scaled(prior: Prior, step: float) -> Prior:
    return replace(prior, smoothing=prior.weight * float(np.exp(step)))


def _reweighted(order: int, prior: Prior, step: float) -> Prior:
    weights = weights_of(prior)
    weights[order] *= np.exp(step)
    return with_weights(prior, weights)


def _multiplied(name: str, prior: Prior, step: float) -> Prior:
    value = getattr(prior.energy, name) * float(np.exp(step))
    return replace(prior, energy=prior.energy.changed(**{name: value}))


def _entry(name: str, entry: int, prior: Prior, step: float) -> Prior:
    """For a setting that is several numbers."""
    if not (numbers := getattr(prior.energy, name, None)):
        return prior
    moved: dict[str, Any] = {name: tuple(numbers * np.exp(step * np.eye(len(numbers))[entry]))}
    return replace(prior, energy=prior.energy.changed(**moved))


def _stretched(shear: Floats, prior: Prior, step: float) -> Prior:
    stretch = linalg.expm(step * shear) @ stretch_of(prior.energy, len(shear))
    return replace(prior, energy=replace(prior.energy, anisotropy=_root(stretch.T @ stretch)))


@cache
def _shears(dim: int) -> list[Floats]:
    """Symmetric matrices with no trace. A step of 1 along one changes a ratio by a factor e."""
    axes, pairs = np.eye(dim), combinations_with_replacement(range(dim), 2)
    plain = [np.outer(axes[i], axes[j]) + np.outer(axes[j], axes[i]) for i, j in pairs]
    return [(matrix - np.trace(matrix) / dim * axes) / 2 for matrix in plain[:-1]]


def _root(metric: Floats) -> Floats:
    values, vectors = np.linalg.eigh(metric)
    root = vectors * np.sqrt(values / np.exp(np.log(values).mean())) @ vectors.T
    return (root + root.T) / 2


def _orders(energy: Energy, _: Scales) -> list[Hyperparameter]:
    orders = range(energy.derivatives + energy.depth + 1)
    return [Hyperparameter("weights", partial(_reweighted, k), True, k) for k in orders]


def _number(name: str, is_weight: bool) -> Callable[..., list[Hyperparameter]]:
    return lambda *_: [Hyperparameter(name, partial(_multiplied, name), is_weight)]


def _broad(*_: object) -> list[Hyperparameter]:
    return [Hyperparameter("broad", partial(_entry, "broad", i), not i) for i in (0, 1)]


def _static(*_: object) -> list[Hyperparameter]:
    return [Hyperparameter("static", partial(_steadied, i), True) for i in (0, 1)]


def _stretches(_: Energy, scales: Scales) -> list[Hyperparameter]:
    shears = _shears(len(scales.stretch))[: scales.shears]
    return [Hyperparameter("anisotropy", partial(_stretched, each), False) for each in shears]


SETTINGS = {
    "weights": Setting(lambda _: None, _orders, is_kept=False),
    "length": Setting(lambda s: s.extent / 5, _number("length", False), is_kept=False),
    "broad": Setting(lambda _: None, _broad),
    "static": Setting(lambda _: (1.0, 0.3), _static),
    "duration": Setting(lambda s: 3 * s.step, _number("duration", False)),
    "rho": Setting(lambda _: 1.0, _number("rho", True)),
    "anisotropy": Setting(lambda s: s.stretch, _stretches, _shrinkage),
}
