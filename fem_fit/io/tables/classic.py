"""How long a NetCDF file of the classic formats has to be.

The NetCDF library reads the lost end of such a file as zeros, and does not tell where its
variables start. So the header is walked here, as the format's specification lays it out.
"""

from math import prod
from typing import BinaryIO

_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))  # in bytes, by the code of a type


def needed_length(stream: BinaryIO) -> int:
    """Where the last number ends; 0 for any other format."""
    magic = stream.read(4)
    if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return 0
    wide = 8 if magic[3] == 5 else 4

    def number(size: int = wide) -> int:
        if len(raw := stream.read(size)) < size:
            raise EOFError("it is cut short")
        return int.from_bytes(raw)

    def skip(size: int) -> None:
        stream.seek(size + -size % 4, 1)

    def entries() -> range:
        number(4)  # the tag that says what they are
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_SIZES[number(4)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    ends, slabs = [0], []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _SIZES[number(4)] * prod(filter(None, shape))
        number()  # the size again, which overflows for large variables
        start = number(4 if magic[3] == 1 else 8)
        if 0 in shape:  # the unlimited dimension, along which the variables take turns
            slabs.append((start, size))
        else:
            ends.append(start + size)
    if 0 < records < 256**wide - 1:  # the largest number stands for an unknown count
        stride = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
        ends += [start + (records - 1) * stride + size for start, size in slabs]
    return max(ends)
