"""Comma-separated output."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fem_fit.io.files import replacing
from fem_fit.io.shapes import Frames, Raster
from fem_fit.support.arrays import grid_nodes
from fem_fit.support.parallel import Comm, together

_PIECE = 2**16  # rows
# A sign starts one too, but not that of a number or of an angle such as -33°52'.
_FORMULA = re.compile(r"""[=@\t\r]|[-+](?!([\d.,:°'" %]*(e[-+]?\d+)?|inf(inity)?|nan)\Z)""", re.I)


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Without the index."""
    with replacing(path) as temporary:
        _inert(table).to_csv(temporary, index=False)


def write_shares(comm: Comm, path: Path, table: pd.DataFrame) -> None:
    """Every rank's rows in turn. Rank 0 writes, and holds one piece of the others'. Collective."""
    parts = (table.iloc[at : at + _PIECE] for at in range(0, len(table), _PIECE))
    own = (_inert(part).to_csv(index=False, header=False).encode() for part in parts)
    if comm.rank:
        # Formatting is the slow part, so it is done while rank 0 is busy with its own.
        for piece in [*own, b""]:
            comm.ssend(piece, 0)
    others = (piece for rank in range(1, comm.size) for piece in _received(comm, rank))
    with together(comm):
        if comm.rank == 0:
            try:
                with replacing(path) as temporary, temporary.open("wb") as stream:
                    stream.write(_inert(table.iloc[:0]).to_csv(index=False).encode())
                    stream.writelines(chain(own, others))
            finally:
                deque(others, maxlen=0)  # after a failure, the others are still waiting to send


def _received(comm: Comm, rank: int) -> Iterator[bytes]:
    while piece := comm.recv(source=rank):
        yield piece


def _inert(table: pd.DataFrame) -> pd.DataFrame:
    """An apostrophe goes before names and text that a spreadsheet would run as formulas."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    result = table.rename(columns=inert)
    for place in np.flatnonzero([kind.kind in "OU" for kind in table.dtypes]):
        cells = table.iloc[:, place].to_numpy(object)
        result.isetitem(place, pd.Series([*map(inert, cells)], table.index, object))
    return result


def write_grid(path: Path, frames: Frames[Raster]) -> None:
    """One row for each node inside the domain, frame after frame."""
    with replacing(path) as temporary:
        for number, raster in enumerate(frames.items):
            columns: dict = dict(zip(raster.coordinates, grid_nodes(raster.axes).T, strict=True))
            if frames.times is not None:
                columns[frames.name] = raster.variables.time
            table = pd.DataFrame(columns | raster.variables.arrays).dropna()
            _inert(table).to_csv(temporary, mode="a", index=False, header=not number)
