"""Writing files so that a failure never costs the old one."""

import os
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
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
    if path.exists() and not path.is_file():  # which a new file would replace
        raise InputError(f"Cannot write {path}: it is a device or a pipe. Name a plain file.")
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"Cannot write {path}: it is an input file. Choose another name.")
    return suffix


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error with a remedy."""
    try:
        yield
    except OSError as error:
        cause = str(error.strerror or error).rstrip(".")
        raise InputError(
            f"Cannot write {path}: {cause}. Free some space, or write elsewhere."
        ) from error


@contextmanager
def replacing(path: Path, trial: bool = False) -> Iterator[Path]:
    """A temporary path. If the block succeeds and is no `trial`, its file and any that were written
    beside it take the place of `path` and its companions, and keep their permissions.

    Raises
    ------
    InputError
        If the system refuses to write or to rename them.
    """
    with writing(path), TemporaryDirectory(dir=path.resolve().parent, prefix=".fem_fit-") as name:
        folder = Path(name)
        # HDF5 and GDAL have their own words for a full disk, or none, so the disk itself is asked.
        try:
            yield folder / path.name
        except Exception:
            _check_room(folder, 2**20)  # they may have given back some of what they took
            raise
        _check_room(folder, 2**13)
        if not trial:
            _move_in(folder / path.name, path)


def _check_room(folder: Path, size: int) -> None:
    """Raise an OSError unless the largest file in `folder` could grow by so many bytes."""
    files = (file for file in folder.rglob("*") if file.is_file())
    largest = max(files, key=os.path.getsize, default=folder / "empty")
    with largest.open("ab") as stream:
        end = stream.tell()
        stream.write(os.urandom(size))  # which no file system can compress
        stream.truncate(end)


def _move_in(temporary: Path, path: Path) -> None:
    """Older companions go, since a reader would apply their index or system to the new file."""
    folder, target = temporary.parent, path.resolve()
    # Through a link, a GIS looks for them beside its target, and ParaView beside the link.
    home = (target if path.suffix.lower() in _SIDECARS else path).parent
    others = (file for file in folder.rglob("*") if file.is_file() and file != temporary)
    moves = {file: home / file.relative_to(folder) for file in others} | {temporary: target}
    for new, old in moves.items():
        if old.is_dir():
            raise InputError(f"Cannot write {path}: {old} is a folder. Choose another path.")
        old.parent.mkdir(exist_ok=True)
        if (model := old if old.exists() else target).exists():
            _copy_access(model, new)
    stale = set(_sidecars(path)) - set(moves.values())

    def finish() -> None:
        for file in stale:
            file.unlink(missing_ok=True)
        for new in filter(Path.exists, moves):
            shutil.move(new, moves[new])

    try:
        finish()
    except KeyboardInterrupt:  # half of a shapefile would be worse than the old or the new
        finish()
        raise


def _copy_access(old: Path, new: Path) -> None:
    """As far as this user and this file system allow."""
    about = old.stat()
    for owner in (-1, about.st_uid):
        with suppress(OSError):
            os.chown(new, owner, about.st_gid)
    with suppress(OSError):
        shutil.copystat(old, new)  # with access lists, but also the times
        os.utime(new)


def frames_folder(path: Path) -> Path:
    """Where a .pvd file has its frames."""
    return path.with_name(f"{path.name}.frames")


def _sidecars(path: Path) -> list[Path]:
    """Endings that start with * follow the whole name, and the others its stem."""
    if path.suffix.lower() == ".pvd":  # anything else that the user keeps there stays
        return list(frames_folder(path).glob("frame_[0-9]*vtu"))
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
