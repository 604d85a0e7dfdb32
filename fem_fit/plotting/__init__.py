"""Pictures, from plain arrays. Nothing here uses MPI or needs a display."""

from fem_fit.plotting.figure import draw_fit, save_figure

__all__ = ["draw_fit", "save_figure"]
