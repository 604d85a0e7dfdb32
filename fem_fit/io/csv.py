"""Comma-separated output."""

from collections import deque
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import pandas as pd

from fem_fit.arrays import grid_nodes
from fem_fit.io.files import replacing
from fem_fit.io.shapes import Frames, Raster
from fem_fit.parallel import Comm, together

_PIECE = 2**16  # rows


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Without the index."""
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, header=_header(table))


def write_shares(comm: Comm, path: Path, table: pd.DataFrame) -> None:
    """Every rank's rows in turn. Rank 0 writes, and holds one piece of the others'. Collective."""
    parts = (table.iloc[at : at + _PIECE] for at in range(0, len(table), _PIECE))
    own = (part.to_csv(index=False, header=False).encode() for part in parts)
    if comm.rank:
        # Formatting is the slow part, so it is done while rank 0 is busy with its own.
        for piece in [*own, b""]:
            comm.ssend(piece, 0)
    others = (piece for rank in range(1, comm.size) for piece in _received(comm, rank))
    with together(comm):
        if comm.rank == 0:
            try:
                with replacing(path) as temporary, temporary.open("wb") as stream:
                    stream.write(table.iloc[:0].to_csv(index=False, header=_header(table)).encode())
                    stream.writelines(chain(own, others))
            finally:
                deque(others, maxlen=0)  # after a failure, the others are still waiting to send


def _received(comm: Comm, rank: int) -> Iterator[bytes]:
    while piece := comm.recv(source=rank):
        yield piece


def _header(table: pd.DataFrame) -> list[str]:
    """An apostrophe goes before names that a spreadsheet would run as formulas."""
    return [f"'{name}" if name[:1] in tuple("=+-@\t\r") else name for name in table.columns]


def write_grid(path: Path, frames: Frames[Raster]) -> None:
    """One row for each node inside the domain, frame after frame."""
    with replacing(path) as temporary:
        for number, raster in enumerate(frames.items):
            columns: dict = dict(zip(raster.coordinates, grid_nodes(raster.axes).T, strict=True))
            if frames.times is not None:
                columns[frames.name] = raster.variables.time
            table = pd.DataFrame(columns | raster.variables.arrays).dropna()
            header = False if number else _header(table)
            table.to_csv(temporary, mode="a" if number else "w", index=False, header=header)
