"""A text file cut into byte ranges of whole lines, one for each rank."""

from pathlib import Path
from typing import BinaryIO

from fem_fit.errors import InputError
from fem_fit.io.tables.lines import is_plain, is_utf8, recoded
from fem_fit.support.parallel import Comm, offsets, share, together

_LONGEST_LINE = 2**20


def read_range(file: Path, comm: Comm) -> bytes | None:
    """This rank's lines as UTF-8, or None on all if the file cannot be cut. Collective."""
    raw = _own_bytes(file, comm)
    if any(comm.allgather(raw is None)) or raw is None:
        return None
    # One byte anywhere decides the encoding of the whole file.
    return recoded(raw, all(comm.allgather(is_utf8(raw))))


def refuse_binary(file: Path, text: bytes, comm: Comm) -> None:
    """Text has no zero bytes. Collective."""
    zero = text.find(b"\0")
    if not any(comm.allgather(zero >= 0)):
        return
    before = offsets(comm, text.count(b"\n"))[comm.rank]
    with together(comm):
        if zero >= 0:
            raise InputError(
                f"Cannot read {file}: line {before + text.count(b'\n', 0, zero) + 1} has a zero "
                "byte, so it is damaged or not a text file. Save the table as CSV, or give it the "
                "extension of its format, such as .xlsx, .parquet or .nc."
            )


def _own_bytes(file: Path, comm: Comm) -> bytes | None:
    try:
        part = share(comm, size := file.stat().st_size)
        with file.open("rb") as stream:
            if not is_plain(stream.read(400)):
                return None
            start, stop = (_line_start(stream, at, size) for at in (part.start, part.stop))
            if start is None or stop is None:
                return None
            stream.seek(start)
            raw = stream.read(stop - start)
    except OSError:  # the reader of whole files says what is wrong
        return None
    return raw if len(raw) == stop - start else None


def _line_start(stream: BinaryIO, at: int, size: int) -> int | None:
    """The first from `at` on. There is none nearby if lines end in a carriage return alone."""
    if at == 0:
        return 0
    stream.seek(at - 1)
    ended = stream.readline(_LONGEST_LINE).endswith(b"\n")
    return stream.tell() if ended or stream.tell() == size else None
