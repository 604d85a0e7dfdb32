"""`Totals(ancillary=)` and `Totals(classes=)`, made into the weight of a density."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from fem_fit.arguments.coverages import as_coverage
from fem_fit.errors import InputError, warn
from fem_fit.geometry import Chart, Domain
from fem_fit.geometry.coverage import Coverage, Gridded, Placing, Zones
from fem_fit.observations import Dataset, Observation, Totals
from fem_fit.observations.ancillary import Ancillary, areas_of, steps_in_plane
from fem_fit.observations.classes import class_densities
from fem_fit.observations.region_block import RegionBlock
from fem_fit.spaces.clipping import Rings, overlaps
from fem_fit.support.arrays import Floats, grid_nodes
from fem_fit.support.parallel import on_root

SAMPLES = 512  # of a function, along each axis
# A region has next to no weight if it has so many times less than the mean, and its total would
# make the smooth field so many times higher there than elsewhere.
BARE = 100


def default_bounds(observations: Sequence[Observation], bounds: Any) -> Any:
    """A density with a weight is not negative, unless the user says that it may be."""
    return (0, None) if bounds is None and _weighing(observations) else bounds


def with_ancillary(dataset: Dataset) -> Dataset:
    """Collective."""
    if not (given := _weighing(dataset.observations)):
        return dataset
    (name, source), domain, comm = given, dataset.domain, dataset.comm
    (block,) = dataset.regions
    coverage = as_coverage(source, name, domain, comm, categorical=name == "classes")
    ancillary, sizes, remark = on_root(
        comm, lambda: _weight(_in_steps(coverage, domain), block, domain.chart)
    )
    if remark:
        warn(remark)
    return replace(dataset, blocks=(replace(block, ancillary=ancillary, sizes=sizes),))


def _weighing(observations: Sequence[Observation]) -> tuple[str, Any] | None:
    return next((o.weighing for o in observations if isinstance(o, Totals) and o.weighing), None)


def _in_steps(coverage: Coverage, domain: Domain) -> Gridded | Zones:
    """A function becomes a raster, which a saved fit can hold."""
    if isinstance(coverage, Gridded | Zones):
        return coverage
    (lower, upper), shares = domain.user_box, (np.arange(SAMPLES) + 0.5) / SAMPLES
    axes = [low + shares * (high - low) for low, high in zip(lower, upper, strict=True)]
    values = coverage(grid_nodes(axes)).reshape(SAMPLES, SAMPLES)
    placing = Placing(middle=float(axes[0].mean()) if domain.chart.projects else None)
    return Gridded(coverage.name, coverage.levels, axes, values, placing)


def _weight(
    source: Gridded | Zones, block: RegionBlock, chart: Chart
) -> tuple[Ancillary, Floats, str | None]:
    """With a mean of 1; its integral over each region; and any warning."""
    shapes, totals, name = block.regions.shapes, block.totals, source.name
    _check(source, block, chart)
    ancillary = Ancillary(source)
    if source.levels is not None:
        areas = _class_areas(source, block, chart)
        estimates = class_densities(areas, totals, block.centres, source.levels)
        ancillary = Ancillary(source, densities=estimates)
    sizes = ancillary.sizes(shapes, chart)
    if not sizes.sum() > 0:
        raise InputError(f"{name} is 0 or has no data in every region. Check it on a map.")
    scale = sizes.sum() / block.sizes.sum()
    ancillary, sizes = replace(ancillary, scale=scale), sizes / scale
    # Were it left to the smooth field, a total of 0 would empty the neighbours' borders too.
    empty = (totals == 0) & (block.variances == 0) & (block.weight is None)
    thin = sizes < block.sizes / BARE
    usual = ~(thin | empty)
    typical = np.abs(totals[usual]).sum() / (sizes[usual].sum() or 1)
    bare = thin & (np.abs(totals) > BARE * typical * sizes)
    if not (empty | bare).any():
        return ancillary, sizes, None
    # The last patch counts where they overlap.
    rows = np.r_[np.flatnonzero(bare), np.flatnonzero(empty)]
    values = np.abs(totals / block.sizes)[rows] / (typical or 1)
    ancillary = replace(ancillary, patches=Zones(name, None, shapes[rows], values, False, None))
    sizes = ancillary.sizes(shapes, chart)
    sizes[empty | (sizes < 1e-12 * block.sizes)] = 0
    if (lost := (sizes == 0) & (totals != 0)).any():
        raise InputError(
            f"The totals contradict each other: all that {name} leaves of "
            f"{block.regions.named(lost)} is within regions whose total is 0. Correct them."
        )
    remark = (
        f"{name} is 0, or nearly, throughout {block.regions.named(bare)}, with a total of "
        f"{totals[bare].sum():,.10g}. That was spread over the whole area there, as if no {name} "
        "had been given. Check that it has no gap there."
    )
    return ancillary, sizes, remark if bare.any() else None


def _check(source: Gridded | Zones, block: RegionBlock, chart: Chart) -> None:
    if source.levels is None and (least := np.nanmin(source.values, initial=0)) < 0:
        raise InputError(
            f"ancillary is a weight, but falls to {least:g}. If that stands for no data, declare "
            "it so, as with gdal_edit -a_nodata. Pass categories as classes."
        )
    vertices, owners = shapely.get_coordinates(block.regions.shapes, return_index=True)
    if len(beyond := np.unique(owners[~source.reaches(chart.to_user(vertices))])):
        raise InputError(
            f"The raster for {source.name} does not cover {block.regions.named(beyond)}. Join the "
            "tiles that are missing, as with gdalbuildvrt, or leave those regions out."
        )


def _class_areas(source: Gridded | Zones, block: RegionBlock, chart: Chart) -> Floats:
    """(regions, classes), with any weight function."""
    corners, codes = steps_in_plane(source, chart)
    result = np.zeros((len(block), len(source.levels or ())))
    for owners, step, triangles in overlaps(Rings.of(block.regions.shapes), corners):
        areas = areas_of(triangles) * block.weights_at(chart.to_user(triangles.mean(axis=1)))
        np.add.at(result, (owners, codes[step].astype(int)), areas)
    return np.maximum(result, 0)
