"""Samples a fit for files and pictures."""

from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import shapely

from fem_fit import io
from fem_fit.arrays import Floats, grid_nodes
from fem_fit.errors import InputError, warn
from fem_fit.export.attributes import attributes_of
from fem_fit.export.bearings import bearing_errors, bearings
from fem_fit.export.curved import global_axes, in_space
from fem_fit.export.data import data_table, markers, suspects_table
from fem_fit.export.derived import vector_extras
from fem_fit.export.detail import known_only_at_data, lacking, lattice_of
from fem_fit.export.grid import GridSpec
from fem_fit.export.naming import Names, distinct
from fem_fit.export.pixels import pixel_totals
from fem_fit.export.scores import selection_curve
from fem_fit.geometry import Box, Globe, Surface
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.io.shapes import Patch, Raster, Variables
from fem_fit.parallel import joined, on_root, share, together
from fem_fit.spaces import ElementField, Lagrange

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

DRAWN_REGIONS = 500  # more borders would hide the field
MOST_STEPS = 1024  # along a side of a grid that follows a raster; a file of values has twice that


class Exporter:
    """Every method is collective. Heavy libraries load only when a format needs them."""

    def __init__(self, posterior: Posterior, findings: Findings) -> None:
        self._posterior, self._dataset = posterior, posterior.dataset
        self._residuals, self._outliers = findings.residuals, findings.outliers
        self._comm = posterior.dataset.comm
        self.field = posterior.prediction()
        self.names = self._comm.bcast(Names.of(posterior.model))

    def to_xarray(self, grid: GridSpec, std: bool) -> "xr.Dataset":
        from fem_fit.io.netcdf import to_dataset

        return to_dataset(self._raster(grid, std, pixels=True))

    def write(self, path: str | PathLike[str], grid: GridSpec, std: bool) -> None:
        comm, target = self._comm, Path(path)
        suffix = on_root(comm, lambda: io.check_output(target, io.FIELD_FORMATS))
        if suffix == ".png" and isinstance(self._dataset.domain, Surface):
            from fem_fit.plotting import draw_surface, save_figure

            patches = comm.gather(self._patch(grid, std))
            on_root(comm, lambda: save_figure(draw_surface(Patch.joined(patches or [])), target))
        elif suffix == ".png":
            from fem_fit.plotting import draw_fit, save_figure

            raster, points = self._raster(grid, std), self._markers()
            on_root(comm, lambda: save_figure(draw_fit(raster, points), target))
        elif suffix in io.GRID_FORMATS:
            raster = self._raster(grid, std, pixels=True)
            for remark in on_root(comm, lambda: io.writer(suffix)(target, raster)) or ():
                warn(remark)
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
        from fem_fit.plotting import draw_fit, draw_surface

        if isinstance(self._dataset.domain, Surface):
            draw = partial(draw_surface, Patch.joined(self._comm.allgather(self._patch(grid, std))))
        else:
            draw = partial(draw_fit, self._raster(grid, std), self._markers())
        if self._comm.rank:
            return None
        from matplotlib import pyplot

        return draw(pyplot.figure())

    def data_table(self, gather: bool) -> "pd.DataFrame":
        return data_table(self._dataset, self.names, self._residuals, self._outliers, gather)

    def report(self, path: str | PathLike[str], summary: dict[str, str]) -> None:
        from fem_fit.plotting.report import Report

        on_root(self._comm, lambda: io.check_output(Path(path), io.REPORT_FORMATS))
        report = Report(
            summary=summary,
            raster=self._raster(GridSpec(), std=True),
            markers=self._markers(),
            curve=selection_curve(self._posterior),
            outliers=suspects_table(self._dataset, self.names, self._residuals, self._outliers),
        )
        on_root(self._comm, lambda: report.write(Path(path)))

    def _markers(self) -> io.Markers:
        return markers(self._posterior.model, self._residuals, self._outliers)

    def _axes(self, grid: GridSpec, most: int = MOST_STEPS) -> list[Floats]:
        dataset = self._dataset
        domain, (lower, upper) = dataset.domain, dataset.window
        if isinstance(domain, Surface):
            raise InputError(
                "A fit on a surface has no grid, and no report. Write .vtu, .xdmf or .png with no "
                "shape, spacing or region, or evaluate it at points."
            )
        if domain.dim > 3:
            raise InputError(
                "Grids and pictures have 2 or 3 axes. Evaluate the fit at points instead."
            )
        whole, box = (
            dataset.has_own_domain | (upper - lower < 1e-9 * max(upper - lower)),
            domain.user_box,
        )
        window = Box(np.where(whole, box[0], lower), np.where(whole, box[1], upper))
        detail = self._posterior.field.cell_size
        if domain.breaks or not isinstance(domain, Box):  # fine enough to follow the lines
            detail = min(detail, domain.extent / (200 if domain.dim == 2 else 20))
        scale = domain.sides / (box[1] - box[0])
        stretch = self._posterior.model.energy.stretch or np.eye(domain.dim)
        changes = np.linalg.norm(np.linalg.inv(stretch), axis=0)
        with together(self._comm):
            axes = grid.axes(
                window, detail, scale, bool(dataset.regions), changes, lattice_of(dataset), most
            )
        tiled = isinstance(domain, Globe) and grid.region is None
        return global_axes(grid, window, axes) if tiled else axes

    def _raster(self, grid: GridSpec, std: bool, pixels: bool = False) -> Raster:
        """With `pixels`, a density is averaged over each, and their totals are added."""
        dataset, missing = self._dataset, lacking(self._dataset)
        if missing and pixels:
            raise known_only_at_data(missing)
        if missing:
            warn(
                f"The picture shows the smooth part alone, as {missing[0]} is known only at the "
                "data. For the whole fit, give a raster of each covariate (--covariate NAME=FILE)."
            )
        axes = self._axes(grid, MOST_STEPS * (2 if pixels and not dataset.regions else 1))
        nodes = grid_nodes([axes[0][share(self._comm, len(axes[0]))], *axes[1:]])
        variables = self._variables(nodes, std).mapped(lambda a: joined(self._comm, a))
        if pixels and self.names.total and len(axes) == 2:
            assert isinstance(self._posterior.field, ElementField)
            totals, areas = pixel_totals(self._posterior.field, axes, dataset.ancillary)
            taken = [*self.names.coordinates, *variables.arrays]
            more = dict(
                zip(
                    distinct([*taken, self.names.total, "cell_area"])[-2:],
                    (totals, areas),
                    strict=True,
                )
            )
            variables.arrays.update(
                {
                    variables.components[0]: np.divide(
                        totals, areas, out=np.nan * areas, where=areas > 0
                    )
                }
                | more
            )
        shores, chart = dataset.domain.shores(), dataset.chart
        if 0 < len(dataset.polygons) <= DRAWN_REGIONS:
            shores += map(
                shapely.get_coordinates, shapely.get_rings(shapely.get_parts(dataset.polygons))
            )
        shores = [chart.to_user(line) for line in shores]
        raster = Raster(axes, self.names.coordinates, variables, shores, chart.crs, chart.projects)
        if not (breaks := dataset.domain.breaks):
            return raster
        faults, creases = ([*map(chart.to_user, lines)] for lines in breaks.drawn())
        return replace(raster, faults=faults, creases=creases)

    def _patch(self, grid: GridSpec, std: bool) -> Patch:
        """This rank's part of a mesh of linear cells that is fine enough to look smooth."""
        domain = self._dataset.domain
        if missing := lacking(self._dataset):
            raise known_only_at_data(missing)
        if (
            domain.is_curved
            and grid.is_default
            and (own := self.field.display_mesh(np.sqrt(domain.measure) / 150))
        ):
            patch = Patch(own[0], own[1], self._variables(own[0], std, own[2]), domain.chart.crs)
            return in_space(patch, domain.chart) if isinstance(domain, Globe) else patch
        axes = self._axes(grid)
        # Linear triangles are shown as they are, which would hide a raster's detail.
        space = self._posterior.model.space
        hides = isinstance(space, Lagrange) and space.degree == 1 and lattice_of(self._dataset)
        if (
            grid.is_default
            and not hides
            and (own := self.field.display_mesh(domain.sides[0] / (len(axes[0]) - 1)))
        ):
            return Patch(own[0], own[1], self._variables(own[0], std, own[2]), domain.chart.crs)
        part = share(self._comm, len(axes[0]) - 1)
        points, cells = io.grid_cells([axes[0][part.start : part.stop + 1], *axes[1:]])
        return Patch(points, cells, self._variables(points, std), domain.chart.crs).where_defined()

    def _variables(self, points: Floats, std: bool, anchors: Floats | None = None) -> Variables:
        names, field = self.names, self.field
        smooth = []
        if field.effects or self._dataset.ancillary:
            parts = self._dataset.link.inverse(field.smooth(points, 0, anchors))[:, :, 0]
            smooth = [(f"{n}_smooth", a) for n, a in zip(names.components, parts.T, strict=True)]
        if lacking(self._dataset):
            return Variables(dict(smooth), tuple(dict(smooth)))
        values = field(points, 0, anchors)[:, :, 0]
        named = [*zip(names.components, values.T, strict=True), *smooth]
        if names.bearing:
            named.insert(0, (names.bearing, bearings(values, names.convention)))
        elif names.vector and field.is_smooth:
            named += vector_extras(field, self._posterior, names, points, values, anchors)
        if names.slopes:
            named += zip(names.slopes, field(points, 1, anchors)[:, 0].T, strict=True)
        certain = len(named)
        if std:
            errors = self._posterior.std(points, anchors)
            if names.bearing:
                named.append((f"{names.bearing}_std", bearing_errors(values, errors)))
            else:
                named += zip((f"{name}_std" for name in names.components), errors.T, strict=True)
        labels = list(distinct([*names.coordinates, *(name for name, _ in named)]))
        labels = labels[len(names.coordinates) :]
        return Variables(
            arrays={label: array for label, (_, array) in zip(labels, named, strict=True)},
            components=names.components,
            vector=names.vector,
            errors=tuple(labels[certain:]),
            attributes=self._comm.bcast(attributes_of(self._dataset, names, labels)),
            is_density=bool(names.total),
            bearing=names.bearing,
        )
