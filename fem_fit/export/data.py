"""The data of a fit beside their residuals, as a table and as markers."""

from typing import TYPE_CHECKING

import numpy as np

from fem_fit.arrays import Floats, Mask
from fem_fit.export.naming import Names, distinct
from fem_fit.io import Markers
from fem_fit.observations import Dataset
from fem_fit.parallel import joined

if TYPE_CHECKING:
    import pandas as pd


def data_table(
    dataset: Dataset, names: Names, residuals: list[Floats], outliers: list[Mask] | None
) -> "pd.DataFrame":
    """One row a point; `outlier`, if there is one, is the last column. Collective."""
    import pandas as pd

    tables = []
    for observation, residual in zip(dataset.observations, residuals, strict=False):
        sample, width = observation.sample, int(np.prod(observation.data_shape))
        labels = observation.data_names or (names.slopes if sample.derivative else names.components)
        if len(labels) != width:
            labels = tuple(f"{observation.kind}_{i}" for i in range(width))
        columns = distinct([*names.coordinates, *labels, *(f"{n}_residual" for n in labels)])
        rows = np.hstack(
            [sample.points, sample.data.reshape(-1, width), residual.reshape(-1, width)]
        )
        tables.append(pd.DataFrame(_everyones(dataset, rows), columns=columns).rename_axis("row"))
    for tally, residual in zip(dataset.tallies, residuals[len(tables) :], strict=True):
        name, rows = tally.name or "total", np.full((tally.given, dataset.domain.dim + 2), np.nan)
        rows[tally.rows, :-1] = np.column_stack(
            [dataset.chart.to_user(tally.centres), tally.totals]
        )
        rows[:, -1] = _everyones(dataset, residual)
        columns = distinct([*names.coordinates, name, f"{name}_residual"])
        tables.append(pd.DataFrame(rows, columns=columns).rename_axis("row"))
    tables = dataset.arranged(tables) or tables
    table = pd.concat(dict(enumerate(tables)), names=["observation"]) if tables[1:] else tables[0]
    if outliers is not None:
        flags = np.concatenate([_everyones(dataset, mask) for mask in dataset.arranged(outliers)])
        table[distinct([*table.columns, "outlier"])[-1]] = flags
    return table


def markers(dataset: Dataset, residuals: list[Floats], outliers: list[Mask] | None) -> Markers:
    """The points of the first observation that were used. Collective."""
    observation = dataset.observations[0]
    sample, width = observation.sample, int(np.prod(observation.data_shape))
    errors = residuals[0].reshape(-1, width)
    used = np.isfinite(errors).all(axis=1)
    plain = sample.derivative == 0 and sample.directions is None
    flags = np.zeros(len(used), bool) if outliers is None else outliers[0]
    return Markers(
        points=_everyones(dataset, dataset.chart.unwrapped(sample.points[used])),
        values=_everyones(dataset, sample.data[used, :, 0]) if plain else None,
        residuals=_everyones(dataset, errors[used]),
        outliers=_everyones(dataset, flags[used]),
    )


def _everyones(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    return joined(dataset.comm, rows) if dataset.distributed else rows
