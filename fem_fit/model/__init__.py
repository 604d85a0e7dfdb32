"""All that defines a fit, and which of its features go together."""

from fem_fit.model.combining import refusal, refuse
from fem_fit.model.features import Feature
from fem_fit.model.model import UNBOUNDED, Budget, Model

__all__ = ["UNBOUNDED", "Budget", "Feature", "Model", "refusal", "refuse"]
