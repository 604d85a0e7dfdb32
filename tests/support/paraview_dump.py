"""Run by pvpython: opens each file named as File > Open does, and saves what ParaView sees.

For FILE it writes FILE.npz: the points, the size of each cell, and the point arrays. A series
has FILE.0.npz and so on, one for each time step.
"""

import sys

import numpy as np
from paraview import simple
from vtkmodules.util.numpy_support import vtk_to_numpy

SIZES = ("VertexCount", "Length", "Area", "Volume")
# File > Open asks which reader to use for these. docs/paraview.md gives the same answers.
READERS = {
    "xdmf": lambda path: simple.Xdmf3ReaderS(FileName=[path]),
    "nc": lambda path: simple.NetCDFReader(FileName=[path], SphericalCoordinates=0),
}


def dump(path, reader, stem):
    source = reader(path)
    merged = simple.MergeBlocks(simple.CellSize(source), MergePoints=0)
    times = np.atleast_1d(source.TimestepValues or 0)
    for step, time in enumerate(times):
        merged.UpdatePipeline(time)
        grid = merged.GetClientSideObject().GetOutputDataObject(0)
        save(grid, time, f"{stem}.{step}.npz" if len(times) > 1 else f"{stem}.npz")


def save(grid, time, target):
    fields, cells = grid.GetPointData(), grid.GetCellData()
    arrays = [fields.GetArray(i) for i in range(fields.GetNumberOfArrays())]
    np.savez(
        target,
        time=time,
        points=vtk_to_numpy(grid.GetPoints().GetData()),
        sizes=sum(vtk_to_numpy(cells.GetArray(name)) for name in SIZES),
        names=[array.GetName() for array in arrays],
        **{f"array_{i}": vtk_to_numpy(array) for i, array in enumerate(arrays)},
    )


for path in sys.argv[1:]:
    suffix = path.rpartition(".")[2]
    dump(path, READERS.get(suffix, simple.OpenDataFile), path)
    if suffix == "xdmf":
        dump(path, lambda path: simple.XDMFReader(FileNames=[path]), f"{path}2")
