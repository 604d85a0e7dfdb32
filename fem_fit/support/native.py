"""Loops that Numba compiles to machine code.

Write them out entry by entry: assigning one array to a slice of another takes seconds to compile.
"""

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


def native(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, with the code kept for later runs if there is room to keep it."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**options)(function)
        with suppress(RuntimeError):  # Numba found no cache folder that it can write to
            kernel._cache = _Cache(function)
        return kernel

    return decorate


class _Cache(FunctionCache):
    """One whose disk may fill, and which several processes may write at once."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _Files

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _Files(IndexDataCacheFile):
    """Numba numbers a function's files of code, and lists each in its index before writing it.
    After a failure or a race, the index could then name code for other types or an older source.
    Here a file is named for what it holds, and listed once it is whole.
    """

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int.from_bytes(sha256(repr(key).encode()).digest()[:8]))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})
