"""The figures of a fit, for scripts. `wording` puts them into lines for people."""

from typing import Any

import numpy as np

from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.observations.timing import remarks_on
from fem_fit.support.arrays import chunks
from fem_fit.support.parallel import total


def describe(posterior: Posterior, findings: Findings, seconds: float) -> dict[str, Any]:
    """Plain numbers and text, ready for JSON. Collective."""
    model, dataset, holders = posterior.model, posterior.dataset, posterior.dataset.holders
    residuals, outliers = findings.residuals, findings.outliers
    kept = (
        residuals if outliers is None else [r[~o] for r, o in zip(residuals, outliers, strict=True)]
    )
    sums = [
        (sum(np.nansum(r[part] ** 2) for part in chunks(len(r), 1)), np.isfinite(r).sum())
        for r in kept
    ]
    squares, counts = total(holders, sums).reshape(-1, 2).T
    cv_error, link, timeline = None, dataset.link, dataset.timeline
    if posterior.held_out_misfit is not None:
        noisy = [block for block in dataset.points if not block.exact]
        weight = sum(np.broadcast_to(s.weights, s.data.shape).sum() for s in noisy)
        cv_error = float(np.sqrt(posterior.held_out_misfit / total(dataset.comm, weight)))
    return {
        "points": dataset.used,
        "regions": sum(map(len, dataset.regions)),
        "regions_dropped": sum(block.given - len(block) for block in dataset.regions),
        "missing": dataset.missing,
        "outside": dataset.outside,
        "outliers": None if outliers is None else int(total(holders, sum(map(np.sum, outliers)))),
        "domain": repr(dataset.domain),
        "breaks": dataset.domain.breaks and dataset.domain.breaks.describe(),
        "crs": dataset.chart.crs,
        "coordinates": dataset.chart.describe(),
        "length_unit": dataset.chart.unit,
        "components": ["east", "north", "up"][: dataset.domain.dim]
        if dataset.chart.turns
        else None,
        "bounds": [float(link.inverse(b)) if np.isfinite(b) else None for b in model.bounds],
        "link": link.name if link else None,
        "shift": link.shift,
        "dispersion": posterior.noise if model.likelihood.link else None,
        "frames": timeline and len(timeline.frames),
        "period": timeline and [*map(timeline.named, timeline.span)],
        "series_notes": remarks_on(timeline, dataset.wander) if timeline else [],
        "duration": model.energy.duration,
        "time_unit": "days" if timeline and timeline.is_dated else None,
        "effects": _effects(posterior),
        "coefficients": posterior.coefficients or {},
        "space": repr(model.space),
        "unknowns": posterior.field.unknowns,
        "limited_by_mesh": bool(posterior.limited),
        "energy": repr(model.energy),
        "law": posterior.law and repr(posterior.law),
        "order": model.energy.order,
        "length": model.energy.length,
        "anisotropy": model.energy.stretch,
        "rho": getattr(model.energy, "rho", None),
        "div_energy": posterior.energies and float(posterior.energies[0]),
        "curl_energy": posterior.energies and float(posterior.energies[1]),
        "smoothing": model.prior.weight,
        "criterion": posterior.criterion,
        "std_factor": posterior.std_factor,
        "edf": float(posterior.edf),
        "residual_rms": np.sqrt(squares / np.maximum(counts, 1)).tolist(),
        "cv_error": cv_error,
        "solver": posterior.solver,
        "iterations": posterior.iterations,
        "ranks": dataset.comm.size,
        "seconds": seconds,
    }


def _effects(posterior: Posterior) -> dict[str, list[float]]:
    """The estimate and the standard error of each, for each component."""
    if ancillary := posterior.dataset.ancillary:
        return ancillary.effects
    if not (effects := posterior.field.effects) or posterior.effect_root is None:
        return {}
    errors = posterior.std_factor * np.sqrt(
        posterior.variance * np.sum(posterior.effect_root**2, axis=1)
    )
    errors = np.broadcast_to(errors.reshape(len(effects.estimates), -1), effects.estimates.shape)
    count, names = effects.estimates.shape[1], posterior.dataset.observations[0].data_names
    prefixes = [f"{name}:" for name in names or range(count)] if count > 1 else [""]
    return {
        prefix + label: [float(estimate), float(error)]
        for prefix, *columns in zip(prefixes, effects.estimates.T, errors.T, strict=True)
        for label, estimate, error in zip(effects.design.labels, *columns, strict=True)
    }
