"""`fem-fit tracks`: one instant of a flow, from the positions of particles over time."""

from argparse import Namespace
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import pandas as pd

from fem_fit.cli.columns import open_table
from fem_fit.cli.console import Outcome
from fem_fit.cli.coords import label, obvious_coords
from fem_fit.cli.laws import over_the_edge
from fem_fit.cli.lengths import settle_for_data
from fem_fit.cli.model import model_of, shape_files
from fem_fit.cli.outputs import check_outputs, write_outputs
from fem_fit.cli.settings import account_of
from fem_fit.errors import InputError, warn
from fem_fit.fitting import fit
from fem_fit.io.tables import locate
from fem_fit.observations import Accelerations, Values
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import on_root


@dataclass(frozen=True)
class Motion:
    """Of the particles whose tracks pass through the `instant`."""

    instant: float
    tracks: int  # in the whole table
    points: pd.DataFrame
    velocities: pd.DataFrame
    accelerations: Floats
    errors: Floats  # (particle, 2): of those two, for a unit error in each position
    warnings: tuple[str, ...] = ()


def run(arguments: Namespace) -> Outcome:
    """Read the tracks, differentiate them, fit, and write. Collective."""
    comm = MPI.COMM_WORLD
    inputs = [locate(path)[0] for path in (*arguments.files, *shape_files(arguments)) if path]
    files = on_root(comm, lambda: check_outputs(arguments, inputs))
    motion = on_root(comm, lambda: read_motion(arguments))
    for message in motion.warnings:
        warn(message)
    errors = motion.errors / np.median(motion.errors, axis=0)
    data = [Values(motion.points, motion.velocities, sigma=errors[:, :1])]
    if arguments.viscosity is not None:
        data.append(Accelerations(motion.points, motion.accelerations, sigma=errors[:, 1:]))
    arguments.crs = arguments.crs or "none"
    settle_for_data(arguments, data[0], False, motion.points.agg(["min", "max"]).to_numpy())
    result = fit(*data, groups=arguments.blocks, **model_of(arguments, None))
    write_outputs(comm, result, arguments, {})
    account, edge = account_of(result, arguments), over_the_edge(result, arguments)
    row = f"{len(errors):,} of {motion.tracks:,} pass through the time {motion.instant:g}"
    info = {"instant": motion.instant, "tracks": motion.tracks} | account.info | edge.info
    return Outcome(info, {"tracks": row} | account.rows | edge.rows).with_files(files)


def read_motion(arguments: Namespace) -> Motion:
    """A parabola is fitted to the positions of each track that are nearest to the instant."""
    if arguments.window < 3:
        raise InputError("--window must be 3 or more, as an acceleration needs three positions.")
    table = open_table(arguments, arguments.files)[0]
    track, clock = table.find(arguments.id), table.find(arguments.clock)
    coords = [table.find(name) for name in arguments.coords or ()]
    coords = coords or obvious_coords(table, [track, clock])
    if len(coords) not in (2, 3) or len({track, clock, *coords}) < len(coords) + 2:
        raise InputError(f"Name an id, a time, and 2 or 3 other --coords. {table.choices()}")
    axes = [label(table.names[column]) for column in coords]
    numbers = np.column_stack([table.numbers(column) for column in (clock, *coords)])
    known = np.isfinite(numbers).all(axis=1) & ~table.is_missing(track)
    numbers, ids = numbers[known], pd.factorize(table.text(track).to_numpy()[known])[0]
    times = np.unique(numbers[:, 0])
    middle = float(times[len(times) // 2]) if len(times) else 0.0
    instant = middle if arguments.instant is None else arguments.instant
    rows = pd.DataFrame({"id": ids, "lag": numbers[:, 0] - instant})
    if rows.duplicated().any():
        line = table.lines[known][rows.duplicated()][0]
        raise InputError(
            f"A track has two positions at one time, on line {line}. "
            "Check --id and --time, or pick one run with --where."
        )
    rows = rows.sort_values("lag", key=abs, kind="stable").groupby("id").head(arguments.window)
    lags = rows.groupby("id")["lag"].transform
    rows = rows[(lags("size") >= 3) & (lags("min") < 0) & (lags("max") > 0)]
    if rows.empty:
        raise InputError(
            f"No track has three positions about the time {instant:g}, with one on each side. "
            "Check --id, or give another --instant."
        )
    which, step = pd.factorize(rows["id"], sort=True)[0], rows["lag"].abs().max()
    powers = (rows["lag"].to_numpy()[:, None] / step) ** np.arange(3)
    sums = np.zeros((which.max() + 1, 3, 3 + len(coords)))
    np.add.at(
        sums, which, powers[:, :, None] * np.hstack([powers, numbers[rows.index, 1:]])[:, None]
    )
    inverses, units = np.linalg.inv(sums[:, :, :3]), np.array([1, 1 / step, 2 / step**2])
    points, velocities, accelerations = np.moveaxis(
        inverses @ sums[:, :, 3:] * units[:, None], 1, 0
    )
    return Motion(
        *(instant, int(ids.max()) + 1, pd.DataFrame(points, columns=axes)),
        *(pd.DataFrame(velocities, columns=[*"uvw"][: len(axes)]), accelerations),
        (np.sqrt(inverses.diagonal(0, 1, 2)) * units)[:, 1:],
        tuple(table.warnings),
    )
