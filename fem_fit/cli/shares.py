"""The rows of a table, divided among the ranks in the file's order."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fem_fit.cli.columns import Columns, asks_for_file, read_columns
from fem_fit.io.tables.shares import read_share
from fem_fit.support.parallel import Comm, together


def own_columns(comm: Comm, arguments: Namespace) -> Columns:
    """This rank's rows, with the counts and warnings of the whole file. Collective."""
    joined = arguments.files[1:] or asks_for_file(arguments)
    if not joined and (source := read_share(arguments.files[0], comm)) is not None:
        columns = read_columns(arguments, source)
        del source
        if arrow := sys.modules.get("pyarrow"):  # it keeps what it frees, which the fit needs
            arrow.default_memory_pool().release_unused()
        return columns
    with together(comm):
        whole = read_columns(arguments) if comm.rank == 0 else None
    if whole is None:
        return comm.recv(source=0)
    if comm.size == 1:
        return whole
    ends = len(whole.lines) * np.arange(comm.size + 1) // comm.size
    for rank in range(1, comm.size):  # in turn, so that there is never a second copy of all
        comm.send(_part(whole, slice(ends[rank], ends[rank + 1])), rank)
    return _part(whole, slice(ends[1]))


def _part(columns: Columns, rows: slice) -> Columns:
    """Copied, since a view would keep all the rows in memory."""
    parts: dict[str, Any] = {
        name: array[rows].copy()
        for name, array in vars(columns).items()
        if isinstance(array, np.ndarray | pd.DataFrame)
    }
    return replace(columns, **parts)
