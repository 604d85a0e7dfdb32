"""The names under which a fit's coordinates and fields are shown and written."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import takewhile
from math import prod
from typing import Self

from fem_fit.arguments.charting import is_rotated
from fem_fit.model import Model
from fem_fit.observations import PointObservation, Totals

NORTH = "north"  # in the place of a system: true east and north


@dataclass(frozen=True)
class Names:
    """The user's own column names where the data carried them. All are distinct."""

    coordinates: tuple[str, ...]
    components: tuple[str, ...]
    vector: str | None  # of the components together, if they make a vector in space
    slopes: tuple[str, ...]  # of the gradient, if that is what was measured
    total: str | None  # of what the field is the density, if totals were measured
    bearing: str | None = None  # of the angle, if the components are those of its unit vector
    convention: str = ""  # whether that says where the vector comes "from" or goes "towards"
    time: str = "time"  # of the data's column
    time_units: str = ""  # if times are numbers whose units are known
    given: tuple[str, ...] = ()  # of the data's two components, if they were turned to be fitted
    along: str = ""  # the system along whose axes those lie, or NORTH

    @classmethod
    def of(cls, model: Model) -> Self:
        dataset, dim, count = model.dataset, model.dataset.domain.dim, prod(model.layout.shape)
        given = [o for o in dataset.observations if isinstance(o, PointObservation)]
        axes = next((o.coordinate_names for o in given if o.coordinate_names), _axes("xyz", dim))
        if dataset.chart.projects and axes == _axes("xyz", dim):
            pair = ("rlon", "rlat") if is_rotated(dataset.chart.crs) else ("lon", "lat")
            axes = (*pair, *axes[2:])
        total = next(
            (o.name or "total" for o in dataset.observations if isinstance(o, Totals)), None
        )
        plain = [o for o in given if o.block.directions is None]
        defaults = ("value",) if count == 1 else tuple(f"value_{i}" for i in range(count))
        components = _first_names(plain, 0) or (_axes("uvw", dim) if count == dim else defaults)
        if total and not _first_names(plain, 0):
            components = ("density" if total == "total" else f"{total}_density",)
        if given and given[0].field_name:
            components = (given[0].field_name,)
        slopes: tuple[str, ...] = ()
        if count == 1 and any(o.derivative == 1 for o in given):
            slopes = _first_names(plain, 1) or tuple(f"slope_{axis}" for axis in axes)
        words = zip(*(name.split("_") for name in components), strict=False)
        stem = "_".join(same[0] for same in takewhile(lambda w: len(set(w)) == 1, words))
        names = distinct([*axes, *components, *slopes, stem or "vector"])
        vector = names[-1] if count == dim else None
        turns = {
            about["fitted_as"]: (name, about["along"])
            for o in plain
            for name, about in o.attributes.items()
            if "fitted_as" in about
        }
        own, along = tuple(turns[n][0] for n in components if n in turns), ""
        if own:
            along = turns[components[0]][1]
        angles = [
            (name, about["convention"])
            for o in plain
            for name, about in o.attributes.items()
            if "convention" in about and (own or components) == (f"{name}_east", f"{name}_north")
        ]
        if angles:
            vector = f"{vector}_vector"
        parts = names[:dim], names[dim : dim + count], vector, names[dim + count : -1], total
        time, units = "time", ""
        for o in given[:1]:
            time = o.time_name
            units = "" if o.is_dated else o.attributes.get(time, {}).get("units", "")
        bearing, convention = angles[0] if angles else (None, "")
        return cls(*parts, bearing, convention, time, units, own, along)


def distinct(names: Iterable[str]) -> tuple[str, ...]:
    """`names`, with a number after each repeat."""
    result: list[str] = []
    for name in names:
        candidates = (name, *(f"{name}_{i}" for i in range(2, len(result) + 3)))
        result.append(next(c for c in candidates if c not in result))
    return tuple(result)


def _axes(letters: str, dim: int) -> tuple[str, ...]:
    return tuple(letters[:dim]) if dim <= 3 else tuple(f"{letters[0]}{i}" for i in range(dim))


def _first_names(observations: list[PointObservation], derivative: int) -> tuple[str, ...] | None:
    return next(
        (o.data_names for o in observations if o.derivative == derivative and o.data_names), None
    )
