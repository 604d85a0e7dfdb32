"""From the samples that the ranks make to the files that hold them. All of it is collective."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from fem_fit import io
from fem_fit.errors import warn
from fem_fit.io import Frames, Patch, vtk
from fem_fit.io.files import frames_folder, writing
from fem_fit.support.parallel import Comm, fed, on_root, together, unlimited


def write_frames(comm: Comm, path: Path, frames: Frames[Any]) -> None:
    """Rank 0 writes each frame before the next is made."""

    def write(items: Iterator[Any]) -> list[str] | None:
        return io.writer(path.suffix.lower())(path, replace(frames, items=items))

    for remark in fed(comm, frames.items, write) or ():
        warn(remark)


def whole(comm: Comm, patch: Patch) -> Patch:
    """All the ranks' parts, on rank 0."""
    return Patch.joined(unlimited(comm).gather(patch) or [patch])


@contextmanager
def replacing(comm: Comm, path: Path) -> Iterator[Path]:
    """`io.replacing` for files that any rank may write. The block has to fail on all or none."""
    with writing(path), ExitStack() as stack:
        yield on_root(comm, lambda: stack.enter_context(io.replacing(path)))
        on_root(comm, stack.close)


def write_patch(comm: Comm, path: Path, patch: Patch) -> None:
    """As one .vtu file, or as a .pvtu file with a piece from each rank that has cells."""
    with replacing(comm, path) as temporary:
        _write_pieces(comm, temporary, patch)


def write_collection(comm: Comm, path: Path, frames: Frames[Patch]) -> None:
    """A .pvd file. Its frames take the place of older ones only once they are all written."""
    with replacing(comm, path) as temporary:
        folder, names = frames_folder(temporary), []
        on_root(comm, folder.mkdir)
        for number, patch in enumerate(frames.items):
            names.append(f"frame_{number:05}.{'p' * (comm.size > 1)}vtu")
            _write_pieces(comm, folder / names[-1], patch)
        on_root(comm, lambda: vtk.write_pvd(temporary, names, frames.numbers))


def _write_pieces(comm: Comm, path: Path, patch: Patch) -> None:
    if path.suffix.lower() == ".vtu":
        on_root(comm, partial(vtk.write_vtu, path, whole(comm, patch)))
        return
    filled = [rank for rank, n in enumerate(comm.allgather(len(patch.cells))) if n] or [0]
    with together(comm):
        if comm.rank in filled:
            vtk.write_vtu(vtk.piece_path(path, comm.rank), patch)
    on_root(comm, lambda: vtk.write_pvtu(path, patch, filled))
