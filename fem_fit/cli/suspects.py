"""Warnings of numbers that probably stand for no measurement."""

import numpy as np
import pandas as pd

from fem_fit.cli.columns import Columns
from fem_fit.cli.coords import quoted
from fem_fit.io.voids import survey, void_codes
from fem_fit.support.parallel import Comm, joined


def suspect_codes(comm: Comm, columns: Columns) -> list[str]:
    """Of numbers such as -9999 that stand far from all the others in their column. Collective."""
    messages = list(columns.warnings)
    # The advice has to name columns and numbers that are in the file.
    own = columns.values if columns.speeds is None else columns.speeds
    tables = [columns.points, own]
    tables += [] if columns.covariates is None else [columns.covariates.select_dtypes("number")]
    for name, column in (each for table in tables for each in table.items()):
        for code in void_codes(joined(comm, survey(column.to_numpy(float)))):
            messages.append(
                f"{code:g} in column {name} looks like a code for missing data, but was "
                f"fitted as a number. To drop those rows, add --missing {code:.17g}"
            )
    values = columns.values.to_numpy()
    zeros, count = comm.allreduce(int(np.sum(~values.any(axis=1)))), comm.allreduce(len(values))
    if values.shape[1] > 1 and 0.1 * count < zeros < count:
        condition = " or ".join(f"{quoted(name)} != 0" for name in own)
        messages.append(
            f"{zeros:,} of {count:,} vectors are exactly zero, and were fitted as such. If "
            f"zero marks a masked vector, add --where '{condition}'"
        )
    return messages


def extremes(comm: Comm, column: pd.Series) -> tuple[float, float]:
    """The least and the greatest number on any rank; NaN if there is none. Collective."""
    ends = joined(comm, np.array([column.min(), column.max()]))
    return np.fmin.reduce(ends), np.fmax.reduce(ends)
