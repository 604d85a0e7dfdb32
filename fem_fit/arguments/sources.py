"""Whatever a user passes as a domain, as a `Domain` in the plane of the fit."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import shapely
from dolfinx import io, mesh

from fem_fit.arguments import charting
from fem_fit.arguments.curved import GLOBE, girdles, on_globe
from fem_fit.errors import InputError
from fem_fit.geometry import Box, Chart, Domain, Meshed, Outline, Projection, Triangulation, mesher
from fem_fit.geometry.antimeridian import about
from fem_fit.geometry.meshed import Marks, simplices
from fem_fit.geometry.simplify import repaired
from fem_fit.geometry.sphere import Sphere
from fem_fit.geometry.surface import domain_of
from fem_fit.io.files import split_layer
from fem_fit.observations import Observation, Totals
from fem_fit.observations.regions import Regions
from fem_fit.support.arrays import Floats, as_floats, grid_nodes
from fem_fit.support.parallel import Comm, joined, on_root, together

type DomainLike = Domain | shapely.Geometry | mesh.Mesh | str | PathLike[str] | np.ndarray | tuple
type Source = Domain | shapely.Geometry


def placed(
    observations: Sequence[Observation],
    domain: DomainLike | None,
    crs: charting.CrsLike,
    coupled: bool,
    comm: Comm,
    core: Floats | None = None,
) -> tuple[Domain | None, Chart]:
    """The domain, if one is given, and the chart. `coupled` is said of a vector's components.

    Points outside the corners of `core` have no say. Collective.
    """
    whole = _is_globe(domain)
    source, system = located(observations, domain, crs, comm)
    shapes = [o for o in observations if isinstance(o, Totals)]
    vector = any(o.field_shape and o.field_shape == o.positions.shape[1:] for o in observations)
    if whole and not charting.is_degrees(system):
        raise InputError('domain="globe" needs longitude and latitude. Give those, and their crs.')
    if isinstance(source, Domain) and isinstance(earlier := source.chart, Projection | Sphere):
        if earlier.equal_area != bool(shapes) or not charting.is_degrees(system):
            raise InputError("This domain is on another fit's map. Pass its outline in degrees.")
        same = (
            replace(earlier, turns=vector, coupled=coupled)
            if isinstance(earlier, Sphere)
            else replace(earlier, turns=vector and (coupled or earlier.turns))
        )
        return source.on(same), same
    if isinstance(source, Domain) and source.is_curved:
        if charting.is_degrees(system):
            raise InputError(
                "A surface needs x, y and z in one unit, not degrees. Project the data, or give "
                "crs=False (--crs none) to take them as plain numbers."
            )
        return source.on(Chart(system)), Chart(system)
    # Data outside the domain are dropped anyway.
    points = (
        (o.positions[:, :2] for o in observations) if source is None else map(_vertices, [source])
    )
    everywhere = (
        np.concatenate([np.empty((0, 2)), *points])
        if charting.is_degrees(system)
        else np.empty((0, 2))
    )
    if core is not None:
        everywhere = everywhere[Box(*core[:, :2]).contains(everywhere)]
    whole |= isinstance(source, shapely.Geometry) and girdles(everywhere)
    flows = coupled if vector else None
    chart = charting.chart_for(system, everywhere, comm, bool(shapes), flows, whole)
    with together(comm):
        if isinstance(chart, Sphere):
            if any(o.positions.shape[1] > 2 for o in observations):
                raise InputError(
                    "No one map can hold these data, and the globe has no third coordinate. Fit "
                    "one level or a smaller region at a time, or use crs=False (--crs none)."
                )
            if isinstance(source, Box):
                chart = replace(chart, meridian=float(source.centre[0]))
            return None if shapes and domain is None else on_globe(source, chart), chart
        return None if source is None else _in_plane(source, chart).on(chart), chart


def located(
    observations: Sequence[Observation],
    domain: DomainLike | None,
    crs: charting.CrsLike,
    comm: Comm,
) -> tuple[Source | None, str | None]:
    """The domain in the data's coordinates, and their system. Collective."""
    source, own = None, charting.DEGREES if _is_globe(domain) else None
    if domain is not None and not own:
        source, own = _source(domain, comm)
    # GeoJSON claims degrees whatever it holds, so it is no evidence of the data's coordinates.
    fallback = None if "json" in str(domain)[-8:].lower() else own
    system = charting.crs_of(observations, crs, fallback, comm)
    if isinstance(source, shapely.Geometry):
        source = charting.converted(source, own, system)
    return source, system


def as_regions(given: Any, chart: Chart, comm: Comm) -> Regions:
    """Regions to integrate a fit over, in its plane. Collective."""
    crs = getattr(given, "crs", None)
    if isinstance(given, PathLike) or (isinstance(given, str) and Path(given).suffix):
        from fem_fit.io.gis import read_features

        layer = on_root(comm, lambda path=Path(given): read_features(path))  # type: ignore[misc]
        given, crs = layer.shapes, layer.crs
    with together(comm):
        regions = Regions.of(given)
        if not regions.are_tags:
            shapes = charting.converted(regions.shapes, charting.as_crs(crs), chart.crs)
            regions = replace(regions, shapes=shapes)
        return regions.in_plane(chart)


def _is_globe(domain: DomainLike | None) -> bool:
    return isinstance(domain, str | PathLike) and str(domain) == GLOBE


def _vertices(source: Source) -> Floats:
    if isinstance(source, Meshed):
        return source.mesh.points[:, :2]
    if isinstance(source, Box):
        return grid_nodes(list(np.linspace(source.lower[:2], source.upper[:2], 37).T))
    return shapely.get_coordinates(source.polygon if isinstance(source, Domain) else source)


def _in_plane(source: Source, chart: Chart) -> Domain:
    if not isinstance(chart, Projection):
        return source if isinstance(source, Domain) else Outline(source)
    if isinstance(source, Meshed):
        return source.projected(chart)
    if not isinstance(source, Box):
        shape = source.polygon if isinstance(source, Domain) else source
        result = Outline(chart.shapes(shape))
        result.drawn = repaired(about(np.array([shape]), chart.centre)[0])
        return result
    held = _box_on_map(source, chart) if source.dim == 3 else _outline_on_map(source, chart)
    held.user_corners = np.array([source.lower, source.upper])
    return held


def _box_on_map(source: Box, chart: Projection) -> Domain:
    """The curved sides reach farthest at the equator, and at quarter turns from the centre."""
    marks = chart.centre[0] + np.arange(-360, 361, 90), np.zeros(1)
    axes = [
        np.r_[np.linspace(low, high, 37), np.clip(more, low, high)]
        for low, high, more in zip(source.lower, source.upper, marks, strict=False)
    ]
    plane = chart.to_plane(grid_nodes(axes))
    return Box([*plane.min(axis=0), source.lower[2]], [*plane.max(axis=0), source.upper[2]])


def _outline_on_map(source: Box, chart: Projection) -> Domain:
    """Chords cut a little off the curved sides, where data and nodes may lie, so it is widened."""

    def ring(step: float) -> shapely.Geometry:
        return shapely.transform(shapely.segmentize(source.polygon, step), chart.to_plane)

    for step in 0.05 / 4 ** np.arange(6):
        chords = ring(step)
        area = shapely.buffer(shapely.make_valid(chords), 1e-6 * chords.length, join_style="mitre")
        if shapely.intersects_xy(area, shapely.get_coordinates(ring(step / 4))).all():
            break
    result = Outline(area)
    result.is_boxlike, result.drawn = True, source.polygon
    return result


def _source(given: Any, comm: Comm) -> tuple[Source, str | None]:
    """In its own coordinates, with their system if it has one."""
    if isinstance(given, Domain):
        return given, given.chart.crs
    if isinstance(given, str | PathLike):
        return on_root(comm, lambda: _read(Path(given)))
    if hasattr(given, "extract_surface"):  # PyVista's
        from fem_fit.io.surfaces import triangles_of

        with together(comm):
            return domain_of(Triangulation(*triangles_of(given))), None
    parts = given if isinstance(given, tuple) else (given,)
    if parts and isinstance(parts[0], mesh.Mesh):
        return _meshed(
            parts[0], [tags for tags in parts[1:] if isinstance(tags, mesh.MeshTags)]
        ), None
    with together(comm):
        return _shape(given), charting.as_crs(getattr(given, "crs", None))


def _read(path: Path) -> tuple[Source, str | None]:
    from fem_fit.io.outlines import read_outline
    from fem_fit.io.surfaces import MESH_FORMATS, read_triangles
    from fem_fit.io.tables import reader_of

    suffix = (file := split_layer(path)[0]).suffix.lower()
    if suffix in (".geo", ".msh"):
        return mesher.read_gmsh(path), None
    if path.suffix.lower() in MESH_FORMATS and (triangles := read_triangles(path)):
        return domain_of(Triangulation(*triangles)), None
    if reader_of(file) == "gis":
        from fem_fit.io.gis import read_features

        layer = read_features(path)
        return shapely.geometrycollections(
            layer.shapes[~shapely.is_missing(layer.shapes)]
        ), layer.crs
    if suffix != ".xdmf":
        return read_outline(path), None
    from fem_fit.io.xdmf import first_grid

    name = first_grid(path)
    try:
        with io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
            return _meshed(file.read_mesh(name=name), []), None
    except RuntimeError as error:
        raise InputError(f"Cannot read {path}: {error} Save it from DOLFINx or meshio.") from None


def _meshed(source: mesh.Mesh, all_tags: list[mesh.MeshTags]) -> Domain:
    """Collective on the mesh's ranks."""
    found, topology, comm = Triangulation.from_dolfinx(source), source.topology, source.comm
    cells, labels, marks = simplices(found.cells, max(topology.dim, 2)), None, Marks()
    for tags in all_tags:
        values = joined(comm, tags.values)
        if tags.dim == topology.dim:
            order = joined(comm, topology.original_cell_index[tags.indices])
            labels = np.zeros(len(found.cells), int)
            labels[
                np.searchsorted(np.unique(joined(comm, topology.original_cell_index)), order)
            ] = values
            labels = labels.repeat(len(cells) // len(labels))
        elif tags.dim == topology.dim - 1:
            topology.create_connectivity(tags.dim, topology.dim)
            nodes = mesh.entities_to_geometry(source, tags.dim, tags.indices)[:, : topology.dim]
            marks = Marks(joined(comm, source.geometry.x[nodes]), values)
    return domain_of(Triangulation(found.points, cells, labels), marks=marks)


def _shape(source: Any) -> shapely.Geometry:
    from fem_fit.io.outlines import from_vertices

    if isinstance(source, shapely.Geometry):
        return source
    shapes = np.asarray(getattr(source, "geometry", source), object).ravel()  # GeoPandas, or a list
    if len(shapes) and shapely.is_geometry(shapes).all():
        return shapely.geometrycollections(shapes)
    if np.ndim(source) == 2 and np.shape(source)[0] > 2 and np.shape(source)[1] == 2:
        return from_vertices(as_floats(source, "The outline's vertices"))
    raise InputError(
        f"domain cannot be {source!r:.60}. Pass a Box((x0, y0), (x1, y1)), a Shapely polygon, "
        "an (n, 2) array of vertices, a DOLFINx or PyVista mesh, the path of an outline or a "
        'mesh, or "globe".'
    )
