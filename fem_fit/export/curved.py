"""Grids that go round the globe, and the globe as a surface in space."""

from dataclasses import replace

import numpy as np

from fem_fit.export.grid import GridSpec
from fem_fit.export.naming import distinct
from fem_fit.geometry import Box, Sphere
from fem_fit.io.shapes import Patch
from fem_fit.support.arrays import Floats


def global_axes(grid: GridSpec, window: Box, nodes: list[Floats]) -> list[Floats]:
    """The centres of pixels that tile `window`, in place of `nodes` that lie on its edges.

    So no meridian comes twice, and no pixel reaches past a pole.
    """
    counts = np.array([len(axis) - (grid.shape is None) for axis in nodes])
    if grid.spacing is not None:
        counts = np.maximum(np.round(window.sides / np.asarray(grid.spacing, float)), 2)
    elif grid.shape is None:  # a round step, the same along both axes
        steps = np.array([1, 0.5, 0.25, 0.2])
        step = steps[np.abs(steps - window.sides[0] / counts[0]).argmin()]
        counts = np.maximum(np.round(window.sides / step), 8)
    parts = zip(window.lower, window.sides, counts, strict=True)
    return [lower + side / count * (np.arange(count) + 0.5) for lower, side, count in parts]


def in_space(patch: Patch, chart: Sphere) -> Patch:
    """From degrees to x, y and z from the centre, with a vector's components along those too."""
    axes, variables = chart.axes(chart.to_plane(patch.points)), patch.variables
    if variables.vector:
        parts = np.column_stack([variables.arrays[name] for name in variables.components])
        names = distinct([*variables.arrays, *(f"{variables.vector}_{x}" for x in "xyz")])[-3:]
        arrays = dict(zip(names, np.einsum("nk,nkx->xn", parts, axes[:, :2]), strict=True))
        variables = replace(variables, arrays=variables.arrays | arrays, arrows=names)
    return Patch(chart.radius * axes[:, 2], patch.cells, variables)
