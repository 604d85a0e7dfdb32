"""Samples one map on a grid or on a mesh."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import shapely

from fem_fit import io
from fem_fit.errors import InputError, warn
from fem_fit.export import derived
from fem_fit.export.attributes import attributes_of
from fem_fit.export.bearings import AsGiven, bearings
from fem_fit.export.curved import global_axes, in_space
from fem_fit.export.detail import known_only_at_data, lacking, lattice_of
from fem_fit.export.grid import GridSpec
from fem_fit.export.mask import Remoteness
from fem_fit.export.naming import Names, distinct
from fem_fit.export.pixels import pixel_totals
from fem_fit.export.uncertain import Uncertain, Wanted
from fem_fit.geometry import Box, Globe, Projection, Surface
from fem_fit.inference.posterior import Posterior
from fem_fit.io.levels import Levels
from fem_fit.io.shapes import Patch, Raster, Variables
from fem_fit.spaces import ElementField, Lagrange
from fem_fit.support.arrays import Floats, Ints, grid_nodes
from fem_fit.support.parallel import PIECE, gathered, share, together

DRAWN_REGIONS = 500  # more borders would hide the field
MOST_STEPS = 1024  # along a side of a grid that follows a raster; a file of values has twice that


class Sampler:
    """Every method is collective. `time` names the moment, if the map is one of a series."""

    def __init__(
        self, posterior: Posterior, names: Names, remoteness: Remoteness, time: str = ""
    ) -> None:
        self._posterior, self._dataset = posterior, posterior.dataset
        self._comm, self.field = posterior.dataset.comm, posterior.prediction()
        self.names, self._remoteness, self.time = names, remoteness, time

    def axes(self, grid: GridSpec, most: int = MOST_STEPS) -> list[Floats]:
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
        is_whole, box = (
            dataset.has_own_domain | (upper - lower < 1e-9 * max(upper - lower)),
            domain.user_box,
        )
        if isinstance(domain.chart, Projection) and abs(domain.chart.centre[1]) == 90:
            # The data surround the pole, so the ground between them has every longitude.
            (lower, upper), is_whole[0] = np.array([lower, upper]), True
            lower[1], upper[1] = np.sort([lower[1], upper[1], domain.chart.centre[1]])[[0, 2]]
        window = Box(np.where(is_whole, box[0], lower), np.where(is_whole, box[1], upper))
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

    def raster(self, grid: GridSpec, wanted: Wanted, pixels: bool = False) -> Raster:
        """All the `bands` together, on rank 0."""
        first, *others = self.bands(grid, wanted, pixels)
        if self._comm.rank or not others:
            return first
        arrays = {
            name: np.concatenate([band[name] for band in (first, *others)], axis=-1).ravel()
            for name in first.variables.arrays
        }
        return replace(first, variables=replace(first.variables, arrays=arrays))

    def bands(self, grid: GridSpec, wanted: Wanted, pixels: bool = False) -> Iterator[Raster]:
        """A grid in bands of its last axis, of which only rank 0 gets the numbers.

        With `pixels`, a density is averaged over each, and their totals are added.
        """
        dataset, missing = self._dataset, lacking(self._dataset)
        if missing and (pixels or wanted.exceedance or wanted.sample or wanted.mask.std):
            raise known_only_at_data(missing)
        if missing:
            warn(
                f"The picture shows the smooth part alone, as {missing[0]} is known only at the "
                "data. For the whole fit, give a raster of each covariate (--covariate NAME=FILE)."
            )
        axes = self.axes(grid, MOST_STEPS * (2 if pixels and not dataset.regions else 1))
        summed = bool(pixels and self.names.total and len(axes) == 2)
        step = len(axes[-1]) if summed else max(PIECE // int(np.prod([*map(len, axes[:-1])])), 1)
        for start in range(0, len(axes[-1]), step):
            mine = axes[0][share(self._comm, len(axes[0]))]
            nodes = grid_nodes([mine, *axes[1:-1], axes[-1][start : start + step]])
            variables, blank = self._variables(nodes, wanted)
            if wanted.fades and not pixels and self._remoteness.applies:
                name = distinct([*self.names.coordinates, *variables.arrays, "remoteness"])[-1]
                arrays = variables.arrays | {name: self._remoteness.automatic(nodes)}
                variables = replace(variables, arrays=arrays, remoteness=name)
            raster = self._raster(
                grid, axes, variables.mapped(partial(gathered, self._comm)), summed
            )
            variables = raster.variables.blanked(gathered(self._comm, blank))
            yield replace(raster, variables=variables, start=start)

    def _raster(
        self, grid: GridSpec, axes: list[Floats], variables: Variables, summed: bool
    ) -> Raster:
        dataset = self._dataset
        if summed and self.names.total:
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
        raster = replace(raster, levels=Levels.of(grid.levels))
        if not (breaks := dataset.domain.breaks):
            return raster
        faults, creases = ([*map(chart.to_user, lines)] for lines in breaks.drawn())
        return replace(raster, faults=faults, creases=creases)

    def patch(self, grid: GridSpec, wanted: Wanted, sharp: bool = False) -> Patch:
        """This rank's part of a mesh of linear cells that is fine enough to look smooth.

        If `sharp`, it follows the outline and the faults even where a grid is asked for.
        """
        domain = self._dataset.domain
        if missing := lacking(self._dataset):
            raise known_only_at_data(missing)
        if (
            domain.is_curved
            and grid.is_default
            and (own := self.field.display_mesh(np.sqrt(domain.measure) / 150))
        ):
            patch = self._patch(wanted, *own)
            return in_space(patch, domain.chart) if isinstance(domain, Globe) else patch
        axes = self.axes(grid)
        # Linear triangles are shown as they are, which would hide a raster's detail.
        space = self._posterior.model.space
        hides = isinstance(space, Lagrange) and space.degree == 1 and lattice_of(self._dataset)
        if (
            (grid.is_default or (sharp and not domain.is_curved))
            and not hides
            and (own := self.field.display_mesh(domain.sides[0] / (len(axes[0]) - 1)))
        ):
            return self._patch(wanted, *own)
        part = share(self._comm, len(axes[0]) - 1)
        points, cells = io.grid_cells([axes[0][part.start : part.stop + 1], *axes[1:]])
        return self._patch(wanted, points, cells).where_defined()

    def _patch(
        self, wanted: Wanted, points: Floats, cells: Ints, anchors: Floats | None = None
    ) -> Patch:
        variables, blank = self._variables(points, wanted, anchors)
        patch = Patch(points, cells, variables.blanked(blank), self._dataset.chart.crs)
        return patch.where_defined() if wanted.mask else patch

    def _variables(
        self, points: Floats, wanted: Wanted, anchors: Floats | None = None
    ) -> tuple[Variables, np.ndarray]:
        """And which of the points the mask hides."""
        names, field = self.names, self.field
        smooth = []
        if field.effects or self._dataset.ancillary:
            parts = self._dataset.link.inverse(field.smooth(points, 0, anchors))[:, :, 0]
            smooth = [(f"{n}_smooth", a) for n, a in zip(names.components, parts.T, strict=True)]
        if lacking(self._dataset):
            blank = self._remoteness.beyond(points, wanted.mask)
            return Variables(dict(smooth), tuple(dict(smooth)), time=self.time), blank
        values = field(points, 0, anchors)[:, :, 0]
        named = [*zip(names.components, values.T, strict=True), *smooth]
        given = AsGiven.at(names, self._dataset.chart.crs, points)
        if names.bearing:
            named.insert(0, (names.bearing, bearings(given.vectors(values), names.convention)))
        elif names.vector and field.is_smooth:
            named += derived.vector_extras(field, self._posterior, names, points, values, anchors)
        named += derived.named(
            self._posterior, derived.usual(self._posterior), points, anchors, wanted.std
        )
        if names.slopes:
            named += zip(names.slopes, field(points, 1, anchors)[:, 0].T, strict=True)
        more = Uncertain.at(
            self._posterior, names, wanted, self._remoteness, points, values, anchors
        )
        ends = np.cumsum([*map(len, (named, more.errors, more.chances, more.draws))])
        named = given.arrays([*named, *more.errors, *more.chances, *more.draws])
        named += given.fitted(values)
        labels = list(distinct([*names.coordinates, *(name for name, _ in named)]))
        labels = labels[len(names.coordinates) :]
        variables = Variables(
            arrays={label: array for label, (_, array) in zip(labels, named, strict=True)},
            components=names.components,
            vector=names.vector,
            errors=tuple(labels[ends[0] : ends[1]]),
            chances=tuple(labels[ends[1] : ends[2]]),
            draws=tuple(labels[ends[2] : ends[3]]),
            attributes=self._comm.bcast(attributes_of(self._dataset, names, labels)),
            is_density=bool(names.total),
            bearing=names.bearing,
            time=self.time,
        )
        return variables, more.blank
