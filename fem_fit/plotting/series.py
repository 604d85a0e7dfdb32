"""A series as a page of small maps."""

from dataclasses import replace

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from fem_fit.io import Raster
from fem_fit.plotting import maps
from fem_fit.plotting.layers import layers

MOST_MAPS = 30  # on a page


def draw_series(rasters: list[Raster], count: int, figure: Figure | None = None) -> Figure:
    """Some of `count` frames, with one colour scale for each layer. In 3D, their middle planes."""
    figure, first = Figure() if figure is None else figure, rasters[0]
    stacks = [*zip(*(layers(raster) for raster in rasters), strict=True)]
    aspect = float(np.clip(maps.aspect(first), 0.3, 2))
    columns = int(np.clip(np.ceil(np.sqrt(1.4 * aspect * len(rasters))), 1, len(rasters)))
    rows = -(-len(rasters) // columns)
    columns = -(-len(rasters) // rows)
    width = min(12 / columns, 4)
    figure.set_size_inches(
        columns * width + 1.6, len(stacks) * (rows * (width * aspect + 0.3) + 0.8)
    )
    figure.set_layout_engine("constrained")
    notes = [f"{len(rasters)} of {count:,} frames"] * (len(rasters) < count)
    notes += [maps.middle(first, 2)] if first.axes[2:] else []
    is_faded = False
    with rc_context({"text.parse_math": False}):
        parts = figure.subfigures(len(stacks), squeeze=False).flat
        for part, each in zip(parts, stacks, strict=True):
            scale = replace(each[0], values=np.array([layer.values for layer in each])).colours
            grid = part.subplots(rows, columns, squeeze=False).ravel()
            for number, (axes, raster, layer) in enumerate(zip(grid, rasters, each, strict=False)):
                is_faded |= maps.draw_small(axes, raster, layer, scale)
                axes.set(xlabel="", ylabel="")
                is_lowest = number + columns >= len(rasters)
                axes.tick_params(labelleft=not number % columns, labelbottom=is_lowest, labelsize=8)
            for axes in grid[len(rasters) :]:
                axes.set_axis_off()
            part.supxlabel(first.label(first.coordinates[0]), size="medium")
            part.supylabel(first.label(first.coordinates[1]), size="medium")
            label = each[0].name
            part.colorbar(
                scale, ax=grid, label=label, extend="both", aspect=15 * rows**0.7, pad=0.02
            )
        figure.suptitle(", ".join(notes + [maps.FADED] * is_faded))
    return figure
