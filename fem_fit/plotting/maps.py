"""Maps of 2D grids, and of slices through 3D ones."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, LogNorm, Normalize

from fem_fit.arrays import Floats
from fem_fit.io import Markers, Raster

FEW_POINTS = 1500  # more would hide the field if each were drawn with its value


@dataclass(frozen=True)
class Layer:
    """One thing to colour a grid by."""

    name: str
    values: Floats  # indexed [x, y] or [x, y, z]
    measured: Floats | None = None  # the same thing at the data points
    arrows: list[Floats] | None = None  # the components, if `values` is a vector's length
    is_error: bool = False
    is_density: bool = False
    is_angle: bool = False

    @property
    def colours(self) -> ScalarMappable:
        if self.is_angle:
            return ScalarMappable(Normalize(0, 360), colormaps["hsv"])
        # A few extreme nodes should not use up the scale.
        finite = self.values[np.isfinite(self.values)]
        low, high = np.quantile(finite, [0.0005, 0.9995]) if len(finite) else (0, 1)
        pad = 0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1  # a constant field
        norm = Normalize(low - pad, high + pad)
        if self.is_density and low >= 0 and high > 20 * finite.mean():  # a few towns would be all
            norm = LogNorm(max(low, 1e-4 * high), high, clip=True)
        return ScalarMappable(norm, colormaps["magma" if self.is_error else "viridis"])


def layers(raster: Raster, markers: Markers | None = None) -> list[Layer]:
    """A vector's length, or else each component; then their standard deviations."""
    variables, measured = raster.variables, markers.values if markers else None
    if variables.vector is None:
        return [
            *(
                Layer(
                    name,
                    raster[name],
                    None if measured is None else measured[:, i],
                    is_density=variables.is_density,
                )
                for i, name in enumerate(variables.components)
            ),
            *(Layer(name, raster[name], is_error=True) for name in variables.errors),
        ]
    arrows = [raster[name] for name in variables.components]
    if name := variables.bearing:
        errors = [Layer(error, raster[error], is_error=True) for error in variables.errors]
        return [Layer(name, raster[name], arrows=arrows, is_angle=True), *errors]
    label = f"|({', '.join(variables.components)})|"
    result = [Layer(label, np.linalg.norm(arrows, axis=0), arrows=arrows)]
    if variables.errors:
        error = np.linalg.norm([raster[name] for name in variables.errors], axis=0)
        result.append(Layer(f"{variables.vector}_std", error, is_error=True))
    return result


def stretch(raster: Raster) -> float:
    """How much longer a unit of y is than a unit of x."""
    return 1 / np.cos(np.radians(raster.axes[1].mean())) if raster.in_degrees else 1.0


def aspect(raster: Raster) -> float:
    """The height of a map over its width."""
    return float(np.ptp(raster.axes[1]) / np.ptp(raster.axes[0])) * stretch(raster)


def middle(raster: Raster, normal: int) -> str:
    """Where the middle plane across an axis is."""
    axis = raster.axes[normal]
    return f"{raster.coordinates[normal]} = {axis[len(axis) // 2]:.4g}"


def frame(axes: Axes, raster: Raster, shown: tuple[int, int] = (0, 1)) -> None:
    """Label and scale the axes; true to shape unless that would leave a sliver."""
    x, y = (raster.axes[i] for i in shown)
    ratio = stretch(raster) if shown == (0, 1) else 1.0
    axes.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    axes.set(xlabel=raster.coordinates[shown[0]], ylabel=raster.coordinates[shown[1]])
    axes.set_aspect(ratio if 0.1 < ratio * np.ptp(y) / np.ptp(x) < 10 else "auto")
    axes.locator_params(nbins=6)


def add_colour_bar(axes: Axes, colours: ScalarMappable, label: str) -> None:
    """As tall as the map beside it."""
    axes.figure.colorbar(
        colours, cax=axes.inset_axes((1.03, 0, 0.035, 1)), label=label, extend="both"
    )


def draw_map(axes: Axes, raster: Raster, layer: Layer, markers: Markers) -> None:
    """A 2D layer under the data."""
    x, y = raster.axes
    _paint(axes, x, y, layer, layer.values, layer.arrows)
    axes.add_collection(LineCollection(raster.shores, colors="black", linewidths=0.5))
    for lines, style in ((raster.faults, "solid"), (raster.creases, "dashed")):
        colour = "white" if layer.is_error else "black"
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=1.2, linestyles=style))
    frame(axes, raster)
    axes.set_title(raster.variables.time)
    if not len(markers.points):
        return
    points = markers.points
    few = len(markers.points) <= FEW_POINTS
    if few and layer.arrows and markers.values is not None and markers.values.any():
        axes.quiver(*points.T, *markers.values.T, color="black", width=0.003, zorder=3)
    elif few and layer.measured is not None:
        size = np.clip(6000 / len(points), 6, 30)
        faces = layer.colours.to_rgba(layer.measured)
        axes.scatter(
            points[:, 0], points[:, 1], s=size, c=faces, edgecolors="black", linewidths=0.4
        )
    elif few or layer.is_error:
        size = np.clip(2000 / len(points), 0.05, 5)
        axes.scatter(
            points[:, 0],
            points[:, 1],
            s=size,
            c="white" if layer.is_error else "black",
            linewidths=0,
        )
    if len(suspects := markers.suspects) and not layer.is_error:
        size = np.clip(3000 / len(suspects), 1, 30)
        axes.scatter(
            suspects[:, 0], suspects[:, 1], s=size, c="red", marker="x", linewidths=0.8, zorder=4
        )


def draw_slice(axes: Axes, raster: Raster, layer: Layer, normal: int) -> None:
    """The middle plane of a 3D layer across the axis `normal`."""
    first, second = (axis for axis in range(3) if axis != normal)
    middle = len(raster.axes[normal]) // 2
    plane = (slice(None),) * normal + (middle,)
    arrows = layer.arrows and [layer.arrows[i][plane] for i in (first, second)]
    _paint(
        axes,
        raster.axes[first],
        raster.axes[second],
        layer,
        layer.values[plane],
        arrows,
    )
    axes.set_title(f"{raster.coordinates[normal]} = {raster.axes[normal][middle]:.4g}")
    frame(axes, raster, (first, second))


def draw_small(axes: Axes, raster: Raster, layer: Layer, colours: ScalarMappable) -> None:
    """One frame among many, on their common scale."""
    values = layer.values[..., len(raster.axes[2]) // 2] if raster.axes[2:] else layer.values
    axes.pcolormesh(*raster.axes[:2], colours.to_rgba(values.T))
    axes.add_collection(LineCollection(raster.shores, colors="black", linewidths=0.5))
    frame(axes, raster)
    axes.set_title(raster.variables.time, size=9, pad=3)


def _paint(
    axes: Axes, x: Floats, y: Floats, layer: Layer, values: Floats, arrows: list[Floats] | None
) -> None:
    colours = layer.colours
    image = colours.to_rgba(np.maximum(values.T, colours.norm.vmin or 0))
    if not arrows and not layer.is_error and not layer.is_density:
        image[..., :3] *= _relief(np.asarray(colours.norm(values.T)))[..., None]
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy)
    axes.imshow(image, origin="lower", extent=extent, interpolation="bilinear")
    if arrows:
        axes.streamplot(x, y, arrows[0].T, arrows[1].T, color="white", linewidth=0.6, arrowsize=0.7)
    add_colour_bar(axes, colours, layer.name)


def _relief(heights: Floats) -> Floats:
    """A factor for the brightness, which shows detail too small for the colour scale."""
    north, east = np.gradient(heights)
    slopes = np.hypot(north, east)
    typical = np.quantile(slopes[np.isfinite(slopes)], 0.9) if np.isfinite(slopes).any() else 0
    if typical < 1e-6:
        return np.ones_like(heights)
    normals = np.nan_to_num(np.dstack([-east, -north, np.full_like(east, 1.5 * typical)]))
    light = normals @ LightSource(315, 50).direction / np.linalg.norm(normals, axis=2)
    return 0.55 + 0.45 * np.clip(light / 0.9, 0, 1)
