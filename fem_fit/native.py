"""Loops that Numba compiles to machine code.

Write them out entry by entry: assigning one array to a slice of another takes seconds to compile.
"""

from collections.abc import Callable
from typing import Any

import numba


def native(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, with the code kept for later runs if there is a folder to keep it in."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no cache folder that it can write to
            return numba.njit(**options)(function)

    return decorate
