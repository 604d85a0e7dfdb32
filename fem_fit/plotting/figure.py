"""The picture of a fit: which panels it has, and where."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_fit.io import Markers, Raster, replacing
from fem_fit.plotting import maps, volume
from fem_fit.plotting.layers import layers

type Panel = Callable[[Axes], None]


def draw_fit(raster: Raster, markers: Markers, figure: Figure | None = None) -> Figure:
    """The field with the data, and its standard deviation if `raster` has it."""
    return arrange(field_panels(raster, markers), aspect(raster), figure)


def field_panels(raster: Raster, markers: Markers) -> list[Panel]:
    """A map of each layer in 2D; in 3D, a view of the volume and three slices."""
    panels: list[Panel] = []
    for layer in layers(raster, markers):
        if len(raster.axes) == 2:
            panels.append(partial(maps.draw_map, raster=raster, layer=layer, markers=markers))
            continue
        image = volume.render(raster, layer)
        if image is not None:
            panels.append(partial(volume.draw_image, image=image, title=layer.name))
        panels += [
            partial(maps.draw_slice, raster=raster, layer=layer, normal=n) for n in (2, 1, 0)
        ]
    return panels


def aspect(raster: Raster) -> float:
    """The height of a panel over its width."""
    return 1.0 if len(raster.axes) == 3 else maps.aspect(raster)


def arrange(panels: list[Panel], aspect: float, figure: Figure | None = None) -> Figure:
    """Panels in two columns, or in one if they are very wide."""
    figure = Figure() if figure is None else figure
    columns = 1 if aspect < 0.35 else min(len(panels), 3 if len(panels) == 3 else 2)
    rows, aspect = -(-len(panels) // columns), min(max(aspect, 0.25), 1.6)
    width = (7.0 if len(panels) == 1 else 4.8) / aspect**0.5
    figure.set_size_inches(columns * (width + 1.7), rows * (width * aspect + 0.9))
    figure.set_layout_engine("constrained")
    with rc_context({"text.parse_math": False}):  # a $ in a column's name is only a $
        for number, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, number))
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG file."""
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=120, bbox_inches="tight")
