"""The data of a fit beside their residuals, as a table and as markers."""

from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.export.naming import Names, distinct
from fem_fit.io import Markers
from fem_fit.observations import Dataset
from fem_fit.parallel import Comm, gathered, joined, largest, offsets, total

if TYPE_CHECKING:
    import pandas as pd

MOST_POINTS = 100_000  # in a picture


def data_table(
    dataset: Dataset,
    names: Names,
    residuals: list[Floats],
    outliers: list[Mask] | None,
    gather: bool,
) -> "pd.DataFrame":
    """One row a point; `outlier`, if there is one, is the last column. Collective.

    Without `gather`, a rank gets the rows that it passed, indexed by their numbers among all.
    """
    import pandas as pd

    team, tables = _team(dataset), []

    def wanted(rows: np.ndarray) -> np.ndarray:
        return joined(team, rows) if gather else rows

    def numbers(count: int) -> pd.RangeIndex:
        starts = offsets(team, count)
        return pd.RangeIndex(*starts[[0, -1] if gather else [team.rank, team.rank + 1]], name="row")

    for observation, residual in zip(dataset.observations, residuals, strict=False):
        sample, width = observation.sample, int(np.prod(observation.data_shape))
        labels = observation.data_names or (names.slopes if sample.derivative else names.components)
        if len(labels) != width:
            labels = tuple(f"{observation.kind}_{i}" for i in range(width))
        columns = distinct([*names.coordinates, *labels, *(f"{n}_residual" for n in labels)])
        rows = np.hstack(
            [sample.points, sample.data.reshape(-1, width), residual.reshape(-1, width)]
        )
        tables.append(pd.DataFrame(wanted(rows), numbers(len(rows)), columns, copy=False))
    for tally, residual in zip(dataset.tallies, residuals[len(tables) :], strict=True):
        name, rows = tally.name or "total", np.full((tally.given, dataset.domain.dim + 2), np.nan)
        rows[tally.rows, :-1] = np.column_stack(
            [dataset.chart.to_user(tally.centres), tally.totals]
        )
        rows[:, -1], index = joined(team, residual), numbers(len(residual))
        columns = distinct([*names.coordinates, name, f"{name}_residual"])
        tables.append(pd.DataFrame(rows[index], index, columns))
    tables = dataset.arranged(tables) or tables
    table = pd.concat(dict(enumerate(tables)), names=["observation"]) if tables[1:] else tables[0]
    if outliers is not None:
        flags = np.concatenate([wanted(mask) for mask in dataset.arranged(outliers)])
        table[distinct([*table.columns, "outlier"])[-1]] = flags
    return table


def suspects_table(
    dataset: Dataset, names: Names, residuals: list[Floats], outliers: list[Mask] | None
) -> "pd.DataFrame | None":
    """The rows of `data_table` that a robust fit flags, on rank 0. Collective."""
    import pandas as pd

    if outliers is None:
        return None
    table = data_table(dataset, names, residuals, outliers, gather=False)
    parts = _team(dataset).gather(table[table.iloc[:, -1]].iloc[:, :-1])
    return pd.concat(parts).sort_index() if parts else None


def markers(dataset: Dataset, residuals: list[Floats], outliers: list[Mask] | None) -> Markers:
    """What rank 0 draws of the first observation's used points. Collective."""
    observation, team = dataset.observations[0], _team(dataset)
    sample, width = observation.sample, int(np.prod(observation.data_shape))
    errors = residuals[0].reshape(-1, width)
    used = np.flatnonzero(np.isfinite(errors).all(axis=1))
    starts = offsets(team, len(used))
    every = starts[-1] // MOST_POINTS + 1
    drawn = used[-starts[team.rank] % every :: every]  # the same however the rows are shared
    suspects = used[:0] if outliers is None else used[outliers[0][used]]
    plain = sample.derivative == 0 and sample.directions is None

    return Markers(
        points=gathered(team, dataset.chart.unwrapped(sample.points[drawn])),
        values=gathered(team, sample.data[drawn, :, 0]) if plain else None,
        residuals=gathered(team, errors[drawn]),
        suspects=gathered(team, dataset.chart.unwrapped(sample.points[suspects])),
        histogram=_histogram(team, errors[used]),
    )


def _histogram(team: Comm, errors: Floats) -> tuple[Floats, Floats]:
    reach = largest(team, errors) or 1.0
    bins = int(np.clip(team.allreduce(errors.size) ** 0.5, 15, 100))
    counts, edges = np.histogram(errors, bins, range=(-reach, reach))
    return total(team, counts), edges


def _team(dataset: Dataset) -> Comm:
    """The ranks among which the user's rows are divided."""
    return dataset.comm if dataset.distributed else MPI.COMM_SELF
