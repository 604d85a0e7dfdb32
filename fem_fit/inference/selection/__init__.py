"""Choosing the smoothing, the energy and the resolution from the data."""

from fem_fit.inference.selection.curve import Curve, open_curve
from fem_fit.inference.selection.folds import Groups, with_folds
from fem_fit.inference.selection.ladder import Selection
from fem_fit.inference.selection.model import Choice
from fem_fit.inference.selection.resolution import Smoothing, select

__all__ = [
    "Choice",
    "Curve",
    "Groups",
    "Selection",
    "Smoothing",
    "open_curve",
    "select",
    "with_folds",
]
