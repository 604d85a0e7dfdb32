"""Makes the files and pictures of a fit, from one map or from the frames of a series."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_fit import io
from fem_fit.errors import InputError, warn
from fem_fit.export.contours import check_levels, write_contours
from fem_fit.export.data import data_table, markers, suspects_table
from fem_fit.export.derived import wall_patch
from fem_fit.export.frames import check_room, chosen_times
from fem_fit.export.grid import MAX_NODES, GridSpec
from fem_fit.export.held_out import held_out
from fem_fit.export.mask import Remoteness
from fem_fit.export.naming import Names, distinct
from fem_fit.export.sampler import Sampler
from fem_fit.export.scores import selection_curve
from fem_fit.export.uncertain import Wanted
from fem_fit.export.writing import whole, write_collection, write_frames, write_patch
from fem_fit.geometry import Surface
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.io.shapes import Frames
from fem_fit.support.arrays import Floats, grid_nodes
from fem_fit.support.parallel import fed, on_root, together
from fem_fit.times import as_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

SMALL_MAP = {2: 120, 3: 33}  # nodes along a side, at most, on a page of frames


class Exporter:
    """Every method is collective. Heavy libraries load only when a format needs them."""

    def __init__(self, posterior: Posterior, findings: Findings) -> None:
        self._posterior, self._dataset = posterior, posterior.dataset
        self._residuals, self._outliers = findings.residuals, findings.outliers
        self._comm = posterior.dataset.comm
        self.names = self._comm.bcast(Names.of(posterior.model))
        timeline, time = self._dataset.timeline, posterior.times
        label = timeline.named(time) if timeline and isinstance(time, float) else ""
        self.remoteness = Remoteness(posterior)
        self._map = Sampler(posterior, self.names, self.remoteness, label)
        self._timeline = None if label else timeline  # one frame of a series is a plain map
        self.field = self._map.field

    def to_xarray(self, grid: GridSpec, wanted: Wanted, times: Any = None) -> "xr.Dataset":
        from fem_fit.io.netcdf import to_dataset

        self._check_region(grid)
        frames = self._frames(
            self._times(times, wanted), lambda at: at.raster(grid, wanted, pixels=True)
        )
        if (size := len(frames.numbers) * np.prod([*map(len, self._map.axes(grid))])) > MAX_NODES:
            raise InputError(
                f"All the frames would hold {size:,} nodes in memory. Pick fewer with times=, take "
                "a coarser grid, or write a .nc file, which takes one frame at a time."
            )
        return fed(self._comm, frames.items, lambda items: to_dataset(replace(frames, items=items)))

    def write(
        self, path: str | PathLike[str], grid: GridSpec, wanted: Wanted, times: Any = None
    ) -> None:
        comm, target, chosen = self._comm, Path(path), self._times(times, wanted)
        suffix = on_root(comm, lambda: io.check_output(target, io.FIELD_FORMATS))
        check_room(target, chosen)
        check_levels(grid.levels, [target])
        self._check_region(grid)
        patches = self._frames(chosen, lambda at: at.patch(grid, wanted))
        if suffix == ".png":
            from fem_fit.plotting import save_figure

            draw = self._drawing(grid, wanted, chosen)
            on_root(comm, lambda: save_figure(draw(None), target))
        elif suffix in io.CONTOUR_FORMATS:
            labels = [""] if patches.times is None else as_text(patches.times)
            moments = [None] if chosen is None else chosen
            maps = [partial(self._at, *each) for each in zip(moments, labels, strict=True)]
            write_contours(comm, target, self._dataset.domain, maps, patches.times, grid, wanted)
        elif suffix == ".nc":
            bands = self._frames(chosen, lambda at: at.bands(grid, wanted, pixels=True))
            every: Iterator[Any] = chain.from_iterable(bands.items)
            write_frames(comm, target, replace(bands, items=every))
        elif suffix in io.GRID_FORMATS:
            rasters = self._frames(chosen, lambda at: at.raster(grid, wanted, pixels=True))
            write_frames(comm, target, rasters)
        elif suffix in io.MESH_FORMATS:
            gathered = (whole(comm, patch) for patch in patches.items)
            write_frames(comm, target, replace(patches, items=gathered))
        elif suffix == ".pvd":
            write_collection(comm, target, patches)
        else:
            write_patch(comm, target, next(patches.items))
            if wall := wall_patch(self._posterior, wanted.std):
                write_patch(comm, target.with_stem(f"{target.stem}_wall"), wall)

    def plot(self, grid: GridSpec, wanted: Wanted, times: Any = None) -> "Figure | None":
        self._check_region(grid)
        draw = self._drawing(grid, wanted, self._times(times, wanted))
        if self._comm.rank:
            return None
        from matplotlib import pyplot

        return draw(pyplot.figure())

    def data_table(self, gather: bool, residuals: list[Floats] | None = None) -> "pd.DataFrame":
        return data_table(
            self._dataset, self.names, residuals or self._residuals, self._outliers, gather
        )

    def report(self, path: str | PathLike[str], summary: dict[str, str]) -> None:
        from fem_fit.plotting.report import Report

        on_root(self._comm, lambda: io.check_output(Path(path), io.REPORT_FORMATS))
        frames = self._timeline.frames if self._timeline else [None]
        time = frames[len(frames) // 2]
        report = Report(
            summary=summary,
            raster=self._at(time).raster(GridSpec(), Wanted.of(std=True)),
            shown=self._markers(time),
            markers=markers(self._posterior.model, self._residuals, self._outliers),
            held_out=held_out(self._posterior.series or self._posterior),
            curve=selection_curve(self._posterior),
            outliers=suspects_table(self._dataset, self.names, self._residuals, self._outliers),
        )
        on_root(self._comm, lambda: report.write(Path(path)))

    def _check_region(self, grid: GridSpec) -> None:
        """A warning is enough, as some of a map's tiles may well be empty."""
        if grid.region is None:
            return
        domain, (first, *others) = self._dataset.domain, self._map.axes(grid)
        slices = (domain.chart.to_plane(grid_nodes([x, *others])) for x in first[:, None])
        if not any(domain.contains(nodes).any() for nodes in slices):
            spans = ", ".join(f"{a:.7g} to {b:.7g}" for a, b in zip(*domain.user_box, strict=True))
            warn(
                f"No node of the grid is inside the domain, which spans {spans}. Check the order "
                "and the units of the region (--region X0,X1,Y0,Y1)."
            )

    def _times(self, given: Any, wanted: Wanted) -> Floats | None:
        with together(self._comm):
            times = chosen_times(self._timeline, given)
            wanted.check_frames(times)
        if self._timeline and times is not None and not wanted.mask.auto:
            self._timeline.warn_of_gaps(times)
        return self._comm.bcast(times)

    def _at(self, time: float | None, label: str = "") -> Sampler:
        if time is None or not self._timeline:
            return self._map
        label = label or self._timeline.named(time)
        return Sampler(self._posterior.at(float(time)), self.names, self.remoteness, label)

    def _frames[T](self, times: Floats | None, sample: Callable[[Sampler], T]) -> Frames[T]:
        if times is None or not (timeline := self._timeline):
            return Frames(map(sample, [self._map]))
        names, shown = self.names, timeline.shown(times)
        name = distinct([*names.coordinates, *names.components, "time"])[-1]
        items = map(sample, map(self._at, times, as_text(shown)))
        return Frames(items, shown, name, names.time_units)

    def _drawing(
        self, grid: GridSpec, wanted: Wanted, times: Floats | None
    ) -> "Callable[[Figure | None], Figure]":
        """What draws the picture on rank 0."""
        from fem_fit.plotting import MOST_MAPS, draw_fit, draw_series, draw_surface

        is_surface = isinstance(self._dataset.domain, Surface)
        if times is None or len(times) == 1:
            shown = self._at(time := None if times is None else times[0])
            if is_surface:
                return partial(draw_surface, whole(self._comm, shown.patch(grid, wanted)))
            return partial(draw_fit, shown.raster(grid, wanted), self._markers(time))
        if is_surface:
            raise InputError(
                "A picture of a surface shows one time. Pick it with `times` (--times), or write "
                "them all to a .pvd file."
            )
        if grid.shape is None and grid.spacing is None:
            counts = np.array([*map(len, self._map.axes(grid))])
            grid = replace(grid, shape=np.minimum(counts, SMALL_MAP[len(counts)]))
        some = times[:: -(-len(times) // MOST_MAPS)]
        rasters = [*self._frames(some, lambda at: at.raster(grid, wanted)).items]
        return partial(draw_series, rasters, len(times))

    def _markers(self, time: float | None) -> io.Markers:
        when = self._posterior.times if time is None else time
        return markers(self._posterior.model, self._residuals, self._outliers, when)
