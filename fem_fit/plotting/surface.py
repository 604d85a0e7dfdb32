"""A picture of a field on a surface in space."""

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from fem_fit.io.shapes import Patch
from fem_fit.plotting.layers import Layer


def draw_surface(patch: Patch, figure: Figure | None = None) -> Figure:
    """A view for each component, and for each standard deviation."""
    figure, variables = Figure() if figure is None else figure, patch.variables
    names, corners = (*variables.components, *variables.errors), patch.points[patch.cells]
    figure.set_size_inches(7 * len(names), 5.5)
    sides = np.ptp(patch.points, axis=0)
    for number, name in enumerate(names, 1):
        values = variables.arrays[name][patch.cells].mean(axis=1)
        colours = Layer(name, values, is_error=name in variables.errors).colours
        faces = colours.to_rgba(values)
        axes = figure.add_subplot(1, len(names), number, projection="3d")
        axes.add_collection3d(Poly3DCollection(corners, facecolors=faces, antialiased=False))
        axes.set_box_aspect(np.maximum(sides, 0.1 * sides.max()))
        axes.set_aspect("equal", "datalim")
        axes.locator_params(nbins=4)
        axes.set_title(variables.time)
        figure.colorbar(
            colours, ax=axes, label=variables.label(name).replace("$", r"\$"), shrink=0.6, pad=0.1
        )
    return figure
