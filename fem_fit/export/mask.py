"""Where the data say little: by the standard deviation, or by the distance to the nearest datum."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from fem_fit.errors import InputError
from fem_fit.geometry import Sphere
from fem_fit.inference.posterior import Posterior
from fem_fit.inference.survey import Survey
from fem_fit.io.units import metres_in
from fem_fit.report.reach import correlation_axes
from fem_fit.support.arrays import Floats, is_positive
from fem_fit.support.parallel import joined

GAPS = 4  # times the median distance to a datum; random points hardly ever leave more
NEAR = 0.25  # of the correlation distance: so close to a datum, no place is remote
LATTICE = 2.2  # times the median distance to a datum; no place within a lattice is farther
MANY = 50_000  # points, from which one stands for all that are within this share of the limit:
CLOSE = 0.03


@dataclass(frozen=True)
class Mask:
    """A place is blank if it passes any of the limits."""

    auto: bool = False
    std: float | None = None
    distance: float | None = None
    unit: str = ""  # of the distance, if it is not the fit's own

    def __bool__(self) -> bool:
        return bool(self.auto or self.std or self.distance)

    @classmethod
    def of(cls, given: Any) -> Self:
        """From nothing, True, a dictionary of limits, or text such as "std=0.5,distance=20km"."""
        if given is None or isinstance(given, bool):
            return cls(bool(given))
        limits: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"": given}
        if isinstance(given, str):
            parts = (part.partition("=") for part in given.lower().replace(" ", "").split(","))
            limits = {name: text for name, _, text in parts}
        found: dict[str, Any] = {}
        for name, limit in limits.items():
            match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?) ?([a-z]*)", str(limit))
            if (name, limit) in (("auto", ""), ("none", "")):
                found["auto"] = name == "auto"
            elif name == "std" and match and is_positive(float(match[1])) and not match[2]:
                found["std"] = float(match[1])
            elif (
                name == "distance"
                and match
                and float(match[1])
                and (not match[2] or metres_in(match[2]))
            ):
                found |= {"distance": float(match[1]), "unit": match[2]}
            else:
                raise InputError(
                    f"The mask {given!r} is not understood. Give auto, a limit above 0 such as "
                    "std=0.5 or distance=20km, or several of those with commas."
                )
        return cls(**found)


class Remoteness:
    """How far places are from the data, along straight lines. Every method is collective."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._dataset = posterior.series or posterior, posterior.dataset
        self._trees: dict[float, KDTree] = {}

    @property
    def applies(self) -> bool:
        """Totals fill their regions, and an equation gives the field where there are no data."""
        dataset = self._dataset
        return bool(dataset.used and not (dataset.regions or self._posterior.model.is_determined))

    def automatic(self, points: Floats) -> Floats:
        """Above 1 where the user's points are farther from the data than the survey's usual gaps
        and the field's correlation allow. Distances count less along the grain of the field.
        """
        metric, tree, limit = self._automatic
        return _distances(tree, self._placed(points) @ metric, 2 * limit) / limit

    def beyond(self, points: Floats, mask: Mask) -> np.ndarray:
        """Which of the user's points the mask's distances rule out."""
        result, unit = np.zeros(len(points), bool), self._dataset.chart.unit
        if (
            (mask.auto and not self.applies)
            or (mask.distance and self._dataset.regions)
            or (mask.distance and not self._dataset.used)
        ):
            raise InputError(
                "The distance to the data says little of a fit to totals, an equation or boundary "
                'values. Mask by the standard deviation: mask="std=LIMIT" (--mask std=LIMIT).'
            )
        if limit := mask.distance:
            if mask.unit and not (unit and metres_in(unit)):
                raise InputError(
                    f"The coordinates have no known unit, so a distance in {mask.unit} has no "
                    "meaning. Give a plain number in their own unit, or give their crs."
                )
            if mask.unit and unit:
                limit *= (metres_in(mask.unit) or 1) / (metres_in(unit) or 1)
            placed = self._placed(points)
            if limit not in self._trees:
                self._trees[limit] = KDTree(
                    self._thinned(np.eye(placed.shape[1]) / limit)[1] * limit
                )
            result |= _distances(self._trees[limit], placed, 2 * limit) > limit
        return result | (self.automatic(points) > 1) if mask.auto else result

    @cached_property
    def _automatic(self) -> tuple[Floats, KDTree, float]:
        """The map to units of the correlation distance, the data there, and the limit."""
        domain, axes = self._dataset.domain, correlation_axes(self._posterior)
        distances = np.array([each[0] for each in axes] if axes else [domain.extent] * domain.dim)
        metric = (
            np.array([each[1] for each in axes]).T if axes else np.eye(domain.dim)
        ) / distances
        if isinstance(self._dataset.chart, Sphere):
            metric = np.eye(3) / np.sqrt(distances.prod())
        plane, scaled = self._thinned(metric / NEAR)
        tree, probes = KDTree(scaled * NEAR), Survey([], plane).within_hull()
        gaps = tree.query(self._in_space(probes[domain.contains(probes)]) @ metric)[0]
        usual = float(np.median(gaps)) if len(gaps) else 0.0
        if LATTICE * usual <= 1:
            return metric, tree, float(np.clip(GAPS * usual, NEAR, 1))
        # The gaps between clusters or tracks are remote, but not those between next neighbours.
        cell = _half_diagonal(self._in_space(plane), metric)
        return metric, tree, float(np.clip(1.1 * cell, 1, LATTICE * usual))

    def _thinned(self, metric: Floats) -> tuple[Floats, Floats]:
        """The positions of all ranks' data: in the plane, and times a `metric` whose limit is 1."""
        comm = self._dataset.comm
        plane = np.concatenate([block.points for block in self._dataset.points])
        if comm.allreduce(len(plane)) > MANY:
            import pandas as pd

            cells = (self._in_space(plane) @ (metric / CLOSE)).astype(np.int64)
            keys = cells @ (2**21 + 23) ** np.arange(cells.shape[1])
            plane = plane[~pd.Index(keys).duplicated()]
        plane = joined(comm, plane)
        return plane, self._in_space(plane) @ metric

    def _placed(self, points: Floats) -> Floats:
        return self._in_space(self._dataset.chart.to_plane(points))

    def _in_space(self, plane: Floats) -> Floats:
        chart = self._dataset.chart
        return chart.to_space(plane) if isinstance(chart, Sphere) else plane


def _half_diagonal(points: Floats, metric: Floats) -> float:
    """Of a typical cell of the points, in the `metric`, if they are taken for a lattice."""
    points = np.unique(points, axis=0)
    some, result = points[:: len(points) // 1000 + 1], 0.0
    ranks = np.arange(min(3 ** points.shape[1], len(points))) + 1
    for units in (1.0, np.ptp(points, axis=0) + 1e-300):  # the axes may or may not share one
        around = points[KDTree(points / units).query(some / units, ranks)[1]] - some[:, None]
        result = max(result, np.median(np.linalg.norm(around @ metric, axis=2).max(axis=1)) / 2)
    return float(result)


def _distances(tree: KDTree, points: Floats, most: float) -> Floats:
    """Infinite beyond `most`, which makes the search quick, and for a point with no position."""
    result, known = np.full(len(points), np.inf), np.isfinite(points).all(axis=1)
    result[known] = tree.query(points[known], distance_upper_bound=most)[0]
    return result
