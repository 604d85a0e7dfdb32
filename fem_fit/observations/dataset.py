"""All the observations of one fit, placed in its domain and shared among the ranks."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from fem_fit.errors import InputError
from fem_fit.geometry import Box, Chart, Domain, Grading
from fem_fit.geometry.coverage import Coverage
from fem_fit.likelihoods import Link
from fem_fit.observations.ancillary import Ancillary
from fem_fit.observations.block import Block
from fem_fit.observations.covariates import centred_design, shared_levels
from fem_fit.observations.observation import Observation
from fem_fit.observations.outweighing import with_sigma_floor
from fem_fit.observations.point_block import PointBlock, span_of
from fem_fit.observations.point_observation import PointObservation
from fem_fit.observations.region_block import RegionBlock, domain_for_regions, with_repeats
from fem_fit.observations.repeats import with_listings, without_exact_copies
from fem_fit.observations.timing import sites_of, timeline_of, wander_of
from fem_fit.spaces import ElementField, Field, Layout
from fem_fit.spaces.design import Design
from fem_fit.spaces.stations import Wander
from fem_fit.spaces.timeline import Timeline
from fem_fit.support.arrays import Floats, grid_nodes
from fem_fit.support.parallel import Comm, joined, offsets, together, total

FOLDS = 5  # of any cross-validation
NO_DATA = (
    "fit() found no data. Pass observations, as in fit(Values(points, values)); or a domain and a "
    "boundary value or a PDE."
)


@dataclass(frozen=True)
class Dataset:
    """`blocks` has the usable rows of each of `observations`. Every method is collective."""

    comm: Comm
    distributed: bool  # whether each rank passed its own share of the rows
    observations: tuple[Observation, ...]
    blocks: tuple[Block, ...]
    domain: Domain
    has_own_domain: bool  # whether the user or the regions gave it, and not the points
    used: int  # points
    missing: int
    outside: int
    span: tuple[Floats, Floats]  # the corners of the points' box, in the plane
    window: tuple[Floats, Floats]  # and in the user's coordinates
    copies: float  # the share of the noisy rows that repeat another
    offset: Floats  # the constant that has been taken out of the field
    folds: int = 0  # for cross-validation
    design: Design | None = None  # of the covariates
    timeline: Timeline | None = None
    sites: int = 0  # the points; in a series, their distinct positions
    repeated: Floats | None = None  # those of them with several rows, while `blocks` has the same
    floored: int = 0  # the rows whose sigma was too small to solve with
    wander: Wander | None = None

    @classmethod
    def of(
        cls,
        observations: Sequence[Observation],
        domain: Domain | None,
        chart: Chart,
        comm: Comm,
        distributed: bool = False,
        by_axis: bool = False,
        core: Floats | None = None,
    ) -> Self:
        """Without a `domain`, it is `Box.around` the points, `by_axis` or not. Points outside
        the corners of `core`, in the user's coordinates, are left out.
        """
        observations = _coded(observations, comm)
        _check_together(observations, domain, comm, distributed)
        shares = [observation.share(chart, comm, distributed) for observation in observations]
        complete = [b.complete() if isinstance(b, PointBlock) else b for b in shares]
        domain, complete = domain_for_regions(domain, complete, chart)
        blocks = [block.within(domain) for block in complete] if domain else complete
        if core is not None:
            blocks = [
                b[Box(*core).contains(_passed(o, b, comm, distributed))]
                for o, b in zip(observations, _at_points(blocks), strict=True)
            ]
        given, known, used = (
            comm.allreduce(sum(map(len, _at_points(each)))) for each in (shares, complete, blocks)
        )
        if known and not used:
            assert domain
            raise _none_inside(comm, _at_points(complete), domain)
        if not used and not any(len(block.rows) for block in blocks):
            _check_none_was_lost(blocks, given, domain)
        points, floored = with_sigma_floor(comm, _at_points(blocks))
        span = span_of(comm, points) if used or not domain else (domain.lower, domain.upper)
        window = _user_span(comm, points, chart) if used and chart.projects else span
        timeline = timeline_of(comm, observations, _at_points(shares), points)
        wander = wander_of(comm, points, timeline) if timeline else None
        sites, repeated = sites_of(comm, points, wander) if timeline else (used, None)
        region = domain or _default_domain(span, window, sites, chart, by_axis)
        regions = with_repeats([block for block in blocks if isinstance(block, RegionBlock)])
        kept = _with(blocks, regions, with_listings(comm, points, region))
        return cls(
            *(comm, distributed, tuple(observations), kept, region, domain is not None),
            *(used, given - known, known - used, span, window),
            copies=_share_of_copies(comm, kept),
            offset=np.zeros(1),
            timeline=timeline,
            sites=sites,
            repeated=repeated,
            floored=floored,
            wander=wander,
        )

    @property
    def chart(self) -> Chart:
        return self.domain.chart

    @property
    def link(self) -> Link:
        return next((observation.link for observation in self.observations), Link())

    @property
    def points(self) -> list[PointBlock]:
        return _at_points(self.blocks)

    @property
    def regions(self) -> list[RegionBlock]:
        return [block for block in self.blocks if isinstance(block, RegionBlock)]

    @property
    def ancillary(self) -> Ancillary | None:
        """The weight by which the smooth field is multiplied."""
        return next((block.ancillary for block in self.regions), None)

    @property
    def polygons(self) -> np.ndarray:
        return np.concatenate([np.empty(0, object), *(block.polygons for block in self.blocks)])

    @property
    def locations(self) -> list[PointBlock]:
        """The points, and the centroid of each region."""
        return [*self.points, *(block.centroids(self.comm) for block in self.regions)]

    @property
    def count(self) -> int:
        """The points and the regions in use."""
        return self.used + sum(map(len, self.regions))

    @property
    def team(self) -> Comm:
        """The ranks that passed the same rows as this one."""
        return MPI.COMM_SELF if self.distributed else self.comm

    @property
    def holders(self) -> Comm:
        """The ranks among which the user's rows are divided."""
        return self.comm if self.distributed else MPI.COMM_SELF

    @property
    def has_sigmas(self) -> bool:
        """Whether there are noisy data, and the user gave the size of all their errors."""
        pairs = zip(self.observations, self.blocks, strict=True)
        stated = [o.has_sigma for o, block in pairs if block.numbers(False, self.comm)]
        return bool(stated) and self.comm.allreduce(all(stated), MPI.LOR)

    @cached_property
    def grading(self) -> Grading:
        """Where the data are dense."""
        points = [np.empty((0, self.domain.dim)), *(block.points for block in self.points)]
        return Grading.of(self.domain, np.concatenate(points), self.comm)

    def stations(self) -> Floats:
        """The positions that report more than once."""
        known = self.repeated
        return sites_of(self.comm, self.points, self.wander)[1] if known is None else known

    def first_row(self, observation: Observation) -> tuple[int, int]:
        """Where this rank's rows of an observation start among all, and how many there are."""
        starts = offsets(self.holders, len(observation))
        return int(starts[self.holders.rank]), int(starts[-1])

    def with_regions(self, regions: Sequence[RegionBlock]) -> Self:
        return replace(self, blocks=_with(self.blocks, regions, self.points))

    def about(self, field: Field) -> Self:
        """With any totals under a transform made linear about `field`."""
        if not (self.link and isinstance(field, ElementField)):
            return self
        return self.with_regions([replace(block, about=field) for block in self.regions])

    def with_points(self, points: Sequence[PointBlock], **changes: Any) -> Self:
        """The same data, with other blocks in the place of `self.points`."""
        blocks = _with(self.blocks, self.regions, points)
        return replace(self, blocks=blocks, repeated=None, **changes)

    def evened(self) -> Self:
        """With the copies of a row weighing as much together as any other row does with its own.
        The sum of the weights stays, and so does the meaning of the smoothing.
        """
        if not self.copies:
            return self
        mean = 1 / (1 - self.copies)
        blocks = (b if b.listed is None else b.reweighted(mean / b.listed) for b in self.blocks)
        return replace(self, blocks=tuple(blocks))

    def scaled(self, factors: Sequence[float]) -> Self:
        """With each block of points more precise by its factor."""
        pairs = zip(self.points, factors, strict=True)
        return self.with_points(
            [
                replace(b, weights=b.weights * f, scale=b.scale * f) if f != 1 else b
                for b, f in pairs
            ]
        )

    def as_given(self, observation: PointObservation, block: PointBlock) -> PointBlock:
        """The rows of `block` as the user passed them."""
        return observation.block[block.rows - self.first_row(observation)[0]]

    def centred(self, layout: Layout, shifted: bool, level: Floats | None = None) -> Self:
        """Ready to solve with. If `shifted`, the `level` or else the median of the values is taken
        out of the field, which keeps the sums of squares from cancelling.
        """
        values = [b.data[:, :, 0] for b in self.points if b.measures_values and shifted]
        thinned = [np.empty((0, layout.components)), *(v[:: len(v) // 1000 + 1] for v in values)]
        some = joined(self.comm, np.concatenate(thinned))
        offset = np.median(some, axis=0) if len(some) else np.zeros(layout.components)
        offset = offset if level is None else level
        points = without_exact_copies(self.comm, [b.centred(offset, layout) for b in self.points])
        regions = [block.centred(offset, layout) for block in self.regions]
        return replace(self, blocks=_with(self.blocks, regions, points), offset=offset)

    def designed(self, sources: Mapping[str, Coverage], centred: bool) -> Self:
        """With the design of its covariates, `centred` if the field's level is free."""
        own = next((o.covariates for o in self.observations if o.covariates), sources)
        if not own:
            return self
        design = Design({name: each.levels for name, each in own.items()}, self.domain, sources)
        tables = [b.covariates for b in self.points if b.covariates is not None]
        with together(self.comm):
            for block in self.regions:
                table = design.table(self.chart.to_user(block.samples(self.domain, self.comm)))
                tables.append(table[np.isfinite(table).all(axis=1)])
        design = centred_design(self.comm, design, np.concatenate(tables), self.count, centred)
        return replace(self, design=design)

    @property
    def coverages(self) -> Mapping[str, Coverage]:
        """The covariates that are known everywhere."""
        return self.design.sources if self.design else {}


def _coded(observations: Sequence[Observation], comm: Comm) -> Sequence[Observation]:
    tables = [o.covariates for o in observations if isinstance(o, PointObservation)]
    if not (levels := shared_levels(comm, tables)):
        return observations
    return [o.coded(levels) if isinstance(o, PointObservation) else o for o in observations]


def _at_points(blocks: Sequence[Block]) -> list[PointBlock]:
    return [block for block in blocks if isinstance(block, PointBlock)]


def _with(
    blocks: Sequence[Block], regions: Sequence[RegionBlock], points: Sequence[PointBlock]
) -> tuple[Block, ...]:
    """Other blocks of each kind, in the same order."""
    of_regions, of_points = iter(regions), iter(points)
    return tuple(next(of_points) if isinstance(b, PointBlock) else next(of_regions) for b in blocks)


def _share_of_copies(comm: Comm, blocks: Sequence[Block]) -> float:
    noisy = sum(block.numbers(False, comm) for block in blocks)
    spare = 0.0
    for block in blocks:
        if isinstance(block, PointBlock) and block.listed is not None:
            spare += float(
                total(comm, np.sum(1 - 1 / block.listed)) * np.prod(block.data.shape[1:])
            )
        elif block.listed is not None:
            spare += np.sum(1 - 1 / block.listed[np.isfinite(block.listed)])
    return round(spare) / max(noisy, 1)


def _passed(observation: Observation, block: PointBlock, comm: Comm, distributed: bool) -> Floats:
    """The positions of a block's rows, as the user passed them."""
    first = offsets(comm, len(observation))[comm.rank] if distributed else 0
    return observation.positions[block.rows - first]


def _check_together(
    observations: Sequence[Observation], domain: Domain | None, comm: Comm, distributed: bool
) -> None:
    forms, arrays = [o.fingerprint()[0] for o in observations], []
    if any(other != forms for other in comm.allgather(forms)):
        raise InputError(
            "The ranks passed different kinds or shapes of observation. Pass the same kinds "
            "in the same order on every rank, with no rows where a rank has no data."
        )
    if comm.size > 1 and not distributed:
        arrays = [array for o in observations for array in o.fingerprint()[1]]
    digests = [zlib.crc32(np.ascontiguousarray(array)) for array in arrays]
    if any(other != digests for other in comm.allgather(digests)):
        raise InputError(
            "The ranks passed different data. Pass distributed=True if each holds its "
            "own share; otherwise give all the same arrays (seed any random numbers)."
        )
    dims = {o.positions.shape[1] for o in observations if isinstance(o, PointObservation)}
    if len(dims | ({domain.dim} if domain else set())) > 1:
        raise InputError("The observations and the domain mix 2D and 3D. Give all the same axes.")
    components = [int(np.prod(o.field_shape)) for o in observations]
    if len(set(components)) > 1:
        raise InputError(
            f"The observations describe fields with {components} components. Fit each field on "
            "its own; for the slopes of a scalar field use Gradients, not Values."
        )


def _user_span(comm: Comm, blocks: list[PointBlock], chart: Chart) -> tuple[Floats, Floats]:
    return span_of(comm, [replace(block, points=chart.to_user(block.points)) for block in blocks])


def _default_domain(
    span: tuple[Floats, Floats],
    window: tuple[Floats, Floats],
    count: int,
    chart: Chart,
    by_axis: bool,
) -> Domain:
    """On a map, it holds all of the data's box of longitudes and latitudes."""
    corners = np.array(span)
    if chart.projects:
        corners = chart.to_plane(grid_nodes(list(np.linspace(*window, 33).T)))
    return Box.around(corners.min(axis=0), corners.max(axis=0), count, by_axis).on(chart)


def _none_inside(comm: Comm, blocks: list[PointBlock], domain: Domain) -> InputError:
    (lower, upper), box = _user_span(comm, blocks, domain.chart), domain.user_box
    return InputError(
        f"No data are inside the domain: they span {lower.tolist()} to {upper.tolist()}, and "
        f"the domain {box[0].tolist()} to {box[1].tolist()}. Check the order and the units of "
        "the coordinates, and give the data's crs."
    )


def _check_none_was_lost(blocks: list[Block], points: int, domain: Domain | None) -> None:
    """With no usable data, there may still be a boundary-value problem to solve on a domain."""
    cause = f"all {points} rows have missing numbers" if points else None
    if any(isinstance(block, RegionBlock) for block in blocks):
        cause = "no region has both a total and some area in the domain"
    if cause or (blocks and not domain):
        raise InputError(
            f"There are no data ({cause or 'no rows'}). Check the file and its columns."
        )
    if not domain:
        raise InputError(NO_DATA)
