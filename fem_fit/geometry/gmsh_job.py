"""The script that `mesher` runs: it replaces the job in a pickle by the mesh."""

import pickle
import sys
from pathlib import Path

import gmsh
import numpy as np


def build(polygons: list[list[np.ndarray]], sizes: np.ndarray, step: float, folder: Path) -> None:
    """Triangles of the given sizes, which shrink towards the short edges of the outline."""
    geo, field, curves = gmsh.model.geo, gmsh.model.mesh.field, []
    for rings in polygons:
        loops = []
        for ring in rings:
            corners = [geo.addPoint(x, y, 0) for x, y in ring]
            lines = [geo.addLine(corners[i - 1], corner) for i, corner in enumerate(corners)]
            loops.append(geo.addCurveLoop(lines))
            curves += lines
        geo.addPlaneSurface(loops)
    geo.synchronize()

    grid = folder / "sizes.txt"
    header = f"{-step} {-step} -1\n{step} {step} 2\n{len(sizes) + 2} {sizes.shape[1] + 2} 2"
    np.savetxt(grid, np.pad(sizes, 1, "edge").repeat(2), header=header, comments="")
    by_data, by_outline, both = field.add("Structured"), field.add("Extend"), field.add("Min")
    field.setString(by_data, "FileName", str(grid))
    field.setNumber(by_data, "TextFormat", 1)
    field.setNumbers(by_outline, "CurvesList", curves)
    field.setNumber(by_outline, "SizeMax", sizes.max())
    field.setNumber(by_outline, "DistMax", 1.5 * sizes.max())
    field.setNumbers(both, "FieldsList", [by_data, by_outline])
    field.setAsBackgroundMesh(both)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.LcIntegrationPrecision", 1e-3)
    gmsh.model.mesh.generate(2)
    if any(
        not len(gmsh.model.mesh.getElements(*surface)[0]) for surface in gmsh.model.getEntities(2)
    ):
        sys.exit("a piece was left without cells")


def span(edges: np.ndarray, size: float) -> None:
    """Simplices of one size in a parallelogram or a parallelepiped."""
    shape = [(0, gmsh.model.geo.addPoint(0, 0, 0))]
    for edge in np.pad(edges, ((0, 0), (0, 3 - len(edges)))):
        shape = gmsh.model.geo.extrude(shape, *edge)[1:2]
    gmsh.model.geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.setSize(gmsh.model.getEntities(0), size)
    gmsh.model.mesh.generate(len(edges))


def load(path: str) -> None:
    """Open a mesh, or a geometry to be meshed with the sizes that it sets."""
    gmsh.option.setNumber("Mesh.MinimumCirclePoints", 24)
    gmsh.open(path)
    if path.lower().endswith(".geo") and not len(gmsh.model.mesh.getElementTypes()):
        gmsh.model.mesh.generate(3)


def extract() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The corners of the cells of the highest dimension, with their physical tags."""
    mesh = gmsh.model.mesh
    dim = next((d for d in (3, 2) if len(mesh.getElementTypes(d))), None)
    if dim is None:
        sys.exit("it has no surface or volume")
    groups = {e: gmsh.model.getPhysicalGroupsForEntity(*e) for e in gmsh.model.getEntities(dim)}
    tagged = any(len(group) for group in groups.values())
    cells, tags = [], []
    for entity, group in groups.items():
        if tagged and not len(group):  # Gmsh would not save it either
            continue
        for kind, _, nodes in zip(*mesh.getElements(*entity), strict=True):
            name, _, _, width, _, corners = mesh.getElementProperties(kind)
            block = nodes.reshape(-1, width)[:, :corners]
            if dim == 2 and corners == 4:
                block = block[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
            elif corners != dim + 1:
                sys.exit(f"it has cells of type {name}, where triangles or tetrahedra are needed")
            cells.append(block)
            tags.append(np.full(len(block), group[0] if tagged else 0))
    numbers, coordinates, _ = mesh.getNodes()
    order = np.argsort(numbers)
    rows = np.searchsorted(numbers[order], np.concatenate(cells))
    return coordinates.reshape(-1, 3)[order], rows, np.concatenate(tags)


def marks(points: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray, dict]:
    """The corners and tags of the facets in physical groups, and the groups' names."""
    model, numbers = gmsh.model, np.sort(gmsh.model.mesh.getNodes()[0])
    facets, tags = [np.empty((0, dim, 3))], [np.empty(0, int)]
    for group in model.getPhysicalGroups(dim - 1):
        for entity in model.getEntitiesForPhysicalGroup(*group):
            for kind, _, nodes in zip(*model.mesh.getElements(dim - 1, entity), strict=True):
                corners = nodes.reshape(-1, model.mesh.getElementProperties(kind)[3])[:, :dim]
                facets.append(points[np.searchsorted(numbers, corners)])
                tags.append(np.full(len(corners), group[1]))
    names = {(at, model.getPhysicalName(at, tag)): tag for at, tag in model.getPhysicalGroups()}
    return np.concatenate(facets), np.concatenate(tags), {k: t for k, t in names.items() if k[1]}


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    job = pickle.loads(exchange.read_bytes())
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if "path" in job:
        load(job["path"])
    elif "edges" in job:
        span(**job)
    else:
        build(**job, folder=exchange.parent)
    found = extract()
    exchange.write_bytes(pickle.dumps((found, marks(found[0], found[1].shape[1] - 1))))
