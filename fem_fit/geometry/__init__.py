"""Where a field lives."""

from fem_fit.geometry.box import Box
from fem_fit.geometry.chart import Chart, Projection
from fem_fit.geometry.domain import Domain, MeshingContext
from fem_fit.geometry.globe import Globe
from fem_fit.geometry.grading import Grading
from fem_fit.geometry.locator import Locator
from fem_fit.geometry.meshed import Meshed
from fem_fit.geometry.outline import Outline
from fem_fit.geometry.sphere import Sphere
from fem_fit.geometry.surface import Surface
from fem_fit.geometry.triangulation import Triangulation

__all__ = [
    "Box",
    "Chart",
    "Domain",
    "Globe",
    "Grading",
    "Locator",
    "Meshed",
    "MeshingContext",
    "Outline",
    "Projection",
    "Sphere",
    "Surface",
    "Triangulation",
]
