"""Pictures, from plain arrays. Nothing here uses MPI or needs a display."""

from fem_fit.plotting.figure import draw_fit, save_figure
from fem_fit.plotting.series import MOST_MAPS, draw_series
from fem_fit.plotting.surface import draw_surface

__all__ = ["MOST_MAPS", "draw_fit", "draw_series", "draw_surface", "save_figure"]
