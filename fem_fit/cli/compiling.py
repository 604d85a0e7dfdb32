"""Noticing that a kernel has to be compiled, so that a slow first run can say why."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache

from numba.core import event


class _Listener(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell = cache(tell)

    def on_start(self, _: object) -> None:
        self._tell()

    def on_end(self, _: object) -> None:
        pass


def on_compiling(tell: Callable[[], None]) -> AbstractContextManager[object]:
    """Within the block, call `tell` when Numba first misses its cache."""
    return event.install_listener("numba:compile", _Listener(tell))
