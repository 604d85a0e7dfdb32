"""The data of a fit beside their residuals, as a table and as markers."""

from typing import TYPE_CHECKING

import numpy as np

from fem_fit.export.bearings import AsGiven, bearings, turn
from fem_fit.export.naming import Names, distinct
from fem_fit.io import Markers
from fem_fit.likelihoods import Binomial
from fem_fit.model import Model
from fem_fit.observations import Dataset, Observation, PointObservation, Values
from fem_fit.observations.covariates import Column
from fem_fit.support.arrays import Floats, Mask
from fem_fit.support.parallel import Comm, gathered, joined, largest, offsets, total, unlimited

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

    team, tables = dataset.holders, []

    def wanted(rows: np.ndarray) -> np.ndarray:
        return joined(team, rows) if gather else rows

    def numbers(count: int) -> pd.RangeIndex:
        starts = offsets(team, count)
        return pd.RangeIndex(*starts[[0, -1] if gather else [team.rank, team.rank + 1]], name="row")

    for observation, block, residual in zip(
        dataset.observations, dataset.blocks, residuals, strict=True
    ):
        width = int(np.prod(observation.data_shape))
        labels = observation.data_names or (names.slopes if block.derivative else names.components)
        if len(labels) != width:
            labels = tuple(f"{observation.kind}_{i}" for i in range(width))
        columns = distinct([*names.coordinates, *labels, *(f"{n}_residual" for n in labels)])
        rows = np.hstack([observation.table(block, dataset.chart), residual.reshape(-1, width)])
        if names.given and labels == names.components:
            given = AsGiven.at(names, dataset.chart.crs, rows[:, :2])
            columns, arrays = zip(*given.arrays([*zip(columns, rows.T, strict=True)]), strict=True)
            rows = np.transpose(arrays)
        if names.bearing and labels == names.components:
            measured = rows[:, -4:-2]
            angles, fitted = (
                bearings(v, names.convention) for v in (measured, measured - rows[:, -2:])
            )
            columns = distinct([*columns, names.bearing, f"{names.bearing}_residual"])
            rows = np.column_stack([rows, angles, turn(angles, fitted)])
        tables.append(table := pd.DataFrame(wanted(rows), numbers(len(rows)), columns, copy=False))
        if dataset.timeline and isinstance(observation, PointObservation):
            assert observation.block.times is not None
            times = dataset.timeline.shown(wanted(observation.block.times))
            table[distinct([*table.columns, names.time])[-1]] = times
        for name, column in _beside(observation).items():
            cells = wanted(column.values)
            if column.levels is not None:
                cells = pd.Categorical.from_codes(
                    np.nan_to_num(cells, nan=-1).astype(int), column.levels
                )
            table[distinct([*table.columns, name])[-1]] = cells
    if not tables:  # a boundary-value problem
        labels = (*names.components, *(f"{name}_residual" for name in names.components))
        return pd.DataFrame(index=numbers(0), columns=[*names.coordinates, *labels], dtype=float)
    table = pd.concat(dict(enumerate(tables)), names=["observation"]) if tables[1:] else tables[0]
    if outliers is not None:
        flags = np.concatenate([wanted(mask) for mask in outliers])
        table[distinct([*table.columns, "outlier"])[-1]] = flags
    return table


def _beside(observation: Observation) -> dict[str, Column]:
    """What else is known of each row: its covariates, and the size behind a count."""
    sizes = observation.block.sizes if isinstance(observation, PointObservation) else None
    name = "trials" if isinstance(observation.likelihood, Binomial) else "exposure"
    return {**({} if sizes is None else {name: Column(sizes)}), **observation.covariates}


def suspects_table(
    dataset: Dataset, names: Names, residuals: list[Floats], outliers: list[Mask] | None
) -> "pd.DataFrame | None":
    """The rows of `data_table` that a robust fit flags, on rank 0. Collective."""
    import pandas as pd

    if outliers is None:
        return None
    table = data_table(dataset, names, residuals, outliers, gather=False)
    parts = unlimited(dataset.holders).gather(table[table.iloc[:, -1]].iloc[:, :-1])
    return pd.concat(parts).sort_index() if parts else None


def markers(
    model: Model,
    residuals: list[Floats],
    outliers: list[Mask] | None,
    time: float | Floats | None = None,
) -> Markers:
    """What rank 0 draws of the used points of the first observation at points. Collective.

    With a `time`, they are those of the frame at that time, if there is one.
    """
    dataset, team = model.dataset, model.dataset.holders
    nothing = Values(np.empty((0, dataset.domain.dim)), np.empty((0, *model.layout.shape)))
    at_points = (
        (i, o) for i, o in enumerate(dataset.observations) if isinstance(o, PointObservation)
    )
    first, observation = next(at_points, (None, nothing))
    block, width = observation.block, int(np.prod(observation.data_shape))
    errors = (block.data if first is None else residuals[first]).reshape(-1, width)
    used = np.flatnonzero(np.isfinite(errors).all(axis=1))
    if time is not None and (timeline := dataset.timeline) and block.times is not None:
        frames = timeline.frames[timeline.nearest(block.times[used])]
        used = used[np.abs(frames - time) < 0.01 * timeline.step]
    starts = offsets(team, len(used))
    every = starts[-1] // MOST_POINTS + 1
    drawn = used[-starts[team.rank] % every :: every]  # the same however the rows are shared
    suspects = used[:0] if outliers is None else used[outliers[first or 0][used]]
    shown = block.data[drawn, :, 0] / (1 if block.sizes is None else block.sizes[drawn, None])
    return Markers(
        points=gathered(team, dataset.chart.unwrapped(block.points[drawn])),
        values=gathered(team, shown) if block.measures_values else None,
        residuals=gathered(team, errors[drawn]),
        suspects=gathered(team, dataset.chart.unwrapped(block.points[suspects])),
        histogram=_histogram(team, errors[used]),
    )


def _histogram(team: Comm, errors: Floats) -> tuple[Floats, Floats]:
    reach = largest(team, errors) or 1.0
    bins = int(np.clip(team.allreduce(errors.size) ** 0.5, 15, 100))
    counts, edges = np.histogram(errors, bins, range=(-reach, reach))
    return total(team, counts), edges
