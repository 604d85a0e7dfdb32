"""Writing files so that a failure never costs the old one."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from fem_fit.dependencies import require
from fem_fit.errors import InputError

_SIDECARS = {
    ".shp": ".shx .dbf .prj .qpj .cpg .qix .sbn .sbx .fbn .fbx .ain .aih .idm .ind *.xml",
    ".gpkg": "*-wal *-shm *-journal *.aux.xml",
    ".nc": "*.aux.xml *.ovr",
    ".tif": "*.aux.xml *.ovr *.msk *.vat.dbf",
    ".tiff": "*.aux.xml *.ovr *.msk *.vat.dbf",
}


def check_output(path: Path, formats: Collection[str], inputs: Iterable[Path] = ()) -> str:
    """Check that a file can and may be written, before the work that would fill it.

    Returns
    -------
    str
        The extension of `path`, in lower case.

    Raises
    ------
    InputError
        If that is not among the `formats`, the folder is missing or read-only, or the path is a
        folder or one of the `inputs`.
    DependencyError
        If the format needs an optional package that is not installed.
    """
    suffix = path.suffix.lower()
    if suffix not in formats:
        raise InputError(f"Cannot write {path}: end its name in one of {', '.join(formats)}.")
    if suffix in (".tif", ".tiff"):
        require("rasterio", "GeoTIFF output", "geotiff")
    if suffix in (".gpkg", ".geojson", ".shp", ".fgb"):
        require("pyogrio", "A GIS file", "gis")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        cause = "it is a folder" if path.is_dir() else "its folder is read-only"
        raise InputError(f"Cannot write {path}: {cause}. Choose another path.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"Cannot write {path}: it is an input file. Choose another name.")
    return suffix


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error with a remedy."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. Free some space, or write elsewhere."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, whose file takes the place of `path` if the block succeeds.

    Raises
    ------
    InputError
        If the system refuses to write or to rename the file.
    """
    target = path.resolve()
    temporary = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        with writing(path):
            yield temporary
            temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def replacing_all(path: Path) -> Iterator[Path]:
    """The same for a format that may write several files of one stem, such as a shapefile.

    Those of an older file go, since a reader would apply its index or its system to the new one.
    """
    with replacing(path) as main, TemporaryDirectory(dir=main.parent, prefix=".") as folder:
        yield Path(folder, path.name)
        for file in _sidecars(path):
            file.unlink()
        for file in Path(folder).iterdir():
            file.replace(main if file.name == path.name else main.with_name(file.name))


def _sidecars(path: Path) -> list[Path]:
    """Endings that start with * follow the whole name, and the others its stem."""
    endings = _SIDECARS.get(path.suffix.lower(), "").split()
    names = {(path.name + e[1:] if e[0] == "*" else path.stem + e).lower() for e in endings}
    return [
        file
        for file in path.resolve().parent.iterdir()
        if file.name.startswith(path.stem) and file.name.lower() in names and file.is_file()
    ]


def cut_short(path: Path) -> InputError:
    return InputError(f"Cannot read {path}: it is cut short. Copy it again.")


def check_database(path: Path) -> None:
    """SQLite, in which a GeoPackage is kept, reads the lost end of its last page as zeros."""
    with path.open("rb") as file:
        head = file.read(32)
    if head.startswith(b"SQLite format 3"):
        page, pages = int.from_bytes(head[16:18]), int.from_bytes(head[28:])
        if path.stat().st_size < pages * (2**16 if page == 1 else page):
            raise cut_short(path)


def split_layer(path: Path) -> tuple[Path, str | None]:
    """The file and the layer of `maps.gpkg:lakes`; an error if there is no such file."""
    file, _, layer = str(path).rpartition(":")
    if path.is_file():
        return path, None
    if Path(file).is_file():
        return Path(file), layer
    raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
