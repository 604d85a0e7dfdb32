"""What a user asks first of a fit: how good it is, and over what distance the field varies."""

from contextlib import suppress
from typing import Any

import numpy as np

from fem_fit.errors import SolverError
from fem_fit.inference.left_out import has_left_out, leave_one_out
from fem_fit.inference.noise import noise_levels, std_of_measurement
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.inference.survey import Survey
from fem_fit.io.units import unit_of
from fem_fit.observations import Observation, PointObservation
from fem_fit.report.reach import correlation_axes
from fem_fit.support.arrays import Floats, chunks
from fem_fit.support.parallel import share, total

# Leaving each datum out costs a few factorisations, which is little beside a search. Up to these
# sizes it also needs little memory, and beyond them GCV's estimate is close to it.
FEW_POINTS, FEW_UNKNOWNS = 20_000, {2: 40_000, 3: 4000}
FEW_SOLVED = 3e6  # exact data times unknowns, as each of them costs a solve
PROBES = 1000
LEAST_LEFT = 0.02  # of the degrees of freedom; with fewer, the residuals say little


def answers(posterior: Posterior, findings: Findings, is_new: bool) -> dict[str, Any]:
    """Keys of `Fit.info`. A list has an entry for each observation. Collective.

    Unless the fit `is_new`, it was loaded, and nothing is solved.
    """
    searched = is_new and bool(posterior.searched or posterior.criterion)
    dataset, (errors, method) = posterior.dataset, _expected_errors(posterior, findings, searched)
    named = next((o for o in dataset.observations if o.coordinate_names), None)
    axes = (
        named.coordinate_names if named and named.coordinate_names else "xyz"[: dataset.domain.dim]
    )
    return {
        "expected_error": errors,
        "expected_error_by": method,
        "expected_error_in_gaps": _in_gaps(posterior) if method == "leave-one-out" else None,
        "noise": [each.tolist() for each in noise_levels(posterior, findings)],
        "correlation_axes": [
            {"distance": distance, "direction": direction}
            for distance, direction in correlation_axes(posterior) or ()
        ],
        "quantities": [
            [{"name": name, "unit": _unit(o, name)} for name in o.data_names or ()]
            for o in dataset.observations
        ],
        "axes": [{"name": name, "unit": _unit(named, name)} for name in axes],
    }


def _unit(observation: Observation | None, name: str) -> str | None:
    own = observation.attributes.get(name, {}) if isinstance(observation, PointObservation) else {}
    return own.get("units") or unit_of(name) or None


def _expected_errors(
    posterior: Posterior, findings: Findings, searched: bool
) -> tuple[list[Any], str | None]:
    """The rms error of predicting a datum from the others, and how it was found."""
    model, dataset, unknowns = posterior.model, posterior.dataset, posterior.field.unknowns
    exact, noisy = model.equations(True), model.equations(False) * (1 - dataset.copies)
    small = dataset.used <= FEW_POINTS and unknowns <= FEW_UNKNOWNS[min(dataset.domain.tdim, 3)]
    cheap = small and not dataset.regions and exact * unknowns <= FEW_SOLVED
    if cheap and dataset.used and searched and posterior.is_judged and has_left_out(posterior):
        with suppress(SolverError):  # a fit may be sound and yet too stiff for its inverse
            misses = leave_one_out(posterior).residuals
            return _rms(posterior, findings, misses, 1.0), "leave-one-out"
    left = 1 - (posterior.edf - exact) / noisy if noisy else 0.0
    if left < LEAST_LEFT:
        return [None] * len(dataset.blocks), None
    found = zip(_rms(posterior, findings, findings.residuals, left), dataset.blocks, strict=True)
    return [None if block.stays_apart else each for each, block in found], "gcv"


def _in_gaps(posterior: Posterior) -> Any:
    """The rms std of a new value, over the data's convex hull. Along tracks or around a hole, each
    datum has close neighbours, and so leaving one out says nothing of the places between.
    """
    dataset = posterior.dataset
    unknown = dataset.design and set(dataset.design.levels) - set(dataset.coverages)
    plain = all(block.measures_values and block.sizes is None for block in dataset.points)
    if unknown or not plain or dataset.timeline:
        return None
    probes = Survey.of(posterior.model).within_hull(PROBES)
    probes = dataset.chart.to_user(probes[dataset.domain.contains(probes)])
    std = std_of_measurement(posterior, probes[share(dataset.comm, len(probes))], None, None)
    squares, counts = total(dataset.comm, [np.nansum(std**2, axis=0), np.isfinite(std).sum(axis=0)])
    return (
        np.sqrt(squares / counts).reshape(posterior.model.layout.shape).tolist()
        if counts.all()
        else None
    )


def _rms(posterior: Posterior, findings: Findings, arrays: list[Floats], left: float) -> list[Any]:
    """Of each component, over the rows that are no outliers, divided by `left`."""
    result = []
    for number, array in enumerate(arrays):
        sums = np.zeros((2, *array.shape[1:]))
        for part in chunks(len(array), 4):
            rows = array[part][
                slice(None) if findings.outliers is None else ~findings.outliers[number][part]
            ]
            sums += [np.nansum(rows**2, axis=0), np.isfinite(rows).sum(axis=0)]
        squares, counts = total(posterior.dataset.holders, sums)
        result.append((np.sqrt(squares / counts) / left).tolist() if counts.all() else None)
    return result
