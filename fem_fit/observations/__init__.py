"""What was measured, and its PETSc matrices."""

from fem_fit.observations.boundary import Boundary, Condition, NoFlow
from fem_fit.observations.dataset import Dataset
from fem_fit.observations.gradients import Gradients
from fem_fit.observations.observation import Observation
from fem_fit.observations.potentials import Potentials
from fem_fit.observations.sample import Sample
from fem_fit.observations.totals import Totals
from fem_fit.observations.values import Values

__all__ = [
    "Boundary",
    "Condition",
    "Dataset",
    "Gradients",
    "NoFlow",
    "Observation",
    "Potentials",
    "Sample",
    "Totals",
    "Values",
]
