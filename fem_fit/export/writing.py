"""From the samples that the ranks make to the files that hold them. All of it is collective."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fem_fit import io
from fem_fit.errors import warn
from fem_fit.io import Frames, Patch, vtk
from fem_fit.parallel import Comm, fed, on_root, together, unlimited


def write_frames(comm: Comm, path: Path, frames: Frames[Any]) -> None:
    """Rank 0 writes each frame before the next is made."""

    def write(items: Iterator[Any]) -> list[str] | None:
        return io.writer(path.suffix.lower())(path, replace(frames, items=items))

    for remark in fed(comm, frames.items, write) or ():
        warn(remark)


def whole(comm: Comm, patch: Patch) -> Patch:
    """All the ranks' parts, on rank 0."""
    return Patch.joined(unlimited(comm).gather(patch) or [patch])


def write_patch(comm: Comm, path: Path, patch: Patch) -> None:
    """As one .vtu file, or as a .pvtu file with a piece from each rank that has cells."""
    if path.suffix.lower() == ".vtu":
        on_root(comm, partial(vtk.write_vtu, path, whole(comm, patch)))
        return
    filled = [rank for rank, n in enumerate(comm.allgather(len(patch.cells))) if n] or [0]
    with together(comm):
        if comm.rank in filled:
            vtk.write_vtu(vtk.piece_path(path, comm.rank), patch)
    on_root(comm, lambda: vtk.write_pvtu(path, patch, filled))


def write_collection(comm: Comm, path: Path, frames: Frames[Patch]) -> None:
    """A .pvd file. Its frames take the place of older ones only once they are all written."""
    scratch, names = on_root(comm, lambda: vtk.scratch_folder(path)), []
    try:
        for number, patch in enumerate(frames.items):
            names.append(f"frame_{number:05}.{'p' * (comm.size > 1)}vtu")
            write_patch(comm, scratch / names[-1], patch)
        on_root(comm, lambda: vtk.write_pvd(path, scratch, names, frames.numbers))
    finally:
        if comm.rank == 0:
            vtk.remove_frames(scratch)
