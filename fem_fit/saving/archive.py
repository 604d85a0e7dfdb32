"""The container: a ZIP of one JSON tree and the NumPy arrays that it names."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain
from math import prod
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

from mpi4py import MPI

import numpy as np
from numpy.lib import format as npy

from fem_fit import io
from fem_fit.errors import InputError
from fem_fit.support.parallel import Comm, Parts, fed, together
from fem_fit.support.records import Tree
from fem_fit.version import __version__

FORMAT, VERSION, INDEX = "fem_fit", 3, "fit.json"  # the highest version that is read
_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1", "u": "|u1"}  # by NumPy's kind; "u" is for bytes
# What a file may unpack to: so many bytes, and so many times its own size. Parsed JSON takes up
# to thirty times the memory of its text, so the index has a lower limit.
ALLOWANCE, RATIO = 2**26, 50
INDEX_ALLOWANCE, INDEX_RATIO = 2**22, 10
_OTHER_FORMATS = (*io.FIELD_FORMATS, *io.REPORT_FORMATS, ".gpkg", ".geojson", ".shp", ".fgb")


def check_target(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Any name will do that does not promise another format."""
    if (suffix := path.suffix.lower()) in _OTHER_FORMATS:
        raise InputError(
            f"Cannot save the fit as {path}: end its name in .fit. For a {suffix} file, use "
            "write() or -o."
        )
    io.check_output(path, [suffix], inputs)


def write(path: Path, tree: Tree, version: int, comm: Comm = MPI.COMM_SELF) -> None:
    """Rank 0's `tree`, whose `Parts` all the ranks have. `version` is the lowest whose readers
    understand all of it. Collective.
    """
    arrays: dict[str, np.ndarray | Parts] = {}
    head = {"format": FORMAT, "version": version, "written_by": __version__}
    with together(comm):
        index = json.dumps(_without_arrays(head | tree, "", arrays), indent=1).encode()
    spread = [each for each in arrays.values() if isinstance(each, Parts)]

    def store(pieces: Iterator[np.ndarray]) -> None:
        with io.replacing(path) as temporary:
            # Data that pack better than `read` allows are stored as they are.
            for packing in (ZIP_DEFLATED, ZIP_STORED):
                # Level 1: higher ones take much longer, and floats hardly shrink anyway.
                with ZipFile(temporary, "w", packing, compresslevel=1) as archive:
                    with archive.open(INDEX, "w") as member:
                        member.write(index)
                    for name, array in arrays.items():
                        source = pieces if isinstance(array, Parts) else iter([array])
                        _write_array(archive, name, array.shape, source)
                if not _excess(archive, temporary.stat().st_size):
                    break

    fed(comm, chain.from_iterable(2 * spread), store)


def _write_array(
    archive: ZipFile, name: str, shape: tuple[int, ...], pieces: Iterator[np.ndarray]
) -> None:
    """From as many of the `pieces` as fill it, and at least one."""
    piece, left = next(pieces), prod(shape)
    kind = np.dtype(_TYPES[piece.dtype.kind])
    with archive.open(name, "w", force_zip64=left * kind.itemsize > 2**30) as member:
        header = {"descr": kind.str, "fortran_order": False, "shape": tuple(map(int, shape))}
        npy.write_array_header_1_0(member, header)
        while True:
            member.write(np.ascontiguousarray(piece, kind).ravel().view(np.uint8).data)
            if not (left := left - piece.size):
                return
            piece = next(pieces)


def read(path: Path) -> Tree:
    """The tree with its arrays in place, once the format, version and checksums are right."""
    try:
        with path.open("rb") as file:
            start = file.read(30 + len(INDEX))  # ZIP's first header, and the name after it
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    ours = start.endswith(INDEX.encode()) or (len(start) < 38 and b"PK\3\4".startswith(start[:4]))
    try:
        with ZipFile(path) as archive:
            if excess := _excess(archive, path.stat().st_size):
                raise InputError(f"{path} {excess} Fit and save again.")
            with archive.open(INDEX) as member:  # no more than it claims, whatever it holds
                tree = json.loads(member.read(archive.getinfo(INDEX).file_size))
            if ours := isinstance(tree, dict) and tree.get("format") == FORMAT:
                _check_version(path, tree)
                return _with_arrays(tree, archive, set())
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have several of their own
        if ours:
            raise damaged(path, error) from None
    raise InputError(f"{path} is not a saved fit. Give a file that save() or --save wrote.")


def damaged(path: Path, error: Exception) -> InputError:
    cause = " ".join(f"{'it lacks ' * isinstance(error, KeyError)}{error}".split())
    return InputError(
        f"{path} is damaged or cut short ({cause:.120}). Copy it again, or fit and save again."
    )


def _excess(archive: ZipFile, size: int) -> str | None:
    """Why an archive of this size is not to be unpacked, if it is not."""
    members, index = archive.infolist(), archive.getinfo(INDEX)
    if any(member.compress_type not in (ZIP_DEFLATED, ZIP_STORED) for member in members):
        return "is packed by another method than a saved fit is."
    for claimed, limit in (
        (sum(member.file_size for member in members), ALLOWANCE + RATIO * size),
        (index.file_size, INDEX_ALLOWANCE + INDEX_RATIO * size),
    ):
        if claimed > limit:
            return (
                f"would unpack to {claimed / 2**20:,.0f} MiB, and the limit for a saved fit of its "
                f"size is {limit / 2**20:,.0f} MiB."
            )
    return None


def _check_version(path: Path, tree: Tree) -> None:
    version = tree["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise InputError(
            f"{path} is in format version {version}, from a newer fem_fit; this one, "
            f"{__version__}, reads up to version {VERSION}. Upgrade fem_fit."
        )


def _without_arrays(node: Any, name: str, arrays: dict[str, np.ndarray | Parts]) -> Any:
    if isinstance(node, np.ndarray | Parts):
        arrays[member := f"{name[1:]}.npy"] = node
        return {"array": member}
    if isinstance(node, dict):
        assert not isinstance(node.get("array"), str), "a user's names belong in rows, not in keys"
        return {key: _without_arrays(item, f"{name}/{key}", arrays) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [_without_arrays(item, f"{name}/{i}", arrays) for i, item in enumerate(node)]
    return node.item() if isinstance(node, np.generic) else node


def _with_arrays(node: Any, archive: ZipFile, seen: set[str]) -> Any:
    if isinstance(node, list):
        return [_with_arrays(item, archive, seen) for item in node]
    if not isinstance(node, dict):
        return node
    # The summary's `effects` are keyed by the user's names, but have lists for values.
    if not isinstance(node.get("array"), str):
        return {key: _with_arrays(item, archive, seen) for key, item in node.items()}
    if (name := node["array"]) in seen:  # each use would take memory of its own
        raise ValueError(f"it names {name} twice")
    seen.add(name)
    return _array(archive, name)


def _array(archive: ZipFile, name: str) -> np.ndarray:
    """Its header has to agree with the member's length, before any memory is set aside."""
    with archive.open(name) as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name} is not in version 1.0 of NumPy's format")
        shape, _, kind = npy.read_array_header_1_0(member)
        length = member.tell() + prod(shape) * kind.itemsize
        if kind.str not in _TYPES.values() or length != archive.getinfo(name).file_size:
            raise ValueError(f"{name} does not hold the {shape} of {kind} that it claims")
        if max(shape, default=0) > max(length, 64):  # as an empty array could
            raise ValueError(f"{name} has the shape {shape}")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)  # whose end tests the checksum
