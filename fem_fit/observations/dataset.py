"""All the observations of one fit: checked together, shared among the ranks, and centred."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Mask, grid_nodes
from fem_fit.errors import InputError
from fem_fit.geometry import Box, Chart, Domain, Grading
from fem_fit.observations import compatibility
from fem_fit.observations.boundary import Boundary, Condition, NoFlow
from fem_fit.observations.copies import share_of_copies
from fem_fit.observations.exact import without_repeats
from fem_fit.observations.observation import Observation
from fem_fit.observations.polynomials import fixes_polynomials
from fem_fit.observations.sample import Sample, span_of
from fem_fit.observations.tally import Tally, tallies_of
from fem_fit.observations.totals import Totals
from fem_fit.parallel import Comm, joined, offsets, share, total
from fem_fit.priors import Energy
from fem_fit.spaces import Field

UNBOUNDED = np.array([-np.inf, np.inf])


class Dataset:
    """`samples` holds this rank's usable rows of each observation at points, in the plane of
    `chart` and less `offset`; `tallies` holds the totals.

    Every method is collective.
    """

    folds = 0  # how many the samples are divided into, for cross-validation

    def __init__(
        self,
        given: Sequence[Observation | Totals],
        domain: Domain | None,
        distributed: bool,
        comm: Comm,
        energy: Energy,
        conditions: Sequence[Condition] = (),
        bounds: Floats = UNBOUNDED,
        chart: Chart = Domain.chart,
        tallies: list[Tally] | None = None,  # of a saved fit, already placed in `domain`
    ) -> None:
        self.comm, self.given, self.distributed = comm, tuple(given), distributed
        self.conditions, self.bounds, self.chart = tuple(conditions), bounds, chart
        self.observations = compatibility.at_points(given, domain, conditions)
        compatibility.check_ranks_agree(comm, given, distributed)
        whole = [observation.sample for observation in self.observations]
        shares = whole if distributed else [s[share(comm, len(s))] for s in whole]
        if distributed:  # rows are numbered through all the ranks
            shares = [
                replace(s, rows=s.rows + np.int64(n) if (n := self.first_row(i)[0]) else s.rows)
                for i, s in enumerate(shares)
            ]
        self._shares = [sample.on(chart) for sample in shares]
        coupled = comm.allreduce(any(s.couples_components for s in whole), MPI.LOR)
        self.layout = compatibility.layout_of(self, coupled, energy)

        samples = [_keep(sample, _complete(sample)) for sample in self._shares]
        self.missing = self._count(self._shares) - self._count(samples)
        if tallies is None and (sources := [o for o in given if isinstance(o, Totals)]):
            domain, tallies = tallies_of(sources, domain, chart, comm if distributed else None)
            for tally in tallies:
                tally.check_against(bounds, chart)
        self.tallies = tallies or []
        self.has_own_domain, self.has_equation = domain is not None, energy.has_equation
        regions = sum(map(len, self.tallies))
        if not given and not self.is_posed:
            raise InputError(
                "fit() found no data. Pass observations, as in fit(Values(points, values)); or a "
                "domain and a boundary value or a PDE."
            )
        if not self._count(samples) + regions and (
            self.missing or self.tallies or not self.is_posed
        ):
            cause = f"all {self.missing} rows have missing numbers" if self.missing else "no rows"
            cause = (
                "no region has both a total and some area in the domain" if self.tallies else cause
            )
            raise InputError(f"There are no data ({cause}). Check the file and its columns.")
        if conditions and domain is None:
            raise InputError("A boundary condition needs a domain. Give a Box or an outline.")
        self.outside = 0
        if domain is not None:
            inside = [_keep(sample, domain.contains(sample.points)) for sample in samples]
            self.outside = self._count(samples) - self._count(inside)
            if self.outside and not self._count(inside):
                raise self._none_inside(samples, domain)
            samples = inside
        self.used = self._count(samples)
        self.span = span_of(comm, samples) if self.used else (domain.lower, domain.upper)  # type: ignore[union-attr]
        self.window = self._user_span(samples) if self.used and chart.projects else self.span
        self.domain = domain or self._default_domain()
        levelled = regions or self.has_equation or self.holds_values or not self.used
        # The lowest derivative that anything measures.
        self.lowest = min(
            [s.derivative for s in samples if self._count([s])] + [0] * bool(levelled)
        )
        if self.lowest > 0 and (self._is_flow or self.is_bounded):
            raise InputError("Gradients alone leave the level open. Add Values of the field.")
        # Potentials, walls, equations and turned vectors cannot take a constant back.
        self.offset = self._typical_value([] if self._is_flow or self.has_equation else samples)
        self.samples = [
            without_repeats(comm, sample, observation.kind) if sample.exact else sample
            for sample, observation in zip(
                map(self._centred, samples), self.observations, strict=True
            )
        ]
        self.strength = self._strength()
        spacing = (self.domain.measure / max(self.used + regions, 1)) ** (1 / self.domain.dim)
        self.energy = energy.settled(self.domain, float(f"{spacing:.6g}"))
        self.needs_edge, self.membrane = self.energy.needs_edge, self.energy.order == 1

    @property
    def is_posed(self) -> bool:
        """Whether there is something to solve without any data."""
        return self.has_own_domain and (self.has_equation or self.holds_values)

    @property
    def holds_values(self) -> bool:
        return any(isinstance(c, Boundary) and c.value is not None for c in self.conditions)

    @property
    def holds_slopes(self) -> bool:
        return any(
            isinstance(c, Boundary) and c.normal_derivative is not None for c in self.conditions
        )

    @property
    def has_edge(self) -> bool:
        return bool(self.conditions or self.needs_edge)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.bounds).any())

    @property
    def polygons(self) -> np.ndarray:
        """The regions of the totals, in 2D."""
        shapes = [t.regions.shapes for t in self.tallies if t.regions.shapes.dtype == object]
        return np.concatenate([np.empty(0, object), *shapes])

    @property
    def stand_ins(self) -> list[Sample]:
        """`samples`, and a point for each region."""
        return [*self.samples, *(tally.as_points(self.comm) for tally in self.tallies)]

    def first_row(self, number: int) -> tuple[int, int]:
        """Where this rank's rows of an observation start among all, and how many those are."""
        count = len(self.observations[number].sample)
        starts = offsets(self.comm, count)
        return (int(starts[self.comm.rank]), int(starts[-1])) if self.distributed else (0, count)

    def equations(self, exact: bool) -> int:
        """How many rows the exact or the noisy data add to the system."""
        sizes = sum(sample.data.size for sample in self.samples if sample.exact == exact)
        regions = sum(int(np.sum((t.variances == 0) == exact)) for t in self.tallies)
        return self.comm.allreduce(sizes) // self.layout.columns + regions

    @cached_property
    def copies(self) -> float:
        """The share of the noisy rows that repeat another, and so are no evidence of the noise."""
        noisy = [sample for sample in self.samples if not sample.exact]
        counts = [self._count([sample]) for sample in noisy]
        shares = [share_of_copies(self.comm, sample, self.domain) for sample in noisy]
        return float(np.dot(counts, shares) / max(sum(counts), 1))

    @cached_property
    def grading(self) -> Grading:
        """Where the data are dense."""
        return Grading.of(self.domain, np.concatenate([s.points for s in self.samples]), self.comm)

    def replaced(self, samples: list[Sample]) -> Self:
        """The same data with other weights or folds."""
        result = copy(self)
        result.samples = samples
        return result

    def without_folds(self) -> Self:
        """The same data, for a solve that needs no cross-validation."""
        result = copy(self)
        result.folds = 0
        return result

    def fixes_polynomials(self, degree: int) -> bool:
        """Whether the data tell apart the polynomials up to `degree`, a free level aside."""
        return fixes_polynomials(self.comm, self.stand_ins, self.layout, degree, self.lowest)

    def require_polynomials(self, degree: int) -> None:
        """Refuse data that leave a polynomial up to `degree` undetermined."""
        if self.has_edge or self.fixes_polynomials(degree):  # an edge is judged with the matrices
            return
        flat = "collinear (on one line)" if self.domain.dim == 2 else "coplanar (in one plane)"
        shape = flat if degree == 1 or not self.fixes_polynomials(1) else "on one low-degree curve"
        directed = any(sample.directions is not None for sample in self.samples)
        raise InputError(
            f"The {self.used + sum(map(len, self.tallies))} data do not determine a polynomial "
            f"of degree {degree}, as this fit needs: they are too few, or {shape}"
            f"{', or their directions are all alike' if directed else ''}. Add points that "
            f"differ{f', or use order={degree}' if degree else ''}."
        )

    def residuals(self, field: Field, samples: list[Sample] | None = None) -> list[Floats]:
        """Data minus a centred `field`, for each of `samples` (by default, those in use)."""
        chosen = self.samples if samples is None else samples
        fitted = [s.measure(field(s.points, s.derivative)) for s in chosen]
        return [np.subtract(s.data, f, out=f) for s, f in zip(chosen, fitted, strict=True)]

    def user_residuals(self, field: Field) -> list[Floats]:
        """Data minus the finished `field`, in the shapes of the user's arrays."""
        result = []
        pairs = zip(self._shares, self.residuals(field, self._shares), strict=True)
        for observation, (sample, residual) in zip(self.observations, pairs, strict=True):
            residual[~_complete(sample)] = np.nan
            result.append(self.to_user(residual).reshape(-1, *observation.data_shape))
        return result

    def user_flags(self, masks: list[Mask]) -> list[Mask]:
        """Masks over `samples` as masks over the user's rows."""
        result = []
        for given, sample, mask in zip(self._shares, self.samples, masks, strict=True):
            result.append(self.to_user(np.isin(given.rows, sample.rows[mask])))
        return result

    def arranged[T](self, results: Sequence[T]) -> list[T]:
        """From one for each sample and then each tally, one for each of the user's observations."""
        points, regions = iter(results), iter(results[len(self.samples) :])
        return [next(regions if isinstance(o, Totals) else points) for o in self.given]

    def to_user(self, rows: np.ndarray) -> np.ndarray:
        """This rank's `rows` if it passed its own share of the data, or else every rank's."""
        return rows if self.distributed else joined(self.comm, rows)

    @property
    def _is_flow(self) -> bool:
        walled = any(isinstance(condition, NoFlow) for condition in self.conditions)
        return bool(self.layout.depth or walled or self.chart.turns)

    def _user_span(self, samples: list[Sample]) -> tuple[Floats, Floats]:
        users = [replace(sample, points=self.chart.to_user(sample.points)) for sample in samples]
        return span_of(self.comm, users)

    def _default_domain(self) -> Domain:
        """On a map, it holds all of the data's box of longitudes and latitudes."""
        corners = np.array(self.span)
        if self.chart.projects:
            corners = self.chart.to_plane(grid_nodes(list(np.linspace(*self.window, 33).T)))
        return Box.around(corners.min(axis=0), corners.max(axis=0), self.used).on(self.chart)

    def _none_inside(self, samples: list[Sample], domain: Domain) -> InputError:
        lower, upper = self._user_span(samples)
        box = domain.user_box
        return InputError(
            f"No data are inside the domain: they span {lower.tolist()} to {upper.tolist()}, and "
            f"the domain {box[0].tolist()} to {box[1].tolist()}. Check the order and the units of "
            "the coordinates, and give the data's crs."
        )

    def _strength(self) -> float:
        """The total weight of the noisy data, with slopes taken over the domain's extent."""
        weights = sum(
            s.weights.sum()
            / np.prod(s.weights.shape[1:])
            * self.domain.extent ** (-2.0 * s.derivative)
            for s in self.samples
            if not s.exact
        )
        regions = (
            t.sizes[t.variances > 0] ** 2 / t.variances[t.variances > 0] for t in self.tallies
        )
        return float(total(self.comm, weights) + sum(map(np.sum, regions))) or 1.0

    def _count(self, samples: list[Sample]) -> int:
        return self.comm.allreduce(sum(map(len, samples)))

    def _typical_value(self, samples: list[Sample]) -> Floats:
        """A median: taking it out keeps the sums of squares from cancelling."""
        plain = [s.data[:, :, 0] for s in samples if s.derivative == 0 and s.directions is None]
        none = np.empty((0, self.layout.components))
        some = joined(self.comm, np.concatenate([none, *(d[:: len(d) // 1000 + 1] for d in plain)]))
        return np.median(some, axis=0) if len(some) else np.zeros(self.layout.components)

    def _centred(self, sample: Sample) -> Sample:
        weights = sample.weights
        if self.layout.coupled:  # on every rank, though this one's weights may be all alike
            weights = np.broadcast_to(weights, sample.data.shape)
        level = np.broadcast_to(self.offset[:, None], (len(sample), len(self.offset), 1))
        data = sample.data if sample.derivative else sample.data - sample.measure(level)
        return replace(sample, data=data, weights=weights)


def _complete(sample: Sample) -> Mask:
    complete = np.ones(len(sample), bool)
    for array in (sample.points, sample.data, sample.weights, sample.directions):
        if array is not None and np.isnan(array.sum()):
            complete &= ~np.isnan(array).reshape(len(sample), -1).any(axis=1)
    return complete


def _keep(sample: Sample, mask: Mask) -> Sample:
    return sample if mask.all() else sample[mask]
