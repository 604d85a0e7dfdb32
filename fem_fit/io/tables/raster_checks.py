"""Faults of rasters that GDAL would read as zeros, or as shifted rows."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fem_fit.errors import InputError
from fem_fit.io.files import check_database, cut_short
from fem_fit.io.sniff import MISSING
from fem_fit.support.arrays import Ints

_HEADER = re.compile(
    rb"(?:\s*(?:ncols|nrows|[xy]ll\w+|cellsize|d[xy]|nodata_value|(?:north|south|east|west|rows"
    rb"|cols|null|type|multiplier) ?:)[ \t]*\S+)*",
    re.IGNORECASE,
)
_NUMBER = re.compile(rb"[-+]?(\d++[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_PCRASTER_HEADER = 256


def check_length(file: Path, dataset: Any) -> None:
    """For the formats whose drivers do not notice the end of the file."""
    size = dataset.width * dataset.height * dataset.count * np.dtype(dataset.dtypes[0]).itemsize
    holder = file
    if dataset.driver == "ENVI":
        header = dataset.tags(ns="ENVI")
        size += int(header.get("header_offset", 0))
        size *= header.get("file_compression", "0") == "0"
    elif dataset.driver == "PCRaster":
        size += _PCRASTER_HEADER
    elif dataset.driver == "PCIDSK":  # its header counts the file's blocks
        with file.open("rb") as stream:
            size = 512 * int(stream.read(32)[16:])
    elif dataset.driver == "ILWIS" and file.with_suffix(".mp#").exists():
        holder = file.with_suffix(".mp#")
        kinds = {"byte": 1, "int": 2, "long": 4, "float": 4, "real": 8}
        kind = re.search(r"\[MapStore\][^[]*?^Type=(\w+)", file.read_text("latin-1"), re.MULTILINE)
        size = dataset.width * dataset.height * kinds.get(kind[1].lower() if kind else "", 1)
    else:
        if dataset.driver in ("GPKG", "MBTiles"):
            check_database(file)
        return
    if holder.stat().st_size < size:
        raise cut_short(holder)


def words_in_grid(file: Path, dataset: Any) -> Ints:
    """The pixels of an ASCII grid that say NA or the like. Any other word is an error."""
    if dataset.driver not in ("AAIGrid", "GRASSASCIIGrid", "GSAG"):
        return np.empty(0, int)
    text = file.read_bytes().rstrip(b"\x1a")
    if dataset.driver == "GSAG":
        body = text.split(maxsplit=9)[-1]
    else:
        body = text[header.end() if (header := _HEADER.match(text)) else 0 :]
    if re.search(rb"(?i)multiplier ?:\s*(?!1(\.0*)?\s)\S", text[: len(text) - len(body) + 1]):
        raise InputError(
            f"{file} has a multiplier, which GDAL ignores. Remove that line to fit the numbers as "
            "they stand, or bring the grid into GRASS and export it with r.out.gdal."
        )
    filled = np.frombuffer(b" " + body, np.uint8) > 32
    count = int(np.count_nonzero(filled[1:] > filled[:-1]))
    if count != dataset.width * dataset.height:
        raise InputError(
            f"Cannot read {file}: its header says {dataset.height} rows of {dataset.width}, but "
            f"it has {count:,} values. Copy it again, or correct the header."
        )
    # Numbers alone have none of these letters, and no sign without a digit.
    if not re.search(rb"[^\s\d.,eE+-]|-(?![\d.,])", body):
        return np.empty(0, int)
    words = {i: w.decode("latin-1") for i, w in enumerate(body.split()) if not _NUMBER.fullmatch(w)}
    for at, word in words.items():
        if word.lower() not in {*MISSING, "*"}:
            raise InputError(
                f"{file}, row {at // dataset.width + 1} of the grid: {word[:60]!r} is not a "
                "number. Correct it, or put the grid's number for no data in its place."
            )
    rows, columns = np.divmod(np.array(list(words), int), dataset.width)
    if dataset.driver == "GSAG":  # Surfer starts in the south
        rows = dataset.height - 1 - rows
    return rows * dataset.width + columns
