"""The account of a fit, for scripts and for people."""

from typing import Any

import numpy as np

from fem_fit.arrays import chunks
from fem_fit.inference.noise import noise_levels
from fem_fit.inference.posterior import Findings, Posterior
from fem_fit.parallel import total

_CRITERIA = {"reml": "by REML", "gcv": "by GCV", "cv": "by cross-validation of groups"}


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
        "bounds": [float(link.inverse(b)) if np.isfinite(b) else None for b in model.bounds],
        "link": link.name if link else None,
        "shift": link.shift,
        "dispersion": posterior.variance if model.likelihood.link else None,
        "frames": timeline and len(timeline.frames),
        "period": timeline and [*map(timeline.named, timeline.span)],
        "duration": model.energy.duration,
        "time_unit": "days" if timeline and timeline.is_dated else None,
        "effects": _effects(posterior),
        "space": repr(model.space),
        "unknowns": posterior.field.unknowns,
        "limited_by_mesh": bool(posterior.limited),
        "energy": repr(model.energy),
        "order": model.energy.order,
        "length": model.energy.length,
        "anisotropy": model.energy.stretch,
        "rho": getattr(model.energy, "rho", None),
        "div_energy": posterior.energies and float(posterior.energies[0]),
        "curl_energy": posterior.energies and float(posterior.energies[1]),
        "smoothing": model.prior.weight,
        "criterion": posterior.criterion,
        "edf": float(posterior.edf),
        "residual_rms": np.sqrt(squares / np.maximum(counts, 1)).tolist(),
        "noise": [each.tolist() for each in noise_levels(posterior, findings)],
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
    errors = np.sqrt(posterior.variance * np.sum(posterior.effect_root**2, axis=1))
    count, names = effects.estimates.shape[1], posterior.dataset.observations[0].data_names
    prefixes = [f"{name}:" for name in names or range(count)] if count > 1 else [""]
    return {
        prefix + label: [float(estimate), float(error)]
        for prefix, column in zip(prefixes, effects.estimates.T, strict=True)
        for label, estimate, error in zip(effects.design.labels, column, errors, strict=True)
    }


def _scale(info: dict[str, Any]) -> str:
    if info["dispersion"] is not None:
        law = "Poisson, log of the rate" if info["link"] == "log" else "binomial, log of the odds"
        return f"{law}; the variance is {info['dispersion']:.3g} times the law's"
    shift = f" plus {info['shift']:g}" * bool(info["shift"])
    return f"{info['link']} of the data{shift}; results are medians, in the data's units"


def as_rows(info: dict[str, Any]) -> dict[str, str]:
    """A label and a line of text for each thing worth saying."""
    causes = {"with missing numbers": info["missing"], "outside the domain": info["outside"]}
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    limited = ", too coarse for the detail in the data" if info["limited_by_mesh"] else ""
    unit = info["length_unit"]
    rows = {
        "points": (info["points"] or dropped)
        and f"{info['points']:,} used, " + (f"dropped {dropped}" if dropped else "none dropped"),
        "regions": info["regions"]
        and f"{info['regions']:,} used, {info['regions_dropped']:,} lack a total or an area",
        "breaks": info["breaks"],
        "crs": info["coordinates"],
        "units": info["length_unit"]
        and (f"densities per square {unit}" if info["regions"] else f"derivatives per {unit}"),
        "bounds": info["bounds"] != [None, None] and repr(tuple(info["bounds"])),
        "outliers": info["outliers"] is not None and f"{info['outliers']:,} suspected",
        "series": info["frames"]
        and f"{info['frames']:,} frames from {' to '.join(info['period'])}, correlated over "
        + f"{info['duration']:.3g} {info['time_unit'] or 'units of time'}",
        "scale": info["link"] and _scale(info),
        "effects": "\n".join(
            f"{name} {estimate:.4g} ± {error:.2g}"
            for name, (estimate, error) in info["effects"].items()
        ),
        "space": f"{info['space']}, {info['unknowns']:,} unknowns{limited}",
        "energy": info["energy"],
        "roughness": info["rho"]
        and f"{info['div_energy']:.4g} divergence, {info['curl_energy']:.4g} curl",
        "smoothing": f"{info['smoothing']!r} {_CRITERIA.get(info['criterion'], '')}".strip(),
        "edf": f"{info['edf']:,.1f} effective degrees of freedom",
        "residual": info["residual_rms"]
        and ", ".join(f"{rms:.4g}" for rms in info["residual_rms"]) + " rms",
        "held out": info["cv_error"] is not None and f"{info['cv_error']:.4g} rms on whole groups",
        "time": f"{info['seconds']:.1f} s on {info['ranks']} MPI rank{'s' * (info['ranks'] > 1)}"
        f", solver {info['solver']}",
    }
    return {label: text for label, text in rows.items() if text}


def as_text(rows: dict[str, str]) -> str:
    """Rows in two aligned columns."""
    return "\n".join(
        f"{label:<11}" + text.replace("\n", "\n" + " " * 11) for label, text in rows.items()
    )
