"""The script that `mesher` runs: it replaces the job in a pickle by the mesh."""

import pickle
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import gmsh
import numpy as np


def build(
    polygons: list[list[np.ndarray]],
    inner: list[np.ndarray],
    sizes: np.ndarray,
    step: float,
    folder: Path,
) -> None:
    """Triangles of the given sizes, which shrink towards short edges. Polygons may share edges."""
    geo, field = gmsh.model.geo, gmsh.model.mesh.field
    point, lines = cache(lambda x, y: geo.addPoint(x, y, 0)), dict[tuple[int, int], int]()

    def line(start: int, end: int) -> int:
        if (end, start) in lines:
            return -lines[end, start]
        lines[start, end] = geo.addLine(start, end)
        return lines[start, end]

    surfaces = []
    for rings in polygons:
        loops = []
        for ring in rings:
            corners = [point(x, y) for x, y in ring]
            loops.append(geo.addCurveLoop([line(corners[i - 1], c) for i, c in enumerate(corners)]))
        surfaces.append(geo.addPlaneSurface(loops))
    embedded = [[line(point(*a), point(*b)) for a, b in segments] for segments in inner]
    geo.synchronize()
    for surface, curves in zip(surfaces, embedded, strict=False):
        gmsh.model.mesh.embed(1, curves, 2, surface)

    grid = folder / "sizes.txt"
    header = f"{-step} {-step} -1\n{step} {step} 2\n{len(sizes) + 2} {sizes.shape[1] + 2} 2"
    np.savetxt(grid, np.pad(sizes, 1, "edge").repeat(2), header=header, comments="")
    by_data, by_outline, both = field.add("Structured"), field.add("Extend"), field.add("Min")
    field.setString(by_data, "FileName", str(grid))
    field.setNumber(by_data, "TextFormat", 1)
    field.setNumbers(by_outline, "CurvesList", list(lines.values()))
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


def load(path: str, script: bool, by_group: bool) -> None:
    """Open a mesh, or run a script and mesh its geometry with the sizes that it sets."""
    gmsh.option.setNumber("Mesh.MinimumCirclePoints", 24)
    gmsh.option.setNumber("Mesh.SwitchElementTags", by_group)
    gmsh.open(path)
    if script and not len(gmsh.model.mesh.getElementTypes()):
        gmsh.model.mesh.generate(3)


def blocks(dim: int, by_group: bool) -> Iterator[tuple[int, str, np.ndarray]]:
    """A physical tag or 0, a type of element, and the corners of those elements.

    An element comes once for each of its groups. With `by_group`, the entities are the groups.
    """
    mesh = gmsh.model.mesh
    for _, entity in gmsh.model.getEntities(dim):
        groups = [entity] if by_group else gmsh.model.getPhysicalGroupsForEntity(dim, entity)
        for kind, _, nodes in zip(*mesh.getElements(dim, entity), strict=True):
            name, _, _, width, _, corners = mesh.getElementProperties(kind)
            for group in list(groups) or [0]:
                yield abs(int(group)), name, nodes.reshape(-1, width)[:, :corners]


def extract(by_group: bool) -> tuple[tuple, tuple]:
    """The arguments of a `Triangulation` of the highest dimension, and of its `Marks`."""
    model = gmsh.model
    dim = next((d for d in (3, 2) if len(model.mesh.getElementTypes(d))), None)
    if dim is None:
        sys.exit("it has no surface or volume")
    numbers, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(numbers)
    numbers, points = numbers[order], coordinates.reshape(-1, 3)[order]

    found = list(blocks(dim, by_group))
    cells, groups = [], []
    # Once there are groups, Gmsh would not save the other cells either.
    for group, name, block in [each for each in found if each[0]] or found:
        if dim == 2 and block.shape[1] == 4:
            block = block[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        elif block.shape[1] != dim + 1:
            sys.exit(f"it has cells of type {name}, where triangles or tetrahedra are needed")
        cells.append(np.searchsorted(numbers, block))
        groups.append(np.full(len(block), group))
    rows, tags, overlaps = merged(np.concatenate(cells), np.concatenate(groups))

    facets, facet_tags = [np.empty((0, dim, 3))], [np.empty(0, int)]
    for group, _, block in blocks(dim - 1, by_group):
        if group:
            facets.append(points[np.searchsorted(numbers, block[:, :dim])])
            facet_tags.append(np.full(len(block), group))
    every = model.getEntities() if by_group else model.getPhysicalGroups()
    names = {(at, name): tag for at, tag in every if (name := model.getPhysicalName(at, tag))}
    marks = (np.concatenate(facets), np.concatenate(facet_tags), names, overlaps)
    return (points, rows, tags), marks


def merged(cells: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict]:
    """Each cell once, and its tag. A new tag stands for each set of groups that share cells."""
    _, first, copies, counts = np.unique(
        np.sort(cells, axis=1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    copies, tags, spare = copies.ravel(), groups[first], int(groups.max()) + 1
    members: dict[int, set[int]] = {}
    shared = counts[copies] > 1
    for cell, group in zip(copies[shared].tolist(), groups[shared].tolist(), strict=True):
        members.setdefault(cell, set()).add(group)
    new: dict[tuple[int, ...], int] = {}
    for cell, own in members.items():
        tags[cell] = new.setdefault(tuple(sorted(own)), spare + len(new))
    order = np.argsort(first)
    return cells[first[order]], tags[order], {tag: own for own, tag in new.items()}


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    job = pickle.loads(exchange.read_bytes())
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if "path" in job:
        load(**job)
    elif "edges" in job:
        span(**job)
    else:
        build(**job, folder=exchange.parent)
    exchange.write_bytes(pickle.dumps(extract(job.get("by_group", False))))
