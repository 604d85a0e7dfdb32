"""The container: a ZIP of one JSON tree and the NumPy arrays that it names. No MPI here."""

import json
from collections.abc import Iterable
from io import BytesIO
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
from numpy.lib import format as npy

from fem_fit import io
from fem_fit.errors import InputError
from fem_fit.records import Tree
from fem_fit.version import __version__

FORMAT, VERSION, INDEX = "fem_fit", 2, "fit.json"  # the highest version that is read
_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1", "u": "|u1"}  # by NumPy's kind; "u" is for bytes
_OTHER_FORMATS = (*io.FIELD_FORMATS, *io.REPORT_FORMATS, ".gpkg", ".geojson", ".shp", ".fgb")


def check_target(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Any name will do that does not promise another format."""
    if (suffix := path.suffix.lower()) in _OTHER_FORMATS:
        raise InputError(
            f"Cannot save the fit as {path}: end its name in .fit. For a {suffix} file, use "
            "write() or -o."
        )
    io.check_output(path, [suffix], inputs)


def write(path: Path, tree: Tree, version: int) -> None:
    """`version` is the lowest whose readers understand all of `tree`."""
    arrays: dict[str, np.ndarray] = {}
    head = {"format": FORMAT, "version": version, "written_by": __version__}
    index = json.dumps(_without_arrays(head | tree, "", arrays), indent=1)
    # Level 1: higher ones take much longer, and floats hardly shrink anyway.
    with (
        io.replacing(path) as temporary,
        ZipFile(temporary, "w", ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(INDEX, "w") as member:
            member.write(index.encode())
        for name, array in arrays.items():
            plain = np.asarray(array, _TYPES[array.dtype.kind], order="C")
            with archive.open(name, "w", force_zip64=plain.nbytes > 2**30) as member:
                npy.write_array(member, plain, (1, 0), allow_pickle=False)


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
            tree = json.loads(archive.read(INDEX))
            if ours := isinstance(tree, dict) and tree.get("format") == FORMAT:
                _check_version(path, tree)
                return _with_arrays(tree, archive)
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


def _check_version(path: Path, tree: Tree) -> None:
    version = tree["version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise InputError(
            f"{path} is in format version {version}, from a newer fem_fit; this one, "
            f"{__version__}, reads up to version {VERSION}. Upgrade fem_fit."
        )


def _without_arrays(node: Any, name: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, np.ndarray):
        arrays[member := f"{name[1:]}.npy"] = node
        return {"array": member}
    if isinstance(node, dict):
        return {key: _without_arrays(item, f"{name}/{key}", arrays) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return [_without_arrays(item, f"{name}/{i}", arrays) for i, item in enumerate(node)]
    return node.item() if isinstance(node, np.generic) else node


def _with_arrays(node: Any, archive: ZipFile) -> Any:
    if isinstance(node, list):
        return [_with_arrays(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" not in node:
        return {key: _with_arrays(item, archive) for key, item in node.items()}
    # Read whole, so that the checksum is tested before the header is believed.
    return npy.read_array(BytesIO(archive.read(node["array"])), allow_pickle=False)
