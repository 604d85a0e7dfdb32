"""What a picture colours, and on which scale."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, PowerNorm

from fem_fit.io import Markers, Raster
from fem_fit.io.units import bare
from fem_fit.support.arrays import Floats

SIGNED = 0.2  # a field has two signs if the lesser reaches this share of the greater
SKEWED = 0.125  # a map is skewed if half of it lies between 0 and this share of its peak
MOST_DRAWS = 3
_TERRAIN = re.compile(
    r"^(z|dem|dtm|dsm|alt|(water.|surface.)?(depth|height|altitude))$"
    r"|^(elev|topo|bathy|terrain|relief|sounding|sea_floor_depth)"
)


@dataclass(frozen=True)
class Layer:
    """One thing to colour a grid by."""

    name: str  # with its units
    values: Floats  # indexed [x, y] or [x, y, z]
    measured: Floats | None = None  # the same thing at the data points
    arrows: list[Floats] | None = None  # the components, if `values` is a vector's length
    is_error: bool = False
    is_density: bool = False
    is_angle: bool = False
    is_chance: bool = False
    relief: int = 0  # 1 for the heights of terrain, and -1 for its depths

    @cached_property
    def limits(self) -> tuple[float, float]:
        """A few extreme nodes should not use up the scale."""
        finite = self.values[np.isfinite(self.values)]
        low, high = np.quantile(finite, [0.0005, 0.9995]) if len(finite) else (0, 1)
        return low, high

    @cached_property
    def colours(self) -> ScalarMappable:
        if self.is_angle:
            return ScalarMappable(Normalize(0, 360), colormaps["hsv"])
        if self.is_chance:
            return ScalarMappable(Normalize(0, 1), colormaps["YlOrRd"])
        low, high = self.limits
        if self._is_signed:
            return ScalarMappable(Normalize(-max(-low, high), max(-low, high)), colormaps["RdBu_r"])
        pad = 0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1  # a constant field
        norm = Normalize(low - pad, high + pad)
        # A few towns would be all that shows.
        if self.is_density and low >= 0 and high > 20 * self.values[self.values >= 0].mean():
            norm = LogNorm(max(low, 1e-4 * high), high, clip=True)
        elif not pad and self._is_skewed:
            norm = PowerNorm(0.5, low, high)
        return ScalarMappable(norm, colormaps["magma" if self.is_error else "viridis"])

    @property
    def _is_skewed(self) -> bool:
        """Only a map in 2D, since the view of a volume shares its scale, and must be linear."""
        (low, high), finite = self.limits, self.values[np.isfinite(self.values)]
        if self.values.ndim != 2 or self.arrows or self.is_density or not len(finite):
            return False
        return bool(low >= 0 and np.median(finite) < SKEWED * high)

    @property
    def _is_signed(self) -> bool:
        """Not so a field that only overshoots zero between data of one sign."""
        (low, high), data = self.limits, self.measured
        if self.relief or (data is not None and len(data) and data.min() * data.max() >= 0):
            return False
        return bool(min(-low, high) > SIGNED * max(-low, high))


def layers(raster: Raster, markers: Markers | None = None) -> list[Layer]:
    """The field and its standard deviation, the chances of exceeding levels, and a few draws."""
    variables = raster.variables
    chances = [Layer(f"probability of {n}", raster[n], is_chance=True) for n in variables.chances]
    draws = [
        Layer(raster.label(name), raster[name], is_density=variables.is_density)
        for name in variables.draws[:MOST_DRAWS]
    ]
    return [*_of_field(raster, markers), *chances, *draws]


def _of_field(raster: Raster, markers: Markers | None) -> list[Layer]:
    """A vector's length, or else each component; then their standard deviations."""
    variables, measured = raster.variables, markers.values if markers else None
    errors = [Layer(raster.label(name), raster[name], is_error=True) for name in variables.errors]
    if variables.vector is None:
        fields = [
            Layer(
                raster.label(name),
                raster[name],
                None if measured is None else measured[:, i],
                is_density=variables.is_density,
                relief=_relief(raster, name),
            )
            for i, name in enumerate(variables.components)
        ]
        return [*fields, *errors]
    arrows = [raster[name] for name in variables.components]
    if name := variables.bearing:
        return [Layer(raster.label(name), raster[name], arrows=arrows, is_angle=True), *errors]
    units = {variables.attributes.get(name, {}).get("units") for name in variables.components}
    unit = f" ({units.pop()})" if len(units) == 1 and all(units) else ""
    label = f"|({', '.join(variables.components)})|"
    label = label if variables.vector == "vector" else f"|{variables.vector}|"
    result = [Layer(label + unit, np.linalg.norm(arrows, axis=0), arrows=arrows)]
    if errors:
        error = np.linalg.norm([layer.values for layer in errors], axis=0)
        result.append(Layer(f"{variables.vector}_std{unit}", error, is_error=True))
    return result


def _relief(raster: Raster, name: str) -> int:
    """Going by its names. Shading would give any other field hills that it does not have."""
    names = bare(name), raster.variables.attributes.get(name, {}).get("standard_name", "")
    if raster.axes[2:] or raster.is_vertical(1) or not any(map(_TERRAIN.search, names)):
        return 0
    is_depth = re.search("depth|bathy|sounding", " ".join(names))
    return -1 if is_depth and np.nansum(raster[name]) > 0 else 1
