"""Whatever a user passes as faults and creases, as the `Breaks` of the domain."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from fem_fit.arguments import charting
from fem_fit.errors import InputError, warn
from fem_fit.geometry import Chart, Domain, Outline
from fem_fit.geometry.breaks import Breaks, Traces
from fem_fit.geometry.chart import STRAIGHT
from fem_fit.geometry.flaps import without_flaps
from fem_fit.geometry.tracing import breaks_in
from fem_fit.io.files import split_layer
from fem_fit.observations import Dataset
from fem_fit.support.parallel import on_root, total

type LinesLike = shapely.Geometry | Sequence[shapely.Geometry] | str | PathLike[str] | Any


def with_breaks(
    dataset: Dataset, faults: LinesLike | None, creases: LinesLike | None, held: bool
) -> Dataset:
    """With these lines in its domain. The domain of an earlier fit brings its own. Collective.

    If boundary conditions are `held`, they may fix the field where there are no data.
    """
    domain, comm = copy(dataset.domain), dataset.comm
    if faults is None and creases is None and not domain.breaks:
        return dataset
    window = shapely.Polygon() if dataset.has_own_domain else shapely.box(*np.ravel(dataset.span))
    none = shapely.MultiLineString()
    earlier = domain.breaks.traces if domain.breaks else Traces(none, none, window)
    given = {"faults": faults, "creases": creases}
    domain.breaks = on_root(comm, lambda: _breaks(domain, earlier, given))
    if domain.breaks and domain.breaks.faults:
        _warn_of_ambiguous(domain.breaks, dataset)
    if domain.breaks and domain.breaks.has_creases and not held:
        domain.breaks = _supported(domain.breaks, dataset)
    return replace(dataset, domain=domain)


def _warn_of_ambiguous(breaks: Breaks, dataset: Dataset) -> None:
    own = sum(int(breaks.is_ambiguous(block.points).sum()) for block in dataset.points)
    if count := dataset.comm.allreduce(own):
        warn(
            f"Some points lie on a fault ({count} in all), where the field has two values, and may "
            "be given to the wrong side. Move each a little to its own side, or leave them out."
        )


def _supported(breaks: Breaks, dataset: Dataset) -> Breaks:
    """Without the creases beyond which no data say what the slope is."""
    points = np.concatenate([np.empty((0, 2)), *(block.points for block in dataset.locations)])
    samples = points[:: len(points) // 10_000 + 1], points  # the first nearly always settles it
    shapely.prepare(blocks := breaks.in_plane(breaks.blocks))
    found = [any(shapely.contains_xy(block, some).any() for some in samples) for block in blocks]
    has_data = total(dataset.comm, found) > 0
    result = on_root(dataset.comm, lambda: without_flaps(breaks, has_data))
    if lost := breaks.in_plane(breaks.creases - result.creases):
        at = dataset.chart.to_user(shapely.get_coordinates(lost.point_on_surface()))[0].tolist()
        warn(
            f"There are no data beyond a crease, as at {at}, so nothing says how the slope changes "
            "there. The field carries on as if there were no crease. Add data on that side."
        )
    return result


def _breaks(domain: Domain, earlier: Traces, given: dict[str, Any]) -> Breaks | None:
    found = {
        name: _in_plane(_lines(source, name, domain.chart), domain, name)
        for name, source in given.items()
        if source is not None
    }
    traces = replace(earlier, **found)
    if traces.faults.is_empty and traces.creases.is_empty:
        return None
    return breaks_in(domain if isinstance(domain, Outline) else Outline(domain.polygon), traces)


def _lines(source: LinesLike, name: str, chart: Chart) -> np.ndarray:
    """In the user's coordinates. A polygon gives its rings."""
    shapes, crs = getattr(source, "geometry", source), getattr(source, "crs", None)
    if isinstance(source, str | PathLike):
        shapes, crs = _read(Path(source), name)
    shapes = np.array(shapes, object).ravel()
    if not shapely.is_valid_input(shapes).all():
        raise InputError(
            f"{name} cannot be {source!r:.60}. Pass Shapely lines, as in "
            "shapely.LineString([(x0, y0), (x1, y1)]), a GeoDataFrame, or the path of a file."
        )
    parts = shapely.force_2d(shapely.get_parts(shapely.get_parts(shapes)))
    parts = parts[~shapely.is_empty(parts)]
    dims = shapely.get_dimensions(parts)
    if len(parts) and not dims.any():
        raise InputError(f"The {name} are points. Join each trace's points into a line.")
    lines = np.concatenate([parts[dims == 1], shapely.get_rings(parts[dims == 2])])
    if not np.isfinite(shapely.get_coordinates(lines)).all():
        raise InputError(f"The {name} have coordinates that are not finite. Remove them.")
    return charting.converted(lines, charting.as_crs(crs), chart.crs) if len(lines) else lines


def _read(path: Path, name: str) -> tuple[np.ndarray, str | None]:
    from fem_fit.io.outlines import read_lines
    from fem_fit.io.tables import reader_of

    if reader_of(split_layer(path)[0]) != "gis":
        try:
            return read_lines(path, name), None
        except InputError as error:
            raise InputError(f"{error} Or give the {name} in a GIS file, such as .gpkg.") from None
    from fem_fit.io.gis import read_features

    layer = read_features(path)
    # GDAL gives no shape for a feature whose coordinates it cannot read.
    if (lost := int(shapely.is_missing(layer.shapes).sum())) == len(layer.shapes):
        raise InputError(f"{path} has no {name} that can be read. Check that it opens in a GIS.")
    if lost:
        warn(f"Dropped {lost} of {len(layer.shapes)} {name}: they have no shape in {path}.")
    return layer.shapes, layer.crs


def _in_plane(lines: np.ndarray, domain: Domain, name: str) -> shapely.Geometry:
    """As one shape, without the lines that miss the domain's box."""
    paths = [shapely.get_coordinates(line) for line in lines]
    if domain.chart.projects:
        for path in paths:  # each step takes the shorter way round the globe
            path[:, 0] = np.unwrap(path[:, 0], period=360)
        if any(np.abs(path[:, 1]).max() > 90 for path in paths):
            raise _none_inside(lines, domain, name)
        dense = (shapely.LineString(path).segmentize(STRAIGHT) for path in paths)
        paths = [domain.chart.to_plane(shapely.get_coordinates(line)) for line in dense]
    plane = np.array([shapely.LineString(p) for p in paths if np.isfinite(p).all()], object)
    plane = plane[shapely.length(plane) > 0]
    if len(lines) and not shapely.intersects(domain.polygon, plane).any():
        raise _none_inside(lines, domain, name)
    box = shapely.box(*domain.lower, *domain.upper)
    return shapely.MultiLineString(list(plane[shapely.intersects(box, plane)]))


def _none_inside(lines: np.ndarray, domain: Domain, name: str) -> InputError:
    (lower, upper), box = np.reshape(shapely.total_bounds(lines), (2, 2)), domain.user_box
    return InputError(
        f"No {name} are inside the domain: they span {lower.tolist()} to {upper.tolist()}, and "
        f"the domain {box[0].tolist()} to {box[1].tolist()}. Check the order and the units of "
        "the coordinates, and give the data's crs."
    )
