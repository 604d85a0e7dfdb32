"""All the observations of one fit: checked together, shared among the ranks, and centred."""

import zlib
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.domains import Box, Domain, Grading
from fem_fit.energies import Energy
from fem_fit.errors import InputError
from fem_fit.observations.exact import without_repeats
from fem_fit.observations.observation import Observation
from fem_fit.observations.polynomials import fixes_polynomials
from fem_fit.observations.sample import Sample, span_of
from fem_fit.observations.walls import NoFlow
from fem_fit.parallel import Comm, joined, share, together, total
from fem_fit.spaces import Field, Layout


class Dataset:
    """`samples` holds this rank's usable rows of each observation, less `offset`.

    Every method is collective.
    """

    folds = 0  # how many the samples are divided into, for cross-validation

    def __init__(
        self,
        observations: Sequence[Observation],
        domain: Domain | None,
        distributed: bool,
        comm: Comm,
        energy: Energy | None = None,
        boundary: NoFlow | None = None,
    ) -> None:
        self.comm, self.observations, self.distributed = comm, tuple(observations), distributed
        with together(comm):
            _check_compatible(observations, domain)
        self._check_ranks_agree()
        given = [observation.sample for observation in observations]
        self._shares = given if distributed else [s[share(comm, len(s))] for s in given]
        coupled = comm.allreduce(any(s.couples_components for s in given), MPI.LOR)
        self.layout, self.boundary = _layout(observations, coupled, energy, boundary), boundary

        samples = [_keep(sample, _complete(sample)) for sample in self._shares]
        self.missing = self._count(self._shares) - self._count(samples)
        if not self._count(samples):
            cause = f"all {self.missing} rows have missing numbers" if self.missing else "no rows"
            raise InputError(f"There are no data ({cause}). Check the file and its columns.")
        self.outside = 0
        if domain is not None:
            inside = [_keep(sample, domain.contains(sample.points)) for sample in samples]
            self.outside = self._count(samples) - self._count(inside)
            if not self._count(inside):
                lower, upper = span_of(comm, samples)
                raise InputError(
                    f"No data are inside the domain: they span {lower.tolist()} to "
                    f"{upper.tolist()}, and the domain {domain.lower.tolist()} to "
                    f"{domain.upper.tolist()}. Check the order and the units of the coordinates."
                )
            samples = inside
        self.used, self.span = self._count(samples), span_of(comm, samples)
        self.has_own_domain = domain is not None
        self.domain = domain or Box.around(*self.span, self.used)
        self.lowest = min(s.derivative for s in samples if self._count([s]))  # of the derivatives
        if self.lowest > 0 and (self.layout.depth or boundary):
            raise InputError("Gradients alone leave the mean flow open. Add Values of the field.")
        # Potentials and walls cannot take a constant vector back.
        self.offset = self._typical_value([] if self.layout.depth or boundary else samples)
        self.samples = [
            without_repeats(comm, sample, observation.kind) if sample.exact else sample
            for sample, observation in zip(map(self._centred, samples), observations, strict=True)
        ]
        self.strength = self._strength()

    def equations(self, exact: bool) -> int:
        """How many rows the exact or the noisy data add to the system."""
        sizes = sum(sample.data.size for sample in self.samples if sample.exact == exact)
        return self.comm.allreduce(sizes) // self.layout.columns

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
        return fixes_polynomials(self.comm, self.samples, self.layout, degree, self.lowest)

    def require_polynomials(self, degree: int) -> None:
        """Refuse data that leave a polynomial up to `degree` undetermined."""
        if self.fixes_polynomials(degree):
            return
        flat = "collinear (on one line)" if self.domain.dim == 2 else "coplanar (in one plane)"
        shape = flat if degree == 1 or not self.fixes_polynomials(1) else "on one low-degree curve"
        directed = any(sample.directions is not None for sample in self.samples)
        raise InputError(
            f"The {self.used} data points do not determine a polynomial of degree {degree}, as "
            f"this fit needs: they are too few, or {shape}"
            f"{', or their directions are all alike' if directed else ''}. Add points that "
            f"differ{f', or use order={degree}' if degree else ''}."
        )

    def residuals(self, field: Field, samples: list[Sample] | None = None) -> list[Floats]:
        """Data minus a centred `field`, for each of `samples` (by default, those in use)."""
        chosen = self.samples if samples is None else samples
        return [s.data - s.measure(field(s.points, s.derivative)) for s in chosen]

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

    def to_user(self, rows: np.ndarray) -> np.ndarray:
        """This rank's `rows` if it passed its own share of the data, or else every rank's."""
        return rows if self.distributed else joined(self.comm, rows)

    def _check_ranks_agree(self) -> None:
        if self.comm.size == 1:
            return
        samples = [observation.sample for observation in self.observations]
        kinds = [(s.derivative, s.exact, s.points.shape[1], s.data.shape[1:]) for s in samples]
        if any(other != kinds for other in self.comm.allgather(kinds)):
            raise InputError(
                "The ranks passed different kinds or shapes of observation. Pass the same kinds "
                "in the same order on every rank, with no rows where a rank has no data."
            )
        if not self.distributed:
            digest = [zlib.crc32(a) for s in samples for a in (s.points, s.data, s.weights)]
            if any(other != digest for other in self.comm.allgather(digest)):
                raise InputError(
                    "The ranks passed different data. Pass distributed=True if each holds its "
                    "own share; otherwise give all the same arrays (seed any random numbers)."
                )

    def _strength(self) -> float:
        """The total weight of the noisy data, with slopes taken over the domain's extent."""
        weights = sum(
            s.weights.mean(axis=(1, 2)).sum() * self.domain.extent ** (-2.0 * s.derivative)
            for s in self.samples
            if not s.exact
        )
        return float(total(self.comm, weights)) or 1.0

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


def _check_compatible(observations: Sequence[Observation], domain: Domain | None) -> None:
    if not observations or not all(isinstance(o, Observation) for o in observations):
        raise InputError(
            "fit() found no data: its positional arguments must be observations, "
            "as in fit(Values(points, values))."
        )
    dims = {o.sample.points.shape[1] for o in observations} | ({domain.dim} if domain else set())
    if len(dims) > 1:
        raise InputError("The observations and the domain mix 2D and 3D. Give all the same axes.")
    components = [int(np.prod(o.field_shape)) for o in observations]
    if len(set(components)) > 1:
        raise InputError(
            f"The observations describe fields with {components} components. Fit each field on "
            "its own; for the slopes of a scalar field use Gradients, not Values."
        )


def _layout(
    observations: Sequence[Observation],
    coupled: bool,
    energy: Energy | None,
    boundary: NoFlow | None,
) -> Layout:
    shape, dim = (
        max((o.field_shape for o in observations), key=len),
        observations[0].sample.points.shape[1],
    )
    operator = energy.operator(dim) if energy else None
    if (operator is not None or boundary) and shape != (dim,):
        raise InputError(
            f"{type(boundary or energy).__name__} is for vectors with one component along each "
            f"of the {dim} axes. Give values of shape (N, {dim}), or directions; else use "
            "Smoothness()."
        )
    if any(o.derivative < 0 for o in observations) and (operator is None or operator.shape[1] > 1):
        raise InputError("Potentials need energy=CurlFree(), or in 2D DivergenceFree().")
    return Layout(shape, coupled or operator is not None or boundary is not None, operator)


def _complete(sample: Sample) -> Mask:
    complete = np.ones(len(sample), bool)
    for array in (sample.points, sample.data, sample.weights, sample.directions):
        if array is not None and np.isnan(array).any():
            complete &= ~np.isnan(array).reshape(len(sample), -1).any(axis=1)
    return complete


def _keep(sample: Sample, mask: Mask) -> Sample:
    return sample if mask.all() else sample[mask]
