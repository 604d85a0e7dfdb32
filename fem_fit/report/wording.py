"""The figures of a fit as lines for people: the answers first, in three digits and with units."""

import re
from typing import Any

import numpy as np

type Info = dict[str, Any]

_CRITERIA = {"reml": "by REML", "gcv": "by GCV", "cv": "by cross-validation of groups"}
_METHODS = {"leave-one-out": "from leaving out each datum", "gcv": "estimated from the residuals"}
_COMPASS = ("N-S", "NNE-SSW", "NE-SW", "ENE-WSW", "E-W", "WNW-ESE", "NW-SE", "NNW-SSE")
WORSE = 1.25  # times the error near the data, from which that in the gaps is worth a line
ROUND = 1.2  # a ratio of the longest to the shortest axis that is not worth a direction
ALONG = np.cos(np.radians(3))  # a direction this close to a coordinate's is named after it


def digits(number: float) -> str:
    """Three significant digits, with an exponent only for extremes."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if 1000 <= abs(rounded) < 1e10 else f"{rounded:g}"


def as_rows(info: Info) -> dict[str, str]:
    """A label and a line of text for each thing worth saying."""
    causes = {"with missing numbers": info["missing"], "outside the domain": info["outside"]}
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    limited = ", too coarse for the detail in the data" if info["limited_by_mesh"] else ""
    unit, noise = info["length_unit"], _amounts(info, info["noise"])
    chosen = f"; smoothing chosen {_CRITERIA[info['criterion']]}" if info["criterion"] else ""
    rows = {
        "error": _error(info),
        "held out": info["cv_error"] is not None
        and f"{digits(info['cv_error'])} rms where a whole group is missing",
        "noise": noise and f"{noise} rms in each measurement",
        "std": info["std_factor"] != 1
        and f"multiplied by {digits(info['std_factor'])}, for the gaps",
        "varies": _reach(info),
        "points": (info["points"] or dropped)
        and f"{info['points']:,} used, " + (f"dropped {dropped}" if dropped else "none dropped"),
        "regions": info["regions"]
        and f"{info['regions']:,} used, {info['regions_dropped']:,} lack a total or an area",
        "outliers": info["outliers"] is not None and f"{info['outliers']:,} suspected",
        "series": info["frames"]
        and f"{info['frames']:,} frames from {' to '.join(info['period'])}, correlated over "
        + f"{digits(info['duration'])} {info['time_unit'] or 'units of time'}"
        + "".join(f"\n{note}" for note in info.get("series_notes", ())),
        "effects": "\n".join(
            f"{name} {digits(estimate)} ± {error:.2g}"
            for name, (estimate, error) in info["effects"].items()
        ),
        "equation": "\n".join(
            f"{name} {digits(estimate)} ± {error:.2g}"
            for name, (estimate, error) in info.get("coefficients", {}).items()
        ),
        "law": info.get("law")
        and info["law"] != info["energy"]
        and _rounded(info["law"]) + " gives only the pressure and the stress",
        "scale": info["link"] and _scale(info),
        "bounds": info["bounds"] != [None, None] and repr(tuple(info["bounds"])),
        "breaks": info["breaks"],
        "crs": info["coordinates"],
        "vector": info["components"]
        and f"the values are taken as one vector ({', '.join(info['components'])}); "
        + "fit unrelated quantities one at a time",
        "units": unit
        and (f"densities per square {unit}" if info["regions"] else f"derivatives per {unit}"),
        "energy": _energy(info),
        "roughness": info["rho"]
        and f"{digits(info['div_energy'])} divergence, {digits(info['curl_energy'])} curl",
        "edf": f"{digits(info['edf'])} effective degrees of freedom{chosen}",
        "space": f"{_rounded(info['space'])}, {info['unknowns']:,} unknowns{limited}",
        "residual": info["residual_rms"] and ", ".join(map(digits, info["residual_rms"])) + " rms",
        "time": f"{info['seconds']:.1f} s on {info['ranks']} MPI rank{'s' * (info['ranks'] > 1)}"
        f", solver {info['solver']}",
    }
    return {label: text for label, text in rows.items() if text}


def as_text(rows: dict[str, str]) -> str:
    """Rows in two aligned columns."""
    return "\n".join(
        f"{label:<11}" + text.replace("\n", "\n" + " " * 11) for label, text in rows.items()
    )


def _amounts(info: Info, amounts: list[Any]) -> str:
    """Of each of the first observations that has any, with names if there are several numbers."""
    found = []
    for numbers, quantities in zip(amounts, info["quantities"], strict=False):
        numbers = np.ravel(numbers or ())
        about = quantities if len(quantities) == len(numbers) else [{}] * len(numbers)
        found += [(number, each) for number, each in zip(numbers, about, strict=True) if number]
    return ", ".join(
        " ".join(filter(None, [each.get("name") if found[1:] else "", digits(x), each.get("unit")]))
        for x, each in found
    )


def _error(info: Info) -> str:
    if not (amounts := _amounts(info, info["expected_error"])):
        return ""
    gaps, method = info["expected_error_in_gaps"], _METHODS[info["expected_error_by"]]
    if info["frames"]:
        return f"{amounts} rms for a reading that a station missed ({method})"
    if gaps is None:
        return f"{amounts} rms at a new point near the data, and more in gaps ({method})"
    if np.linalg.norm(gaps) < WORSE * np.linalg.norm(info["expected_error"][0]):
        return f"{amounts} rms at a new point among the data ({method})"
    between = f"{_amounts(info, [gaps])} rms in the gaps between them (from the std)"
    return f"{amounts} rms at a new point near the data ({method})\n{between}"


def _reach(info: Info) -> str:
    if not (axes := info["correlation_axes"]):
        return ""
    units = {axis["unit"] for axis in info["axes"]}
    shared = info["length_unit"] or (units.pop() if len(units) == 1 else None)
    distances = [axis["distance"] for axis in axes]
    if max(distances) < ROUND * min(distances):
        text = f"{_distance(np.exp(np.log(distances).mean()), shared)} in any direction"
    else:
        text = ", ".join(_along(info, shared, **axis) for axis in axes)
    return f"over {text} (the map's correlation halves)"


def _along(info: Info, unit: str | None, distance: float, direction: list[float]) -> str:
    nearest = int(np.argmax(np.abs(direction)))
    aligned, is_level = (
        abs(direction[nearest]) > ALONG,
        np.hypot(direction[0], direction[1]) > ALONG,
    )
    if info["crs"] and is_level:
        bearing = np.degrees(np.arctan2(direction[0], direction[1]))
        return f"{_distance(distance, unit)} {_COMPASS[round(bearing / 22.5) % 8]}"
    names = [axis["name"] for axis in info["axes"]]
    if aligned and nearest < len(names):
        # The third axis of a map is in the user's own unit, and not in the map's.
        own = info["axes"][nearest]["unit"] or (None if info["crs"] else unit)
        return f"{_distance(distance, own)} along {names[nearest]}"
    if is_level:
        angle = np.degrees(np.arctan2(direction[1], direction[0])) % 180
        return f"{_distance(distance, unit)} at {angle:.0f}° from {names[0]} towards {names[1]}"
    return f"{_distance(distance, unit)} along ({', '.join(f'{x:.2f}' for x in direction)})"


def _distance(distance: float, unit: str | None) -> str:
    if unit == "m" and distance >= 1000:
        distance, unit = distance / 1000, "km"
    return f"{digits(distance)} {unit or ''}".strip()


def _energy(info: Info) -> str:
    """A length and its weights mean little to a reader, and `varies` says what they come to."""
    energy = info["energy"]
    if info["length"] is None or info.get("law") == energy or " * " in energy or " + " in energy:
        return _rounded(energy)
    extras = {"broad=": "a broad field", "stiffness=": "a stiffness that varies"}
    found = " and ".join(words for key, words in extras.items() if key in energy)
    rho = f", rho {digits(info['rho'])}" if info["rho"] else ""
    return f"{energy.partition('(')[0]} of order {info['order']}{rho}" + f", with {found}" * bool(
        found
    )


def _rounded(text: str) -> str:
    return re.sub(r"\d+\.\d+(e[+-]\d+)?", lambda number: f"{float(number[0]):.3g}", text)


def _scale(info: Info) -> str:
    if info["dispersion"] is not None:
        law = "Poisson, log of the rate" if info["link"] == "log" else "binomial, log of the odds"
        return f"{law}; the variance is {digits(info['dispersion'])} times the law's"
    shift = f" plus {info['shift']:g}" * bool(info["shift"])
    return f"{info['link']} of the data{shift}; results are medians, in the data's units"
