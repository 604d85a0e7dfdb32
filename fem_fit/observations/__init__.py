"""What was measured, and its PETSc matrices."""

from fem_fit.observations.dataset import Dataset
from fem_fit.observations.gradients import Gradients
from fem_fit.observations.observation import Observation
from fem_fit.observations.potentials import Potentials
from fem_fit.observations.sample import Sample
from fem_fit.observations.values import Values
from fem_fit.observations.walls import NoFlow

__all__ = ["Dataset", "Gradients", "NoFlow", "Observation", "Potentials", "Sample", "Values"]
