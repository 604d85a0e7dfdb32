"""Run by pvpython: opens each file named as File > Open does, and saves what ParaView sees.

For FILE it writes FILE.npz: the points, the size of each cell, and the point arrays.
"""

import sys

import numpy as np
from paraview import servermanager, simple
from vtkmodules.util.numpy_support import vtk_to_numpy

# File > Open asks which reader to use for these. docs/paraview.md gives the same answers.
READERS = {
    "xdmf": lambda path: simple.Xdmf3ReaderS(FileName=[path]),
    "nc": lambda path: simple.NetCDFReader(FileName=[path], SphericalCoordinates=0),
}


def dump(path, reader, target):
    grid = servermanager.Fetch(simple.MergeBlocks(simple.CellSize(reader(path)), MergePoints=0))
    fields, cells = grid.GetPointData(), grid.GetCellData()
    arrays = [fields.GetArray(i) for i in range(fields.GetNumberOfArrays())]
    np.savez(
        target,
        points=vtk_to_numpy(grid.GetPoints().GetData()),
        sizes=sum(vtk_to_numpy(cells.GetArray(name)) for name in ("VertexCount", "Area", "Volume")),
        names=[array.GetName() for array in arrays],
        **{f"array_{i}": vtk_to_numpy(array) for i, array in enumerate(arrays)},
    )


for path in sys.argv[1:]:
    suffix = path.rpartition(".")[2]
    dump(path, READERS.get(suffix, simple.OpenDataFile), f"{path}.npz")
    if suffix == "xdmf":
        dump(path, lambda path: simple.XDMFReader(FileNames=[path]), f"{path}2.npz")
