"""Contour lines for a GIS, and lines or isosurfaces for ParaView."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import shapely

from fem_fit import io
from fem_fit.errors import InputError, warn
from fem_fit.export.grid import GridSpec
from fem_fit.export.sampler import Sampler
from fem_fit.export.uncertain import Wanted
from fem_fit.export.writing import replacing, whole
from fem_fit.geometry import Box, Domain, Globe
from fem_fit.io.contours import as_lines, contoured, contours, welded
from fem_fit.io.levels import Levels
from fem_fit.io.vtk import write_vtp
from fem_fit.support.parallel import Comm, on_root, total

JUDGED = 20  # frames, from which the step between levels is chosen


def takes_levels(path: Path) -> bool:
    return path.suffix.lower() in (*io.CONTOUR_FORMATS, ".png")


def check_levels(levels: Any, paths: list[Path]) -> None:
    """Refuse levels that are wrong, or that none of the files would use."""
    Levels.of(levels)
    if levels is not None and not any(map(takes_levels, paths)):
        raise InputError(
            f"`levels` (--levels) are for contours. Write one of {', '.join(io.CONTOUR_FORMATS)} "
            "or .png, or leave them out."
        )


def check_contours(path: Path, dim: int) -> None:
    if path.suffix.lower() in io.LINE_FORMATS and dim != 2:
        raise InputError(
            f"{path} would hold contour lines on a map, and the fit has {dim} coordinates. Write "
            f"its contours to {path.with_suffix('.vtp')}, for ParaView."
        )


def write_contours(
    comm: Comm,
    path: Path,
    domain: Domain,
    maps: Sequence[Callable[[], Sampler]],
    times: np.ndarray | None,
    grid: GridSpec,
    wanted: Wanted,
) -> None:
    """Of one map, or of the `maps` at the `times` of a series, all on one scale. Collective."""
    check_contours(path, domain.dim)
    names, for_gis = (first := maps[0]()).names, path.suffix.lower() in io.LINE_FORMATS
    if names.bearing or (names.components[1:] and not names.vector):
        raise InputError(
            f"Contours are of one number, or of a vector's length, and this fit is of "
            f"{names.bearing or ', '.join(names.components)}. Write a grid, or fit one column."
        )
    if for_gis and isinstance(domain, Globe):  # in degrees, right up to the seam and the poles
        grid = replace(grid, region=grid.region or Box(*domain.user_box))

    def sampled(sampler: Sampler) -> tuple[io.Patch, tuple[float, float]]:
        patch = sampler.patch(grid, Wanted(mask=wanted.mask) if for_gis else wanted, sharp=for_gis)
        values = contoured(patch.variables)[1]
        ends = [np.fmax.reduce(sign * values, initial=-np.inf) for sign in (-1, 1)]
        low, high = total(comm, ends, MPI.MAX) * [-1, 1]
        return patch, (low, high)

    levels, found, spans = Levels.of(grid.levels), [], []
    if levels.is_open and maps[1:]:
        some = [sampled(each())[1] for each in maps[:: len(maps) // JUDGED + 1]]
        levels = levels.suited(*_overall(some))
    for each in maps:
        patch, span = sampled(each())
        found.append(welded(whole(comm, contours(patch, levels.suited(*span).within(*span)))))
        spans.append(span)
    if not comm.bcast(any(len(patch.cells) for patch in found)):
        low, high = _overall(spans)
        raise InputError(
            f"The field runs from {low:.6g} to {high:.6g}, and crosses none of "
            "the levels. Give some within that range, with `levels` (--levels)."
        )
    if not for_gis:
        with replacing(comm, path) as temporary:
            on_root(comm, partial(write_vtp, temporary, found[0]))
        return
    x, y = first.axes(grid)
    limits = grid.region.lower if grid.region else (x[0], y[0])
    window = shapely.box(*limits, *(grid.region.upper if grid.region else (x[-1], y[-1])))
    # A GIS draws longitudes past 180 off its map.
    shift = 360 * (domain.chart.projects and x[0] >= 180)
    for remark in on_root(comm, partial(_write_lines, path, found, times, window, shift)):
        warn(remark)


def _write_lines(
    path: Path, found: list[io.Patch], times: np.ndarray | None, window: shapely.Polygon, shift: int
) -> list[str]:
    from fem_fit.io.gis import Features, pyarrow
    from fem_fit.io.layers import write_layer

    lines, levels = zip(*(as_lines(patch, window) for patch in found), strict=True)
    columns = {"level": np.concatenate(levels)}
    if times is not None:
        labels = [patch.variables.time for patch in found] if times.dtype.kind == "M" else times
        columns["time"] = np.repeat(labels, [*map(len, levels)])
    shapes = shapely.transform(np.concatenate(lines), lambda points: points - [shift, 0])
    return write_layer(path, Features(shapes, pyarrow.table(columns), found[0].crs))


def _overall(spans: list[tuple[float, float]]) -> tuple[float, float]:
    """A blank frame has its ends the wrong way round, and so counts for nothing."""
    return min(low for low, _ in spans), max(high for _, high in spans)
