"""Whatever a user passes as a quantity that is known everywhere, as a `Coverage`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from fem_fit.arguments import charting
from fem_fit.errors import InputError, warn
from fem_fit.geometry import Domain
from fem_fit.geometry.antimeridian import about
from fem_fit.geometry.coverage import Computed, Coverage, Gridded, Zones
from fem_fit.io.files import split_layer
from fem_fit.io.systems import name_of, same, transformer
from fem_fit.io.voids import void_codes
from fem_fit.observations.regions import Regions
from fem_fit.support.arrays import Floats, Ints, as_floats, grid_nodes
from fem_fit.support.factors import as_levels
from fem_fit.support.parallel import Comm, on_root

if TYPE_CHECKING:
    import pandas as pd

    from fem_fit.io.grids import Grid

MOST_CLASSES = 300
MASK = "geometry"  # in the place of a column: 1 within a layer's shapes, and 0 between them
FACTOR = ":factor"  # after a path, it says that the numbers are categories


def as_coverage(
    source: Any, name: str, domain: Domain, comm: Comm, categorical: bool | None = None
) -> Coverage:
    """As much of `source` as `domain` needs. Collective; rank 0 reads it.

    Unless `categorical` says, text is categories, and so is a raster with a palette or CF's flags.
    It may have gaps, even at the data: only a source with nothing in the domain is refused.
    """
    if isinstance(source, Coverage):
        return source
    reader = _Reader(name, np.array(domain.user_box), domain.chart.crs, categorical)
    if not callable(source):
        coverage, remarks = on_root(comm, lambda: (reader.read(source), reader.remarks))
        for remark in remarks:
            warn(remark)
        return coverage
    if comm.size > 1 and hasattr(source, "to_xarray"):
        raise InputError(f"Under MPI, a Fit cannot serve as {name}. Pass a grid from to_xarray().")
    return Computed(name, on_root(comm, lambda: reader.levels_of(source)), source)


def split_source(path: str | PathLike[str]) -> tuple[Path, list[str]]:
    """The file, which must exist, and the names after it, as in soils.gpkg:topsoil:type:factor."""
    cuts = (str(path).rsplit(":", count) for count in range(4))
    start, *names = next((cut for cut in cuts if Path(cut[0]).is_file()), [str(path)])
    return split_layer(Path(start))[0], names


@dataclass
class _Reader:
    name: str
    box: Floats  # the domain's corners, in the user's coordinates
    crs: str | None
    categorical: bool | None
    remarks: tuple[str, ...] = ()

    def read(self, source: Any) -> Coverage:
        import xarray as xr

        from fem_fit.io.grids import array_grid

        if isinstance(source, str | PathLike):
            return self._file(Path(source))
        if isinstance(source, xr.DataArray):
            label = f"the DataArray for {self.name}"
            return self._gridded(array_grid(source, label), label)
        shapes = np.asarray(getattr(source, "geometry", source), object).ravel()
        if isinstance(source, xr.Dataset) or not shapely.is_geometry(shapes).any():
            raise InputError(
                f"{self.name} cannot be a {type(source).__name__}. Pass the path of a raster or a "
                "polygon layer, a DataArray, a GeoDataFrame, or a function of (N, d) points."
            )
        label, cells = f"the layer for {self.name}", None
        if names := [n for n in getattr(source, "columns", ()) if n != source.geometry.name]:
            if self.name not in names and len(names) > 1:
                raise InputError(
                    f"The layer for {self.name} has the columns {names}. Keep one, as in "
                    f"layer[[{names[0]!r}, 'geometry']], or pass layer.geometry for 1 within its "
                    "shapes and 0 between them."
                )
            cells = source[self.name if self.name in names else names[0]]
        return self._zones(shapes, cells, charting.as_crs(getattr(source, "crs", None)), label)

    def levels_of(self, function: Callable[[Floats], Any]) -> tuple[str, ...] | None:
        """Those that it gives on a fine grid, if it gives categories."""
        probe = Computed(self.name, None, function)
        if not self._has_classes(probe.evaluated(self._probes(3)).dtype.kind in "OUST"):
            return None
        found = probe.evaluated(self._probes(513 if self.box.shape[1] == 2 else 65))
        return self._coded(found, True, f"the function for {self.name}")[1]

    def _file(self, path: Path) -> Coverage:
        from fem_fit.io.grids import open_grid
        from fem_fit.io.tables import reader_of

        file, names = split_source(path)
        if names and path.name.endswith(FACTOR) and self.categorical is not False:
            names, self.categorical = names[:-1], True
        if (kind := reader_of(file, names[0] if names else None)) == "gis":
            return self._layer(file, names)
        if kind not in ("raster", "netcdf"):
            raise InputError(
                f"{file} is not a raster or a polygon layer, as {self.name} must be. To make a "
                "raster of a table of points, fit it first."
            )
        with open_grid(file, ":".join(names) or None) as grid:
            return self._gridded(grid, str(path))

    def _layer(self, file: Path, names: list[str]) -> Coverage:
        from fem_fit.io.gis import layer_names, read_features
        from fem_fit.io.tables import explained

        with explained(file):
            has_layer = len(names) == 2 or bool(set(names) & set(layer_names(file)))
        path = Path(f"{file}:{names[0]}") if has_layer else file
        features = read_features(path)
        columns = list(features.table.columns)
        # A layer may be named like its column.
        column = next((n for n in (*names[-1:], self.name) if n in (*columns, MASK)), None)
        if (column is None and columns) or (names[has_layer:] and column != names[-1]):
            raise InputError(
                f"{path} has the columns {columns}. Name one, as in {path}:{[*columns, MASK][0]}, "
                f"or write {path}:{MASK} for 1 within its shapes and 0 between them."
            )
        cells = features.table[column] if column in columns else None
        return self._zones(features.shapes, cells, charting.as_crs(features.crs), str(path))

    def _gridded(self, grid: "Grid", label: str) -> Gridded:
        from fem_fit.arguments.windows import Window

        if len(grid.axes) > self.box.shape[1]:
            raise InputError(
                f"{label} has three axes, and the data two. Pick one map from it, as with "
                "xarray's sel or ncks."
            )
        window = Window(grid, label, probes := self._probes(65, 2), self.crs)
        has_classes = self._has_classes(grid.has_classes)
        axes, cells = window.read(has_classes)
        if voids := self._voids(window.seen, label):
            axes, cells = window.read(has_classes, voids)
        values, levels = self._coded(cells, has_classes, label)
        result = Gridded(self.name, levels, axes, values, window.placing)
        own, edges = window.placing.to_grid(probes), result.edges[:2]
        lower, upper = np.fmin.reduce(own), np.fmax.reduce(own)
        meets = all(e[0] < b and a < e[-1] for e, a, b in zip(edges, lower, upper, strict=True))
        # Degrees that are taken for metres fall within one pixel, and the reverse far beyond 90.
        unplaced = not (self.crs and grid.crs) and (
            all(b - a < (e[1] - e[0]) / 2 for e, a, b in zip(edges, lower, upper, strict=True))
            or (charting.is_degrees(self.crs) and np.abs(window.extent[:, 1]).max() > 91)
        )
        if unplaced or not meets:
            raise self._elsewhere(label, window.extent, charting.as_crs(grid.crs))
        if np.isnan(values).all():
            raise InputError(
                f"{label} has only nodata over the domain. Check that it is the right tile."
            )
        if self.categorical is None and not has_classes and _look_like_classes(values):
            self.remarks += (
                f"{label} has only a few whole numbers, but was fitted as a quantity. If they are "
                f"classes, add {FACTOR} to its path, or pass a DataArray of text.",
            )
        if (step := window.coarsening) > 1:
            self.remarks += (
                f"{label} has too many pixels in the domain to hold, so each {step} by {step} "
                "became one. For its full detail, fit a smaller region at a time.",
            )
        return result

    def _zones(
        self, shapes: np.ndarray, cells: "pd.Series | None", crs: str | None, label: str
    ) -> Zones:
        if not (shapely.get_dimensions(shapes) == 2).any():
            raise InputError(
                f"{label} has no polygons. Give lines or points a width with a buffer, or make a "
                "raster of their density."
            )
        extent, box = np.reshape(shapely.total_bounds(shapes), (2, 2)), self.box[:, :2]
        if not crs and charting.is_degrees(self.crs) and np.abs(extent[:, 1]).max() > 91:
            raise self._elsewhere(label, extent, crs)
        rows: Ints = np.arange(len(shapes))
        if crs and self.crs and not same(crs, self.crs):
            # What is far from the domain may have no place in its system.
            shapes, rows = _clipped(shapes, rows, _box_in(crs, box, self.crs), crs)
            shapes = charting.converted(shapes, crs, self.crs) if len(rows) else shapes
        shapes, rows = _clipped(shapes, rows, box, self.crs)
        middle = float(box[:, 0].mean()) if charting.is_degrees(self.crs) else None
        if not len(rows):
            raise self._elsewhere(label, extent, crs)
        if cells is None:
            sides = ("outside", "inside") if self.categorical else None
            return Zones(self.name, sides, shapes, np.ones(len(rows)), True, middle)
        from pandas.api.types import infer_dtype

        has_classes = self._has_classes(infer_dtype(cells) in ("string", "categorical"))
        values, levels = self._coded(cells.to_numpy()[rows], has_classes, label)
        if not has_classes:
            values = np.where(np.isin(values, self._voids(values, label)), np.nan, values)
        return Zones(self.name, levels, shapes, values.astype(float), False, middle)

    def _voids(self, values: np.ndarray, label: str) -> list[float]:
        """The codes to take for no data. A count may be 999, and a mask may be 0 and 65535."""
        codes = void_codes(values)
        is_mask = len(np.unique(values)) <= 2
        voids = [code for code in codes if code < 0 or code > (1e29 if is_mask else 10_000)]
        for code in codes:
            outcome = "and was taken as one" if code in voids else "but was taken as a number"
            self.remarks += (
                f"{code:g} in {label} looks like a code for missing data, {outcome}. If it is one, "
                "declare it as the nodata value, or set it to NaN.",
            )
        return voids

    def _probes(self, count: int, dim: int | None = None) -> Floats:
        return grid_nodes([np.linspace(low, high, count) for low, high in self.box.T[:dim]])

    def _has_classes(self, by_itself: bool) -> bool:
        return by_itself if self.categorical is None else self.categorical

    def _coded(
        self, cells: np.ndarray, has_classes: bool, label: str
    ) -> tuple[np.ndarray, tuple[str, ...] | None]:
        if not has_classes:
            values = cells if cells.dtype == np.float32 else as_floats(cells, label)
            return np.where(np.isfinite(values), values, np.nan), None
        codes, levels = as_levels(cells)
        if len(levels) > MOST_CLASSES:
            raise InputError(
                f"{label} has {len(levels):,} different values, too many for classes. Group them "
                f"into at most {MOST_CLASSES}, or use it as a number."
            )
        return codes.astype(np.float32), levels

    def _elsewhere(self, label: str, extent: Floats, crs: str | None) -> InputError:
        def spans(corners: Floats, system: str | None) -> str:
            lower, upper = (", ".join(f"{x:.7g}" for x in corner[:2]) for corner in corners)
            return f"({lower}) to ({upper}) in {name_of(system) if system else 'no stated system'}"

        remedy = "Check that it is the right file, and the order of the data's coordinates."
        if not self.crs:
            remedy = "If the data are in another system, give their crs (--crs)."
        elif not crs:
            remedy = 'Give it its system, as with gdal_edit -a_srs or a DataArray\'s attrs["crs"].'
        return InputError(
            f"{label} does not cover the domain: it spans {spans(extent, crs)}, and the domain "
            f"{spans(self.box, self.crs)}. {remedy}"
        )


def _look_like_classes(values: np.ndarray) -> bool:
    known = values.ravel()[:: values.size // 100_000 + 1]
    known = known[~np.isnan(known)]
    return not np.any(known % 1) and 2 < len(np.unique(known)) <= min(50, len(known) / 100)


def _box_in(target: str, box: Floats, source: str) -> Floats:
    west, south, east, north = np.nan_to_num(
        transformer(source, target).transform_bounds(*box.ravel()), posinf=1e30, neginf=-1e30
    )
    return np.array([[west, south], [east + 360 * (east < west), north]])


def _clipped(
    shapes: np.ndarray, rows: Ints, box: Floats, crs: str | None
) -> tuple[np.ndarray, Ints]:
    """The valid parts of `shapes` in and near `box`, in their order, and their `rows`."""
    (west, south), (east, north) = box + 0.01 * np.ptp(box, axis=0) * [[-1], [1]]
    shapes = np.where(shapely.is_missing(shapes), shapely.Polygon(), shapes)
    in_degrees, parts, found = charting.is_degrees(crs), [], []
    if in_degrees and east - west > 360:  # no place may come twice
        west, east = (west + east) / 2 - 180, (west + east) / 2 + 180
    # Longitudes are brought near those of a box, which has to be well under a turn wide.
    for left, right in pairwise(np.linspace(west, east, 2 + (in_degrees and east - west > 240))):
        near = shapely.box(left, south, right, north)
        moved = about(shapes, ((left + right) / 2, 0)) if in_degrees else shapes
        found.append(some := np.flatnonzero(shapely.intersects(shapely.envelope(moved), near)))
        cut = shapely.intersection(Regions(moved[some], some).repaired().shapes, near)
        parts.append(Regions(cut, some).repaired().shapes)
    shapes, places = np.concatenate(parts), np.concatenate(found)
    order = np.argsort(places, kind="stable")
    order = order[shapely.area(shapes[order]) > 0]
    return shapes[order], rows[places[order]]
