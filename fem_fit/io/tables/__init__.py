"""A reader for each format of table. Each module's `read(file, layer)` gives a `Source`."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from fem_fit.errors import FitError, InputError
from fem_fit.io.files import split_layer
from fem_fit.io.tables.formats import reader_of
from fem_fit.io.tables.source import Source
from fem_fit.io.tables.wkt import with_positions

__all__ = ["explained", "locate", "read_source", "reader_of"]


def locate(path: Path) -> tuple[Path, str | None]:
    """The file and the layer of `file:layer`. Any other path, a pipe too, is left as it is."""
    try:
        return split_layer(path)
    except InputError:
        return path, None


def read_source(path: Path) -> Source:
    """All the rows."""
    file, layer = locate(path)
    name = reader_of(file, layer)
    with explained(file):
        file.stat()
        if layer is not None and name in ("delimited", "parquet", "las"):
            raise InputError(f"{file} holds one table. Leave out :{layer}")
        source: Source = import_module(f"fem_fit.io.tables.{name}").read(file, layer)
        source = (
            with_positions(file, source) if name in ("delimited", "excel", "parquet") else source
        )
    if not len(source.lines):
        raise InputError(f"{path} has no rows. Check that it is the right file.")
    return source


@contextmanager
def explained(file: Path) -> Iterator[None]:
    """Turn whatever goes wrong in reading `file` into an error with a remedy."""
    suffix = file.suffix.lower()
    try:
        yield
    except (FitError, MemoryError):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        if isinstance(error, OSError) and error.strerror and (error.errno or 0) > 0:
            raise InputError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"Cannot read {file} ({cause}). Check that it is whole, and that {suffix or 'text'} "
            "is its format."
        ) from error
