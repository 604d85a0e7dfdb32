"""The times, regions and covariates that a user asks a fit about. All is collective."""

from typing import Any

import numpy as np
import shapely

from fem_fit.arguments.sources import as_regions
from fem_fit.errors import InputError
from fem_fit.geometry import Box
from fem_fit.inference.posterior import Posterior
from fem_fit.observations import Dataset
from fem_fit.observations.covariates import columns_of, queried
from fem_fit.observations.regions import Regions
from fem_fit.support.arrays import Floats
from fem_fit.support.parallel import joined, offsets, together


def at_time(posterior: Posterior, time: Any, points: Floats | None = None) -> Posterior:
    """At one `time`, or with `points` at one for each."""
    timeline, comm = posterior.dataset.timeline, posterior.dataset.comm
    with together(comm):
        if not timeline:
            if time is None:
                return posterior
            raise InputError("This fit has no times. Give them with its data, as time=.")
        if time is None and posterior.times is None:
            raise InputError("This fit is a series. Say when, as in time=fit.times[0].")
        times = np.array([posterior.times]) if time is None else timeline.queried(time)
        timeline.warn_of_gaps(times)
        count = 1 if points is None else len(points)
        if len(times) not in (1, count):
            raise InputError(f"Give one time, or one for each point, not {len(times)}.")
    if points is not None:
        return posterior.at(times + np.zeros(count))
    if np.isnan(every := comm.allgather(float(times[0]))).any() or np.ptp(every):
        raise InputError("Give one time, which is the same on every rank.")
    return posterior.at(every[0])


def regions(dataset: Dataset, given: Any) -> tuple[Regions, slice | int]:
    """Those of all the ranks, and which of them this rank passed."""
    comm, found = dataset.comm, as_regions(given, dataset.chart, dataset.comm)
    mine = slice(0, None)
    if comm.size > 1 and len(set(comm.allgather(found.digest()))) > 1:
        mine = slice(*offsets(comm, len(found))[comm.rank : comm.rank + 2])
        found = Regions(joined(comm, found.shapes), joined(comm, found.labels))
    return found, mine.start if isinstance(given, shapely.Geometry | Box | int) else mine


def covariates(dataset: Dataset, table: Any, points: Floats) -> dict[str, Floats]:
    """Those of the fit that `table` has, as its design codes them."""
    design = dataset.design
    with together(dataset.comm):
        if not design:
            if table is not None:
                raise InputError("This fit has no covariates. Give them with its data first.")
            return {}
        columns = columns_of(table, len(points), design.levels)
        return {name: queried(design, name, column) for name, column in columns.items()}
