"""XDMF: an XML index of arrays in an HDF5 file beside it."""

from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, parse

import h5py
import numpy as np

from fem_fit.errors import InputError
from fem_fit.io.files import replacing
from fem_fit.io.shapes import Frames, Patch
from fem_fit.io.xml import write_xml

# By the dimension and the number of corners.
_TOPOLOGIES = {
    (2, 3): "Triangle",
    (2, 4): "Quadrilateral",
    (3, 3): "Triangle",
    (3, 4): "Tetrahedron",
    (3, 8): "Hexahedron",
}


def write_xdmf(path: Path, frames: Frames[Patch]) -> None:
    """The arrays go to `<path>.h5`, a name that no data file of the user's is likely to have."""
    with replacing(path) as temporary:
        write_xml(temporary, _index_of_stored(temporary, frames))


def _index_of_stored(path: Path, frames: Frames[Patch]) -> Element:
    heavy = path.with_name(f"{path.name.replace(':', '_')}.h5")
    root = Element("Xdmf", Version="3.0")
    # A single map is a series of one step, as PyVista's reader fails on a file with no time.
    series = SubElement(SubElement(root, "Domain"), "Grid", GridType="Collection")
    series.set("CollectionType", "Temporal")
    # HDF5 crashes if it finds the disk full as it closes an array. Chunks with no cache leave it
    # nothing to write then.
    with h5py.File(heavy, "w", rdcc_nbytes=0) as file:

        def store(key: str, array: np.ndarray, tag: str, **attributes: str) -> None:
            # Frames refer to the first one's mesh, unless theirs differs.
            if key in file and (tag == "Attribute" or not np.array_equal(file[key], array)):
                key = f"frame_{len(series) - 1}/{key}"
            if key not in file:
                file.create_dataset(key, data=array, chunks=True)
            item = SubElement(SubElement(series[-1], tag, attributes), "DataItem", Format="HDF")
            item.set("Dimensions", " ".join(map(str, array.shape)))
            item.set("NumberType", "Float" if array.dtype.kind == "f" else "Int")
            item.set("Precision", str(array.itemsize))
            item.text = f"{heavy.name}:/{key}"

        for time, patch in zip(frames.numbers, frames.items, strict=True):
            grid = SubElement(series, "Grid", Name="fit", GridType="Uniform")
            SubElement(grid, "Time", Value=f"{time:.17g}")
            for name, text in patch.notes.items():
                SubElement(grid, "Information", Name=name, Value=text)
            dim, (count, corners) = patch.points.shape[1], patch.cells.shape
            kind = _TOPOLOGIES[dim, corners]
            store("cells", patch.cells, "Topology", TopologyType=kind, NumberOfElements=str(count))
            store("points", patch.points, "Geometry", GeometryType="XYZ"[:dim])
            for i, (name, data) in enumerate(patch.variables.with_vector().items()):
                kind = "Vector" if data.ndim == 2 else "Scalar"
                store(f"field_{i}", data, "Attribute", Name=name, AttributeType=kind, Center="Node")
    return root


def first_grid(path: Path) -> str:
    """The name of the first grid in an XDMF file."""
    try:
        grid = parse(path).find("Domain/Grid")
    except ParseError:
        grid = None
    if grid is None:
        raise InputError(
            f"Cannot read {path}: it holds no XDMF grid. Save it from DOLFINx or meshio."
        )
    return grid.get("Name", "")
