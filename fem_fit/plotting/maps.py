"""Maps of 2D grids, and of slices through 3D ones."""

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, PowerNorm

from fem_fit.io import Markers, Raster
from fem_fit.io.levels import Levels
from fem_fit.plotting.labels import label_contours
from fem_fit.plotting.layers import Layer
from fem_fit.support.arrays import Floats, Mask

FEW_POINTS = 1500  # more would hide the field if each were drawn with its value
MOST_CROSSINGS = 22  # contours that a line across the picture may meet, on average
FADING, VEIL = (1.0, 1.3), 0.75  # the remoteness over which a veil gains this opacity
GREY = 0.78  # of the veil; white would pass for zero on a scale with two signs
SECTION = 0.5  # the height over the width of a vertical section
FADED = "faded where the data are far"
NO_POINTS = np.empty((0, 2))

type Plane = tuple[int, int]  # the axes of a grid that run across a picture and up it


def aspect(raster: Raster, shown: Plane = (0, 1)) -> float:
    """The height of a picture over its width. Maps are true to shape, unless they are slivers."""
    x, y = (raster.axes[i] for i in shown)
    ratio = float(np.ptp(y) / np.ptp(x))
    if raster.in_degrees and shown == (0, 1):
        ratio /= np.cos(np.radians(y.mean()))
    if raster.is_vertical(shown[1]):
        units = {
            raster.variables.attributes.get(raster.coordinates[i], {}).get("units") for i in shown
        }
        is_true = len(units) == 1 and not raster.in_degrees and 0.3 < ratio < 5
        return ratio if is_true else SECTION
    return ratio if 0.1 < ratio < 10 else SECTION if ratio < 1 else 1 / SECTION


def middle(raster: Raster, normal: int) -> str:
    """Where the middle plane across an axis is."""
    axis = raster.axes[normal]
    return f"{raster.label(raster.coordinates[normal])} = {axis[len(axis) // 2]:.5g}"


def frame(axes: Axes, raster: Raster, shown: Plane = (0, 1)) -> None:
    """Label and scale the axes. Depth runs down."""
    x, y = (raster.axes[i][[0, -1]] for i in shown)
    across, up = (raster.label(raster.coordinates[i]) for i in shown)
    axes.set(xlim=x, ylim=y[::-1] if raster.runs_down(shown[1]) else y, xlabel=across, ylabel=up)
    axes.set_aspect(aspect(raster, shown) * np.ptp(x) / np.ptp(y))
    axes.locator_params(nbins=6)


def add_colour_bar(axes: Axes, colours: ScalarMappable, label: str) -> None:
    """As tall as the map beside it."""
    place, ticks = axes.inset_axes((1.03, 0, 0.035, 1)), None
    if isinstance(colours.norm, PowerNorm):  # equal steps would leave its lower part bare
        even = np.asarray(colours.norm.inverse(np.linspace(0, 1, 8)))
        units = 10 ** np.floor(np.log10(np.gradient(even)))
        ticks = np.round(even / units) * units
        ticks = ticks[(ticks >= even[0]) & (ticks <= even[-1])]
    axes.figure.colorbar(colours, cax=place, ticks=ticks, label=label, extend="both")


def draw_map(axes: Axes, raster: Raster, layer: Layer, markers: Markers) -> None:
    """A 2D layer under the data."""
    few = len(markers.points) <= FEW_POINTS
    _draw_lines(axes, raster, layer)
    _draw_plane(axes, raster, layer, (0, 1), markers.points if few else NO_POINTS)
    axes.set_title(raster.variables.time)
    if not len(markers.points):
        return
    x, y = markers.points.T
    if few and layer.arrows and markers.values is not None and markers.values.any():
        angles = "xy" if raster.is_vertical(1) else "uv"
        axes.quiver(x, y, *markers.values.T, angles=angles, color="black", width=0.003, zorder=3)
    elif few and layer.measured is not None:
        size, faces = np.clip(6000 / len(x), 6, 30), layer.colours.to_rgba(layer.measured)
        axes.scatter(x, y, s=size, c=faces, edgecolors=_inks(faces), linewidths=0.4, zorder=3)
    elif few or layer.is_error:
        size = np.clip(2000 / len(x), 0.05, 5)
        axes.scatter(x, y, s=size, c="white" if layer.is_error else "black", linewidths=0)
    if len(suspects := markers.suspects) and not layer.is_error:
        size = np.clip(3000 / len(suspects), 1, 30)
        axes.scatter(
            suspects[:, 0], suspects[:, 1], s=size, c="red", marker="x", linewidths=0.8, zorder=4
        )


def draw_slice(axes: Axes, raster: Raster, layer: Layer, normal: int) -> None:
    """The middle plane of a 3D layer across the axis `normal`."""
    first, second = (axis for axis in range(3) if axis != normal)
    _draw_plane(axes, raster, layer, (first, second))
    axes.set_title(", ".join(filter(None, [raster.variables.time, middle(raster, normal)])))


def draw_small(axes: Axes, raster: Raster, layer: Layer, colours: ScalarMappable) -> bool:
    """One frame among many, on their common scale. It says whether any of it is faded."""
    (x, y), values = raster.axes[:2], _cut(layer.values, (0, 1))
    _paint(axes, x, y, colours.to_rgba(values.T))
    is_faded = _fade(axes, raster, layer, (0, 1))
    if layer.arrows:  # they show the direction, and the colours show the length
        i, j = (slice(len(axis) // 20, None, len(axis) // 10 + 1) for axis in (x, y))
        u, v = (_cut(part, (0, 1))[i, j].T for part in layer.arrows[:2])
        length = np.hypot(u, v) + 1e-300
        style: dict = {"angles": "xy" if raster.is_vertical(1) else "uv", "pivot": "middle"}
        axes.quiver(x[i], y[j], u / length, v / length, color="white", scale=14, **style)
    _draw_lines(axes, raster, layer)
    frame(axes, raster)
    if not raster.levels.is_open:  # unless they are asked for, they would only crowd it
        _draw_contours(axes, raster, (0, 1), layer)
    axes.set_title(raster.variables.time, size=9, pad=3)
    return is_faded


def _cut(values: Floats, shown: Plane) -> Floats:
    """The middle plane of a 3D array, or all of a 2D one."""
    return values[*(slice(None) if i in shown else n // 2 for i, n in enumerate(values.shape))]


def _draw_lines(axes: Axes, raster: Raster, layer: Layer) -> None:
    axes.add_collection(LineCollection(raster.shores, colors="black", linewidths=0.5))
    for lines, style in ((raster.faults, "solid"), (raster.creases, "dashed")):
        colour = "white" if layer.is_error else "black"
        axes.add_collection(LineCollection(lines, colors=colour, linewidths=1.2, linestyles=style))


def _draw_plane(
    axes: Axes, raster: Raster, layer: Layer, shown: Plane, data: Floats = NO_POINTS
) -> None:
    (x, y), values, colours = (
        (raster.axes[i] for i in shown),
        _cut(layer.values, shown),
        layer.colours,
    )
    image = colours.to_rgba(np.maximum(values.T, colours.norm.vmin or 0))
    if layer.relief:
        image[..., :3] *= _relief(layer.relief * np.asarray(colours.norm(values.T)))[..., None]
    _paint(axes, x, y, image)
    frame(axes, raster, shown)
    if layer.arrows:
        u, v = (_cut(layer.arrows[i], shown).T for i in shown)
        axes.streamplot(x, y, u, v, color="white", linewidth=0.6, arrowsize=0.7)
    # Streamlines, and the borders of regions, are lines enough unless contours are asked for.
    is_busy = bool(layer.arrows or layer.is_density) and raster.levels == Levels()
    if not is_busy:
        _draw_contours(axes, raster, shown, layer, data)
    if _fade(axes, raster, layer, shown):  # under the axis's label, where it hides no data
        axes.annotate(FADED, (0.5, -0.3), xycoords=axes.xaxis.label, size=8, ha="center", va="top")
    add_colour_bar(axes, colours, layer.name)


def _fade(axes: Axes, raster: Raster, layer: Layer, shown: Plane) -> bool:
    """Veil the colours and the contours, unless they show the uncertainty itself."""
    if not (name := raster.variables.remoteness) or layer.is_error or layer.is_chance:
        return False
    opacity = np.interp(_cut(raster[name], shown), FADING, (0, VEIL))
    opacity *= np.isfinite(_cut(layer.values, shown))
    veil = np.dstack([np.full((*opacity.T.shape, 3), GREY), opacity.T])
    _paint(axes, raster.axes[shown[0]], raster.axes[shown[1]], veil, zorder=2.5)
    frame(axes, raster, shown)
    return bool(opacity.max() > VEIL / 2)


def _paint(axes: Axes, x: Floats, y: Floats, image: Floats, zorder: float = 0) -> None:
    dx, dy = (x[1] - x[0]) / 2, (y[1] - y[0]) / 2
    extent = (x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy)
    axes.imshow(image, origin="lower", extent=extent, interpolation="bilinear", zorder=zorder)


def _draw_contours(
    axes: Axes, raster: Raster, shown: Plane, layer: Layer, data: Floats = NO_POINTS
) -> None:
    """A rough field gets fewer, or none, since they would hide it."""
    (x, y), wanted = (raster.axes[i] for i in shown), raster.levels
    broken = _beside_faults(raster) if raster.faults else False
    values = np.where(broken, np.nan, _cut(layer.values, shown))
    if layer.is_error or layer.is_angle or layer.is_chance or not np.isfinite(values).any():
        return
    climbs = [np.nansum(np.abs(np.diff(values, axis=i))) * values.shape[i] for i in (0, 1)]
    climb = np.mean(climbs) / np.isfinite(values).sum()
    choices = (wanted.suited(*layer.limits, count) for count in (14, 7, 4))
    fitting = (c for c in choices if not wanted.is_open or climb < MOST_CROSSINGS * (c.step or 0))
    chosen = next(fitting, None)
    if not chosen or not len(levels := chosen.within(np.nanmin(values), np.nanmax(values))):
        return
    inks = _inks(layer.colours.to_rgba(levels))
    lines = axes.contour(x, y, values.T, levels, colors=inks, linewidths=0.5, linestyles="solid")
    label_contours(lines, data)


def _inks(colours: Floats) -> list[str]:
    """What shows on each of these colours."""
    return ["white" if light < 0.42 else "black" for light in colours[:, :3] @ [0.3, 0.6, 0.1]]


def _beside_faults(raster: Raster) -> Mask:
    """The nodes whose pixels a fault crosses. Every level of its jump would be drawn there."""
    corner, steps = np.transpose([(axis[0], axis[1] - axis[0]) for axis in raster.axes])
    lines = [shapely.LineString((line - corner) / steps) for line in raster.faults]
    nodes = np.round(shapely.get_coordinates(shapely.segmentize(lines, 0.2))).astype(int)
    result = np.zeros([len(axis) for axis in raster.axes], bool)
    result[*nodes[np.all((nodes >= 0) & (nodes < result.shape), axis=1)].T] = True
    return result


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
