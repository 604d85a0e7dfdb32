"""What `fit` adds to the observations: a transform, and covariates that are known everywhere."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_fit.arguments.coverages import as_coverage
from fem_fit.errors import InputError, warn
from fem_fit.geometry.coverage import Coverage
from fem_fit.likelihoods import Link
from fem_fit.observations import Dataset, Observation, PointObservation, Totals, Values
from fem_fit.observations.covariates import Column
from fem_fit.observations.point_checks import refuse
from fem_fit.support.parallel import Comm, together, total


def link_of(
    observations: Sequence[Observation], transform: object, comm: Comm, holders: Comm
) -> Link:
    """The one that `transform` names. `holders` share the rows. Collective."""
    with together(comm):
        if transform not in (None, "log", "sqrt"):
            raise InputError(f'transform must be "log" or "sqrt", not {transform!r}.')
        if transform and not observations:
            raise InputError(
                "transform is for Values and Totals, and there are none. Leave it out."
            )
    if transform != "log":
        return Link(transform or "identity")
    values = [
        each.block.complete().data.ravel() for each in observations if isinstance(each, Values)
    ]
    data = np.concatenate([np.empty(0), *values])
    return Link("log", _shift(data[data >= 0], holders))


def transformed(observations: Sequence[Observation], link: Link) -> Sequence[Observation]:
    for each in observations if link else ():
        problem = f'transform="{link.name}" meets a negative value'
        remedy = "Set it to 0 if it means none, or to NaN if it is missing."
        if isinstance(each, Values):
            refuse(each.block.data < 0, problem, remedy)
        elif isinstance(each, Totals):
            remedy = "Cut that region out of the domain, or give it a small total."
            refuse(each.totals <= 0, f'transform="{link.name}" meets a total of 0 or less', remedy)
    return [each.changed(link=link) if link else each for each in observations]


def _shift(data: np.ndarray, comm: Comm) -> float:
    """0, unless some data are. Then a value that is small among the positive ones: two standard
    deviations below the mean of their logarithms, which is Stahel's rule for lognormal data.
    """
    logs = np.log(data[data > 0])
    zeros, count, summed = total(comm, [len(data) - len(logs), len(logs), logs.sum()])
    if not zeros:
        return 0.0
    if not count:
        raise InputError('Every value is 0, which has no logarithm. Use transform="sqrt".')
    spread = np.sqrt(total(comm, np.sum((logs - summed / count) ** 2)) / count)
    return float(f"{np.exp(summed / count - 2 * spread):.3g}")


def checked_sources(sources: Any, observations: Sequence[Observation]) -> dict[str, Any]:
    if sources is None:
        return {}
    if not isinstance(sources, Mapping) or any(isinstance(s, np.ndarray) for s in sources.values()):
        raise InputError(
            'fit takes covariates that are known everywhere, as in {"elev": "dem.tif"}. Give those '
            "at the data as Values(points, values, covariates=table)."
        )
    if sources and not observations:
        raise InputError("The effects of covariates are estimated from data. Pass some.")
    return {str(name): source for name, source in sources.items()}


def with_sources(
    observations: Sequence[Observation],
    sources: Mapping[str, Any],
    gather: Callable[[Sequence[Observation]], Dataset],
) -> tuple[Dataset, dict[str, Coverage]]:
    """The dataset that `gather` makes, with the covariates that are known everywhere sampled for
    the points that lack them; and those covariates. Collective.
    """
    if not sources:
        return gather(observations), {}
    bare, coverages = gather([each.changed(covariates={}) for each in observations]), {}
    for name, source in sources.items():
        own = [each.covariates[name].levels for each in observations if name in each.covariates]
        is_factor = any(levels is not None for levels in own) or None
        coverages[name] = found = as_coverage(source, name, bare.domain, bare.comm, is_factor)
        observations = [
            _sampled(bare, each, block.rows, name, found)
            if isinstance(each, PointObservation)
            else each
            for each, block in zip(observations, bare.blocks, strict=True)
        ]
    result = gather(observations)
    missing = bare.missing + bare.used - result.used
    return replace(result, missing=missing, outside=bare.outside), coverages


def _sampled[O: PointObservation](
    dataset: Dataset, observation: O, used: np.ndarray, name: str, source: Coverage
) -> O:
    """A column of its own is kept, as it was measured on the spot."""
    comm, points = dataset.comm, observation.positions
    used, known = used - dataset.first_row(observation)[0], np.isfinite(points).all(axis=1)
    values = np.full(len(points), np.nan)
    with together(comm):
        values[known] = source(points[known])
    gaps = used[np.isnan(values[used])]
    beyond = points[gaps][~source.reaches(points[gaps])]
    count, lacking, off = total(comm, [len(used), len(gaps), len(beyond)]).astype(int)
    if off or 2 * lacking > count:
        raise InputError(
            f"The source of {name} does not cover the domain: {off or lacking:,} of the {count:,} "
            f"data lie {'beyond it' if off else 'where it has no value'}. Give one that covers "
            "them all, or a smaller domain."
        )
    column = observation.covariates.get(name)
    if column is None and lacking:
        warn(f"The source of {name} has no value at {lacking:,} of the data, which are dropped.")
    if column is None:
        column = Column(values, source.levels)
    elif source.levels is not None:
        column = column.as_factor()
    else:
        _warn_of_mismatch(comm, name, np.column_stack([column.values, values])[used])
    return observation.changed(covariates={**observation.covariates, name: column})


def _warn_of_mismatch(comm: Comm, name: str, pairs: np.ndarray) -> None:
    """The effect is fitted to the column and applied to the source, so they must be one thing."""
    own, other = pairs[np.isfinite(pairs).all(axis=1)].T
    count, first, second = total(comm, [len(own), own.sum(), other.sum()])
    means = np.array([first, second]) / max(count, 1)
    spread, misfit = total(comm, [np.sum((own - means[0]) ** 2), np.sum((own - other) ** 2)])
    if misfit > spread / 2 > 0:
        warn(
            f"The data's column {name} disagrees with its source: their means at the data are "
            f"{means[0]:.4g} and {means[1]:.4g}, and they differ by {np.sqrt(misfit / count):.3g} "
            "rms. Check the units and the crs, or rename one so that the source alone is used."
        )


def warn_of_unseen_levels(dataset: Dataset) -> None:
    for name, source in dataset.coverages.items():
        assert dataset.design
        if source.levels and (levels := dataset.design.levels[name]):
            seen = {levels[code] for code in dataset.design.seen[name]}
            if unseen := [level for level in source.levels if level not in seen]:
                warn(
                    f"No data have the levels {', '.join(unseen):.200} of {name}, so the fit is "
                    "NaN where those are. Merge them with levels that the data have."
                )
