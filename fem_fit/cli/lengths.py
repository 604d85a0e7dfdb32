"""Flags whose numbers depend on the coordinates: lengths with units, and regions across 180°."""

import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from math import cos, radians

from mpi4py import MPI

import numpy as np

from fem_fit.arguments.charting import CrsLike, crs_of, is_degrees
from fem_fit.cli.flag_types import Length
from fem_fit.errors import InputError
from fem_fit.geometry import Projection
from fem_fit.io.systems import parts
from fem_fit.io.units import metres_in, suffix_of
from fem_fit.observations import Observation, PointObservation
from fem_fit.result import Fit
from fem_fit.support.arrays import Floats

DEGREE = 111_195.0  # metres, along a meridian of the Earth
_ANGLES = {r"°|deg(rees?)?": 1.0, r"arc-?min(utes?)?": 1 / 60, r"arc-?sec(onds?)?": 1 / 3600}
_OF_THE_MODEL = ("length", "size", "blocks")


@dataclass(frozen=True)
class Axes:
    """The data's coordinates."""

    crs: str | None
    units: Sequence[str | None]  # as their columns declare them
    box: Floats  # their lower and upper corners

    def metres(self, axis: int) -> float | None:
        """In a unit of a coordinate that is no angle."""
        if self.crs and axis < 2:
            return float(parts(self.crs)[0].axis_info[0].unit_conversion_factor)
        return metres_in(self.units[axis] or "")


def settle_for_data(arguments: Namespace, data: Observation, crs: CrsLike, box: Floats) -> None:
    """Before a fit, which will be given `crs`. Collective."""
    given = [*(getattr(arguments, name) for name in _OF_THE_MODEL), *(arguments.spacing or ())]
    if any(isinstance(each, Length) for each in given) or _crosses(arguments.region):
        about = data.attributes if isinstance(data, PointObservation) else {}
        units = [
            about.get(n, {}).get("units") or suffix_of(n) for n in data.coordinate_names or "xy"
        ]
        _settle(arguments, Axes(crs_of([data], crs, None, MPI.COMM_WORLD), units, box))


def settle_for_fit(arguments: Namespace, fit: Fit) -> None:
    units = [axis["unit"] or suffix_of(axis["name"]) for axis in fit.info["axes"]]
    _settle(arguments, Axes(fit.crs, units, np.array(fit.domain.user_box)))


def _settle(arguments: Namespace, axes: Axes) -> None:
    """Put plain numbers in the flags' place, as the library takes them."""
    degrees, dim = is_degrees(axes.crs), len(axes.units)
    if _crosses(region := arguments.region) and degrees:
        region[1] += 360
        if axes.box[1, 0] < (region[0] + region[1]) / 2 - 180:  # count as the data do
            region[:2] = region[0] - 360, region[1] - 360
    for name in _OF_THE_MODEL:
        if isinstance(given := getattr(arguments, name, None), Length):
            unit = axes.metres(0) if axes.metres(0) == axes.metres(1) else None
            if degrees:
                unit = metres_in(Projection(equal_area=arguments.command == "totals").unit)
            setattr(arguments, name, _counted(given, unit, degrees, name))
    if any(isinstance(each, Length) for each in arguments.spacing or ()):
        steps = arguments.spacing * dim if len(arguments.spacing) == 1 else arguments.spacing
        if len(steps) != dim:
            raise InputError(f"--spacing takes one length, or {dim} of them.")
        latitude = float(np.mean(region[2:4] if region and region[3:] else axes.box[:, 1]))
        arguments.spacing = [
            _step(step, axis, axes, latitude) if isinstance(step, Length) else step
            for axis, step in enumerate(steps)
        ]


def _crosses(region: list[float] | None) -> bool:
    return bool(region and region[1:] and region[1] < region[0] < region[1] + 360)


def _step(given: Length, axis: int, axes: Axes, latitude: float) -> float:
    if axis > 1 or not is_degrees(axes.crs):
        return _counted(given, axes.metres(axis), False, "spacing")
    if angle := _degrees_in(given.unit):
        return given.number * angle
    degree = DEGREE * (1 if axis else max(cos(radians(latitude)), 0.01))
    return float(f"{_counted(given, degree, True, 'spacing'):.3g}")  # for round coordinates


def _counted(given: Length, unit: float | None, on_earth: bool, flag: str) -> float:
    """In a `unit` of so many metres. `on_earth`, an angle is one along a meridian."""
    angle = _degrees_in(given.unit)
    if not (metres := DEGREE * angle if angle else metres_in(given.unit)):
        raise InputError(
            f"--{flag} does not know the unit {given.unit}. Give a plain number, or one with m, "
            "km, ft, mi, nmi, deg, arcmin or arcsec."
        )
    if not unit or (angle and not on_earth):
        kind = "in degrees" if angle else "in a known unit of length"
        raise InputError(
            f"--{flag} is in {given.unit}, but not all of its coordinates are {kind}. Give plain "
            "numbers in their own units, one for each axis if need be, or give --crs."
        )
    return given.number * metres / unit


def _degrees_in(unit: str) -> float | None:
    return next((size for name, size in _ANGLES.items() if re.fullmatch(name, unit.lower())), None)
