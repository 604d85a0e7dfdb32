"""Whatever a user passes as a domain, as a `Domain`."""

from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import shapely
from dolfinx import io, mesh

from fem_fit.arrays import as_floats
from fem_fit.domains import Domain, Meshed, Outline, Triangulation, mesher
from fem_fit.domains.meshed import simplices
from fem_fit.errors import InputError
from fem_fit.io.files import split_layer
from fem_fit.parallel import Comm, on_root, together

type DomainLike = Domain | shapely.Geometry | mesh.Mesh | str | PathLike[str] | np.ndarray


def as_domain(source: Any, comm: Comm) -> Domain:
    """Collective."""
    if isinstance(source, Domain):
        return source
    if isinstance(source, mesh.Mesh):
        source = _corners(source)
    elif isinstance(source, str | PathLike):
        path = Path(source)
        source = on_root(comm, lambda: _read(path))
        if isinstance(source, Triangulation):
            return Meshed(source, refinable=path.suffix.lower() == ".geo")
    with together(comm):
        return Meshed(source) if isinstance(source, Triangulation) else Outline(_shape(source))


def _read(path: Path) -> Triangulation | shapely.Geometry:
    from fem_fit.io.outlines import read_outline

    suffix = split_layer(path)[0].suffix.lower()
    if suffix in (".geo", ".msh"):
        return Triangulation(*mesher.read_gmsh(path))
    if suffix != ".xdmf":
        return read_outline(path)
    from fem_fit.io.xdmf import first_grid

    name = first_grid(path)
    try:
        with io.XDMFFile(MPI.COMM_SELF, path, "r") as file:
            return _corners(file.read_mesh(name=name))
    except RuntimeError as error:
        raise InputError(f"Cannot read {path}: {error} Save it from DOLFINx or meshio.") from None


def _corners(source: mesh.Mesh) -> Triangulation:
    found = Triangulation.from_dolfinx(source)
    return Triangulation(found.points, simplices(found.cells, max(source.topology.dim, 2)))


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
        "an (n, 2) array of vertices, a DOLFINx mesh, or the path of an outline or a mesh."
    )
