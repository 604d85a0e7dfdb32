"""VTK's XML files for ParaView.

DOLFINx's writer adds numbers to the file's name, and VTK's own would be a heavy dependency.
These write straight to their paths, so give them those of `replacing`.
"""

import zlib
from base64 import b64encode
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from fem_fit.io.files import frames_folder
from fem_fit.io.shapes import Patch, in_3d
from fem_fit.io.xml import write_xml
from fem_fit.support.arrays import Floats

# By the dimension and the number of corners.
_CELL_TYPES = {
    (2, 1): 1,
    (3, 1): 1,
    (2, 2): 3,
    (2, 3): 5,
    (2, 4): 9,
    (3, 3): 5,
    (3, 4): 10,
    (3, 8): 12,
}
_TYPES = {"f": "Float64", "i": "Int64", "u": "UInt8"}


def write_vtu(path: Path, patch: Patch) -> None:
    """One unstructured grid."""
    kind = _CELL_TYPES[patch.points.shape[1], patch.cells.shape[1]]
    _write(
        path, patch, "UnstructuredGrid", "Cells", types=np.full(len(patch.cells), kind, np.uint8)
    )


def write_vtp(path: Path, patch: Patch) -> None:
    """Segments or triangles."""
    _write(path, patch, "PolyData", "Lines" if patch.cells.shape[1] == 2 else "Polys")


def _write(path: Path, patch: Patch, kind: str, cells: str, **more: np.ndarray) -> None:
    root, grid = _document(kind)
    if notes := patch.notes:
        section = SubElement(grid, "FieldData")
        for name, text in notes.items():
            _add_text(section, name, text)
    count, corners = patch.cells.shape
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(patch.points)))
    piece.set(f"NumberOf{cells}", str(count))
    sections = {
        "Points": {"Points": in_3d(patch.points)},
        cells: {
            "connectivity": patch.cells.astype(np.int64).ravel(),
            "offsets": corners * np.arange(1, count + 1),
            **more,
        },
        "PointData": patch.variables.with_vector(),
    }
    for tag, arrays in sections.items():
        section = SubElement(piece, tag, _active(patch) if tag == "PointData" else {})
        for name, array in arrays.items():
            element = SubElement(section, "DataArray", _describe(name, array), format="binary")
            element.text = _encoded(array)
    write_xml(path, root)


def write_pvtu(path: Path, like: Patch, ranks: list[int]) -> None:
    """The index of the pieces that `ranks` wrote."""
    root, grid = _document("PUnstructuredGrid")
    SubElement(SubElement(grid, "PPoints"), "PDataArray", _describe("Points", in_3d(like.points)))
    section = SubElement(grid, "PPointData", _active(like))
    for name, array in like.variables.with_vector().items():
        SubElement(section, "PDataArray", _describe(name, array))
    for rank in ranks:
        SubElement(grid, "Piece", Source=piece_path(path, rank).name)
    write_xml(path, root)


def piece_path(path: Path, rank: int) -> Path:
    """Where a rank writes its piece of a .pvtu file."""
    return path.with_name(f"{path.name}.{rank}.vtu")


def write_pvd(path: Path, names: list[str], times: Floats) -> None:
    """The index of the frames of those `names`."""
    folder, root = frames_folder(path), Element("VTKFile", type="Collection")
    collection = SubElement(root, "Collection")
    for name, time in zip(names, times, strict=True):
        SubElement(collection, "DataSet", timestep=str(time), file=f"{folder.name}/{name}")
    write_xml(path, root)


def _document(kind: str) -> tuple[Element, Element]:
    root = Element(
        "VTKFile",
        type=kind,
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
        compressor="vtkZLibDataCompressor",
    )
    return root, SubElement(root, kind)


def _add_text(parent: Element, name: str, text: str) -> None:
    """VTK spells a string as the numbers of its bytes, and ends it with a zero."""
    array = SubElement(parent, "Array", type="String", Name=name, NumberOfTuples="1")
    array.set("format", "ascii")
    array.text = " ".join(map(str, np.frombuffer(text.encode() + b"\0", np.int8)))


def _active(patch: Patch) -> dict[str, str]:
    """What ParaView colours by when the file opens."""
    variables = patch.variables
    vectors = {"Vectors": variables.vector} if variables.vector else {}
    return {"Scalars": variables.bearing or variables.components[0]} | vectors


def _describe(name: str, array: np.ndarray) -> dict[str, str]:
    width = array.shape[1] if array.ndim == 2 else 1
    return {"Name": name, "type": _TYPES[array.dtype.kind], "NumberOfComponents": str(width)}


def _encoded(array: np.ndarray) -> str:
    raw, size = array.tobytes(), 2**24
    blocks = [zlib.compress(raw[start : start + size], 1) for start in range(0, len(raw), size)]
    header = np.array([len(blocks), size, len(raw) % size, *map(len, blocks)], "<u8")
    return (b64encode(header.tobytes()) + b64encode(b"".join(blocks))).decode()
