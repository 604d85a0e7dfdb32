"""What was measured or is held on the boundary, and the operators that predict it."""

from fem_fit.observations.accelerations import Accelerations
from fem_fit.observations.block import Block
from fem_fit.observations.boundary import Boundary, Condition, NoFlow, NoSlip, Traction
from fem_fit.observations.counts import Counts
from fem_fit.observations.dataset import Dataset
from fem_fit.observations.gradients import Gradients
from fem_fit.observations.grid_operator import GridOperator
from fem_fit.observations.observation import Observation
from fem_fit.observations.operator import Operator, Rows, operator_for
from fem_fit.observations.point_block import PointBlock
from fem_fit.observations.point_observation import PointObservation
from fem_fit.observations.potentials import Potentials
from fem_fit.observations.totals import Totals
from fem_fit.observations.values import Values

__all__ = [
    "Accelerations",
    "Block",
    "Boundary",
    "Condition",
    "Counts",
    "Dataset",
    "Gradients",
    "GridOperator",
    "NoFlow",
    "NoSlip",
    "Observation",
    "Operator",
    "PointBlock",
    "PointObservation",
    "Potentials",
    "Rows",
    "Totals",
    "Traction",
    "Values",
    "operator_for",
]
