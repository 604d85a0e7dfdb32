"""The units and long names of what is written, as far as the data's own tell them."""

import re

from fem_fit.export.naming import Names
from fem_fit.io.shapes import DOWNWARD, RELATIVE
from fem_fit.io.units import unit_of
from fem_fit.observations import Dataset, PointObservation

type Attributes = dict[str, str]

_NO_HEIGHT = re.compile(r"time|date|year|month|day|hour|^t$")


def attributes_of(dataset: Dataset, names: Names, labels: list[str]) -> dict[str, Attributes]:
    """For the coordinates, and for each of the `labels` of a grid's variables."""
    given = [o for o in dataset.observations if isinstance(o, PointObservation)]

    def own(name: str) -> Attributes:
        found = next((o.attributes[name] for o in given if o.attributes.get(name)), {})
        found = {key: text for key, text in found.items() if key not in ("along", "fitted_as")}
        return ({"units": unit} if (unit := unit_of(name)) else {}) | found

    result = {name: _only(own(name), "units", "long_name") for name in names.coordinates[:2]}
    for name in names.coordinates[2:]:
        result[name] = _vertical(name, own(name), dataset.chart.unit)
    axes = {about.get("units") for about in result.values()}
    length = dataset.chart.unit or (axes.pop() if len(axes) == 1 else None)
    # Unnamed values, and those measured along directions, have the units of every component.
    whole = next((own((o.data_names or ("",))[0]) for o in given if o.derivative == 0), {})
    for name in names.components:
        nameless = not any(name in (o.data_names or ()) for o in given)
        shared = whole if len(names.components) == 1 else _only(whole, "units")
        result[name] = shared if nameless else own(name)
    result |= {name: own(name) for name in names.given}
    if names.bearing:
        result[names.bearing] = _only(own(names.bearing), "units", "long_name", "standard_name")
        result |= {name: {"units": "1"} for name in (*names.components, *names.given)}
    units = {result[name].get("units") for name in names.components}
    unit = units.pop() if len(units) == 1 else None
    if names.total and length and not unit:
        per_area = {"comment": f"{RELATIVE}per {length}{dataset.domain.dim}"}
        result |= dict.fromkeys(names.components, per_area)
    for label in (label for label in labels if label not in result):
        stem, _, ending = label.rpartition("_")
        if (drawn := stem.removesuffix("_draw")) != stem and drawn in result:
            result[label] = _only(result[drawn], "units", "comment")
        elif "_above_" in label:
            result[label] = {"units": "1"}
        elif ending == "std" and stem in result:
            result[label] = _of_error(result[stem])
        elif ending in ("irrotational", "solenoidal", "smooth") and stem in result:
            result[label] = _only(result[stem], "units")
        elif label in names.slopes or label.startswith(("divergence", "curl")):
            result[label] = _times(unit, length, -1) | own(label)
        elif "potential" in label or label.startswith("stream_function"):
            result[label] = _times(unit, length, 1) if unit else {}
    return result


def _only(attributes: Attributes, *keys: str) -> Attributes:
    return {key: text for key, text in attributes.items() if key in keys}


def _vertical(name: str, given: Attributes, unit: str | None) -> Attributes:
    """CF wants the units and the direction of a vertical axis."""
    words = f"{name} {given.get('standard_name', '')}".strip().lower()
    if _NO_HEIGHT.search(words) and "positive" not in given:
        return given
    guessed = {"positive": "down" if DOWNWARD.search(words) else "up"}
    if unit and not re.search("pres|prs|lev(?!at)|sigma", words):
        guessed["units"] = unit.replace(" ", "_")
    return guessed | given


def _of_error(attributes: Attributes) -> Attributes:
    result = _only(attributes, "units", "comment")
    if "long_name" in attributes:
        result["long_name"] = f"standard deviation of {attributes['long_name']}"
    if " " not in attributes.get("standard_name", " "):
        result["standard_name"] = f"{attributes['standard_name']} standard_error"
    return result


def _times(unit: str | None, length: str | None, power: int) -> Attributes:
    if not length:
        return {}
    if not unit:
        return {"comment": f"{RELATIVE}per {length}"}
    factor = f"({length})" if length[0].isdigit() else length.replace(" ", "_")
    return {"units": f"{unit} {factor}{'-1' * (power < 0)}"}
