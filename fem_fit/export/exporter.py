"""Samples a fit for files and pictures."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem_fit import io
from fem_fit.arrays import Floats, Mask, grid_nodes
from fem_fit.domains import Box
from fem_fit.errors import InputError
from fem_fit.estimate import Estimate
from fem_fit.export.data import data_table, markers
from fem_fit.export.derived import vector_extras
from fem_fit.export.grid import GridSpec
from fem_fit.export.naming import Names, distinct
from fem_fit.export.scores import selection_curve
from fem_fit.io.shapes import Patch, Raster, Variables
from fem_fit.meshless.field import KernelField
from fem_fit.parallel import joined, on_root, share, together
from fem_fit.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


class Exporter:
    """Every method is collective. Heavy libraries load only when a format needs them."""

    def __init__(
        self, estimate: Estimate, residuals: list[Floats], outliers: list[Mask] | None
    ) -> None:
        self._estimate, self._residuals, self._outliers = estimate, residuals, outliers
        self._comm = estimate.dataset.comm
        self.names = self._comm.bcast(Names.of(estimate.dataset))

    def std(self, points: Floats, anchors: Floats | None = None) -> Floats:
        """(points, components)."""
        return np.sqrt(self._estimate.variance * self._posterior.of_field(points, anchors))

    def to_xarray(self, grid: GridSpec, std: bool) -> "xr.Dataset":
        from fem_fit.io.netcdf import to_dataset

        return to_dataset(self._raster(grid, std))

    def write(self, path: str | PathLike[str], grid: GridSpec, std: bool) -> None:
        comm, target = self._comm, Path(path)
        suffix = on_root(comm, lambda: io.check_output(target, io.FIELD_FORMATS))
        if suffix == ".png":
            from fem_fit.plotting import draw_fit, save_figure

            raster, points = self._raster(grid, std), self._markers()
            on_root(comm, lambda: save_figure(draw_fit(raster, points), target))
        elif suffix in io.GRID_FORMATS:
            raster = self._raster(grid, std)
            on_root(comm, lambda: io.writer(suffix)(target, raster))
        elif suffix == ".pvtu":
            from fem_fit.io.vtk import piece_path, write_pvtu, write_vtu

            patch = self._patch(grid, std)
            filled = [rank for rank, n in enumerate(comm.allgather(len(patch.cells))) if n]
            with together(comm):
                if comm.rank in filled:
                    write_vtu(piece_path(target, comm.rank), patch)
            on_root(comm, lambda: write_pvtu(target, patch, filled))
        else:
            patches = comm.gather(self._patch(grid, std))
            on_root(comm, lambda: io.writer(suffix)(target, Patch.joined(patches or [])))

    def plot(self, grid: GridSpec, std: bool) -> "Figure | None":
        raster, points = self._raster(grid, std), self._markers()
        if self._comm.rank:
            return None
        from matplotlib import pyplot

        from fem_fit.plotting import draw_fit

        return draw_fit(raster, points, pyplot.figure())

    def data_table(self) -> "pd.DataFrame":
        return data_table(self._estimate.dataset, self.names, self._residuals, self._outliers)

    def report(self, path: str | PathLike[str], summary: dict[str, str]) -> None:
        from fem_fit.plotting.report import Report

        on_root(self._comm, lambda: io.check_output(Path(path), io.REPORT_FORMATS))
        table = self.data_table()
        report = Report(
            summary=summary,
            raster=self._raster(GridSpec(), std=True),
            markers=self._markers(),
            curve=selection_curve(self._estimate),
            outliers=None if self._outliers is None else table[table.iloc[:, -1]].iloc[:, :-1],
        )
        on_root(self._comm, lambda: report.write(Path(path)))

    @cached_property
    def _posterior(self) -> Posterior | KernelField:
        field = self._estimate.field
        return field if isinstance(field, KernelField) else Posterior(self._estimate)

    def _markers(self) -> io.Markers:
        return markers(self._estimate.dataset, self._residuals, self._outliers)

    def _axes(self, grid: GridSpec) -> list[Floats]:
        dataset = self._estimate.dataset
        domain, (lower, upper) = dataset.domain, dataset.span
        if domain.dim > 3:
            raise InputError(
                "Grids and pictures have 2 or 3 axes. Evaluate the fit at points instead."
            )
        whole = dataset.has_own_domain | (upper - lower < domain.slack)
        window = Box(np.where(whole, domain.lower, lower), np.where(whole, domain.upper, upper))
        detail = self._estimate.field.cell_size
        if not isinstance(domain, Box):  # fine enough to follow the outline
            detail = min(detail, domain.extent / (200 if domain.dim == 2 else 20))
        with together(self._comm):
            return grid.axes(window, detail)

    def _raster(self, grid: GridSpec, std: bool) -> Raster:
        axes = self._axes(grid)
        nodes = grid_nodes([axes[0][share(self._comm, len(axes[0]))], *axes[1:]])
        local = self._variables(nodes, std)
        return Raster(
            axes,
            self.names.coordinates,
            local.mapped(lambda a: joined(self._comm, a)),
            self._estimate.dataset.domain.shores(),
        )

    def _patch(self, grid: GridSpec, std: bool) -> Patch:
        """This rank's part of a mesh of linear cells that is fine enough to look smooth."""
        axes = self._axes(grid)
        if grid.is_default and (own := self._estimate.field.display_mesh(axes[0][1] - axes[0][0])):
            return Patch(own[0], own[1], self._variables(own[0], std, own[2]))
        part = share(self._comm, len(axes[0]) - 1)
        points, cells = io.grid_cells([axes[0][part.start : part.stop + 1], *axes[1:]])
        return Patch(points, cells, self._variables(points, std)).where_defined()

    def _variables(self, points: Floats, std: bool, anchors: Floats | None = None) -> Variables:
        names, field = self.names, self._estimate.field
        labels = [*names.components, *names.slopes]
        values = field(points, 0, anchors)[:, :, 0]
        columns = [*values.T]
        if names.vector:
            for label, array in vector_extras(self._estimate, names, points, values, anchors):
                labels.append(label)
                columns.append(array)
        if names.slopes:
            columns += [*field(points, 1, anchors)[:, 0].T]
        if std:
            labels += [f"{name}_std" for name in names.components]
            columns += [*self.std(points, anchors).T]
        labels = list(distinct([*names.coordinates, *labels])[len(names.coordinates) :])
        return Variables(
            arrays=dict(zip(labels, columns, strict=True)),
            components=names.components,
            vector=names.vector,
            errors=tuple(labels[-len(names.components) :]) if std else (),
        )
