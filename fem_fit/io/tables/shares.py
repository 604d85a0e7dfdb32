"""Reading a large file on all ranks at once, each a consecutive part of its rows."""

import zlib
from importlib import import_module
from pathlib import Path

from fem_fit.io.tables import explained, locate, reader_of
from fem_fit.io.tables.source import Source
from fem_fit.io.tables.wkt import wkt_column
from fem_fit.support.parallel import Comm

SMALLEST = 2**22  # bytes; one rank reads less than this in a blink


def read_share(path: Path, comm: Comm) -> Source | None:
    """This rank's rows; or None on every rank, if one has to read the whole file. Collective."""
    file, layer = locate(path)
    name = reader_of(file)
    if comm.size == 1 or name not in ("delimited", "parquet"):
        return None
    # Other nodes may not see the file, or may have another of that name on their own disks.
    seen = set(comm.allgather(_fingerprint(file) if layer is None else None))
    if len(seen) > 1 or None in seen:
        return None
    with explained(file):
        source = import_module(f"fem_fit.io.tables.{name}").read_share(file, comm)
        return source if source and wkt_column(source) is None else None


def _fingerprint(file: Path) -> tuple[int, int] | None:
    """None for a small file, and for a pipe, which can be read only once."""
    try:
        if not file.is_file() or (size := file.stat().st_size) < max(SMALLEST, 1):
            return None
        with file.open("rb") as stream:
            return size, zlib.crc32(stream.read(2**16))
    except OSError:
        return None
